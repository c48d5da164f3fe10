# The server image as root, which OpenRecon's packaging demands. `make docker-openrecon` builds it and adds the label.
ARG BASE=tmussels-server
FROM ${BASE}
USER root

# `tmussels serve` and the simulated scanner, with no Gadgetron. Build from the root of the checkout:
#   docker build --file docker/server.Dockerfile --tag tmussels-server .
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
COPY . /source
RUN sh /source/docker/install.sh python3 /opt/tmussels

FROM ${BASE}
RUN install -d -o 1000 -g 1000 /data
WORKDIR /data
USER 1000:1000
ENV PATH=/opt/tmussels/bin:$PATH \
    PYTHONUNBUFFERED=1
EXPOSE 9002
HEALTHCHECK --interval=10s --timeout=10s --start-period=30s CMD ["tmussels", "health"]
ENTRYPOINT ["tmussels"]
# Every interface of the container: what the host publishes decides who can connect.
CMD ["serve", "--host", "0.0.0.0"]
# Last, because some storage drivers read every file again at each later step.
COPY --from=build /opt/tmussels /opt/tmussels

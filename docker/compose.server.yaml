# The MRD server alone, with no Gadgetron.
services:
  server:
    extends: {file: services.yaml, service: server}
    ports: ["${TMUSSELS_ADDRESS:-127.0.0.1}:${TMUSSELS_PORT:-9002}:9002"]

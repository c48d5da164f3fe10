# What the compose files share. They add the ports, so that each decides what can be reached.
x-fenced: &fenced
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "5"}

services:
  gadgetron:
    <<: *fenced
    image: tmussels-gadgetron:${TMUSSELS_TAG:-latest}
    build:
      context: ..
      dockerfile: docker/gadgetron.Dockerfile
      args:
        BASE: ${GADGETRON_IMAGE:-ghcr.io/gadgetron/gadgetron/ubuntu22.04_rt_nocuda}

  server:
    <<: *fenced
    image: tmussels-server:${TMUSSELS_TAG:-latest}
    build:
      context: ..
      dockerfile: docker/server.Dockerfile
      args:
        BASE: ${PYTHON_IMAGE:-python:3.11-slim-bookworm}
    init: true
    read_only: true
    # On disk, not in memory: readouts wait here when the reconstruction falls behind.
    volumes: [/tmp]
    # The server finishes the scans under way before it stops.
    stop_grace_period: 15m

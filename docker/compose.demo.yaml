# `make docker-demo`: a simulated scan goes through Gadgetron, on a network that nothing else can reach.
services:
  gadgetron:
    extends: {file: services.yaml, service: gadgetron}

  scanner:
    extends: {file: services.yaml, service: server}
    restart: "no"
    healthcheck: {disable: true}
    depends_on:
      gadgetron: {condition: service_healthy}
    user: ${DEMO_USER:-1000:1000}
    volumes: ["../demo-output:/data/demo-output"]
    command: demo --host gadgetron

networks:
  default:
    internal: true

# Gadgetron with the gadget and its chains.
services:
  gadgetron:
    extends: {file: services.yaml, service: gadgetron}
    ports: ["${TMUSSELS_ADDRESS:-127.0.0.1}:${TMUSSELS_PORT:-9002}:9002"]
    # Noise measurements, which later scans depend on, outlive the container.
    volumes: ["storage:/home/vscode/.gadgetron"]

volumes:
  storage:

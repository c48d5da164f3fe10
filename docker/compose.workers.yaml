# A Gadgetron that shares each scan among workers, for the chains tmussels_distributed_*.xml.
services:
  gadgetron:
    extends: {file: compose.yaml, service: gadgetron}
    environment:
      # Gadgetron runs this command for each scan, and reads the list of workers from its output.
      GADGETRON_REMOTE_WORKER_COMMAND: printenv TMUSSELS_WORKERS
      TMUSSELS_WORKERS: '${TMUSSELS_WORKERS:-["worker1:9002","worker2:9002"]}'
    networks: [default, workers]
    depends_on:
      worker1: {condition: service_healthy}
      worker2: {condition: service_healthy}

  worker1: &worker
    extends: {file: services.yaml, service: gadgetron}
    networks: [workers]

  worker2: *worker

networks:
  workers:
    internal: true

volumes:
  storage:

# A trial: Kafka, two workers, the API, ingest and simulated users. Nothing is kept after `down`.
#   export STREAMBANDIT_API_TOKEN=$(openssl rand -hex 32)
#   export STREAMBANDIT_ADMIN_TOKEN=$(openssl rand -hex 32)  # To change arms and settings.
#   docker compose --file docker/compose.yaml up --build
# The API is at http://127.0.0.1:8080/.
# The workers' status pages are at http://127.0.0.1:8001/ and http://127.0.0.1:8002/,
# and that of ingest at http://127.0.0.1:8003/.
name: streambandit

x-streambandit: &streambandit
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    STREAMBANDIT_BOOTSTRAP: kafka:9092
  cap_drop: [ALL]

x-worker: &worker
  <<: *streambandit
  command: [serve, --partitions, "4", --context, all, --http, "0.0.0.0:8000"]
  depends_on:
    kafka: {condition: service_healthy}
  restart: on-failure
  stop_grace_period: 1m
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - from urllib.request import urlopen; urlopen("http://127.0.0.1:8000/readyz")
    interval: 5s
    start_period: 2m

services:
  kafka:
    image: apache/kafka:4.1.0
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 10s
      start_period: 1m

  worker-1:
    <<: *worker
    ports: ["127.0.0.1:8001:8000"]

  worker-2:
    <<: *worker
    ports: ["127.0.0.1:8002:8000"]

  api:
    <<: *worker
    command: [api, --listen, "0.0.0.0:8000", --arms, arm-0]
    environment:
      STREAMBANDIT_BOOTSTRAP: kafka:9092
      STREAMBANDIT_API_TOKEN: ${STREAMBANDIT_API_TOKEN:?Set STREAMBANDIT_API_TOKEN for the API}
      STREAMBANDIT_ADMIN_TOKEN:
    ports: ["127.0.0.1:8080:8000"]

  topics:
    image: apache/kafka:4.1.0
    command:
      - sh
      - -c
      - >-
        for topic in page-views clicks; do /opt/kafka/bin/kafka-topics.sh
        --bootstrap-server kafka:9092 --create --if-not-exists --topic $$topic || exit; done
    depends_on:
      kafka: {condition: service_healthy}

  # It waits for JSON on those two topics. For Avro or Protobuf, set STREAMBANDIT_SCHEMA_REGISTRY.
  ingest:
    <<: *worker
    command: [ingest, --config, /etc/ingest.toml, --http, "0.0.0.0:8000"]
    environment:
      STREAMBANDIT_BOOTSTRAP: kafka:9092
      STREAMBANDIT_SCHEMA_REGISTRY:
    volumes: ["./ingest.toml:/etc/ingest.toml:ro"]
    depends_on:
      topics: {condition: service_completed_successfully}
    ports: ["127.0.0.1:8003:8000"]

  traffic:
    <<: *streambandit
    command: [produce, wide, --rate, "2000"]
    depends_on:
      worker-1: {condition: service_healthy}
      worker-2: {condition: service_healthy}

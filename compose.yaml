# One container for each service. docs/cluster.md says how to start it.
name: dimsehub

x-service: &service
  build: .
  image: dimsehub
  restart: unless-stopped
  stop_grace_period: 35s
  environment:
    DIMSEHUB_CONFIG: /etc/dimsehub/dimsehub.toml
    DIMSEHUB_HTTP__TOKEN: ${DIMSEHUB_TOKEN:?set DIMSEHUB_TOKEN in .env to a long secret}
    DIMSEHUB_DEIDENTIFICATION__SECRET: ${DEIDENTIFICATION_SECRET:-}
    DIMSEHUB_BLOBS__FOLDER: /blobs
    DIMSEHUB_KAFKA__SERVERS: kafka:9092
    DIMSEHUB_REDIS__URL: redis://redis:6379/0
    DIMSEHUB_POSTGRES__URL: postgresql://dimsehub:${POSTGRES_PASSWORD:?set it in .env}@postgres/dimsehub
    DIMSEHUB_SERVICES__STORAGE: http://storage:8080
    DIMSEHUB_SERVICES__COMMITMENT: http://commitment:8080
    DIMSEHUB_SERVICES__WORKLIST: http://worklist:8080
    DIMSEHUB_SERVICES__PRINT: http://print:8080
    DIMSEHUB_SERVICES__CONSOLE: http://console:8080
  volumes:
    - blobs:/blobs
    - ./deploy/compose:/etc/dimsehub:ro

services:
  gateway:
    <<: *service
    command: [serve, gateway]
    ports: ["127.0.0.1:11112:11112", "127.0.0.1:8080:8080"]
    depends_on: [kafka, redis]

  storage:
    <<: *service
    command: [serve, storage]
    ports: ["127.0.0.1:8081:8080"]
    depends_on: [kafka, postgres]

  commitment:
    <<: *service
    command: [serve, commitment]
    ports: ["127.0.0.1:8082:8080"]
    depends_on: [kafka, redis, postgres]

  worklist:
    <<: *service
    command: [serve, worklist]
    ports: ["127.0.0.1:8083:8080", "127.0.0.1:2575:2575"]
    depends_on: [kafka, postgres]

  print:
    <<: *service
    command: [serve, print]
    ports: ["127.0.0.1:8084:8080"]
    depends_on: [kafka, postgres]

  media:
    <<: *service
    command: [serve, media]
    ports: ["127.0.0.1:8085:8080"]
    depends_on: [kafka, postgres]

  console:
    <<: *service
    command: [serve, console]
    ports: ["127.0.0.1:8086:8080"]
    depends_on: [kafka, postgres]

  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # A lone broker has no replica to rely on, so it flushes before it acknowledges.
      KAFKA_LOG_FLUSH_INTERVAL_MESSAGES: 1
    volumes: ["kafka:/var/lib/kafka/data"]

  redis:
    image: redis:7.2
    restart: unless-stopped
    command: [redis-server, --save, ""]

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: dimsehub
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes: ["postgres:/var/lib/postgresql/data"]

volumes:
  blobs:
  kafka:
  postgres:

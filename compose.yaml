# A complete cluster on one machine. Start it with `docker compose up --detach --wait`.
# See docs/guides/cluster.md.
name: dimsehub

x-network: &network ${HUB_NETWORK:-172.29.112.0/24}

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-logged: &logged
  restart: unless-stopped
  # By default, Docker never rotates its logs. Podman does not have the driver `local`.
  logging: {driver: json-file, options: {max-size: 20m, max-file: "5"}}

x-settings: &settings
  TZ: ${TZ:-UTC}
  DIMSEHUB_CONFIG: /etc/dimsehub/dimsehub.toml
  DIMSEHUB_HTTP__TOKEN_FILE: /secrets/hub/DIMSEHUB_HTTP__TOKEN
  DIMSEHUB_DEIDENTIFICATION__SECRET_FILE: /secrets/hub/DIMSEHUB_DEIDENTIFICATION__SECRET
  DIMSEHUB_POSTGRES__URL_FILE: /secrets/hub/DIMSEHUB_POSTGRES__URL
  DIMSEHUB_REDIS__URL_FILE: /secrets/hub/DIMSEHUB_REDIS__URL
  DIMSEHUB_KAFKA__SERVERS: kafka:9092
  DIMSEHUB_BLOBS__FOLDER: /blobs
  DIMSEHUB_SERVICES__STORAGE: http://balancer:8081
  DIMSEHUB_SERVICES__COMMITMENT: http://balancer:8082
  DIMSEHUB_SERVICES__WORKLIST: http://balancer:8083
  DIMSEHUB_SERVICES__PRINT: http://balancer:8084
  DIMSEHUB_SERVICES__MEDIA: http://balancer:8085
  DIMSEHUB_SERVICES__GATEWAY: http://balancer:8086
  DIMSEHUB_SERVICES__DICOMWEB: http://balancer:8087
  DIMSEHUB_SERVICES__CONSOLE: http://console:8080
  DIMSEHUB_HL7__HOST: 0.0.0.0
  DIMSEHUB_HL7__PORT: 2575
  # Connections from the Docker host itself arrive from an address in the hub's network.
  DIMSEHUB_HL7__ALLOW_FROM: *network
  # DICOM and HL7 arrive through the balancer, which names the caller with the PROXY protocol.
  DIMSEHUB_DICOM__TRUSTED_PROXIES: *network
  DIMSEHUB_HL7__TRUSTED_PROXIES: *network

# What all eight services have in common. The image defines their health check.
x-service: &service
  <<: [*confined, *logged]
  image: dimsehub
  # The service `secrets` builds the image.
  pull_policy: never
  init: true
  stop_grace_period: 35s
  environment: *settings
  volumes:
    - blobs:/blobs
    - hub-secrets:/secrets/hub:ro
    - ./deploy/compose:/etc/dimsehub:ro
    # This is a volume on disk, because an instance that is being transcoded may not fit in memory.
    - /tmp
  depends_on:
    migrate: {condition: service_completed_successfully}
    kafka: {condition: service_healthy}
    redis: {condition: service_healthy}
    # This makes Compose stop the balancer only after the gateways have finished their associations.
    balancer: {condition: service_started}

x-after-secrets: &after-secrets
  secrets: {condition: service_completed_successfully}

services:
  gateway:
    <<: *service
    command: [serve, gateway]
    stop_grace_period: 315s
    environment:
      <<: *settings
      DIMSEHUB_SHUTDOWN__DRAIN: 300
      DIMSEHUB_SHUTDOWN__IDLE: 30

  worklist:
    <<: *service
    command: [serve, worklist]
    environment:
      <<: *settings
      DIMSEHUB_HL7__ALLOW_FROM: ${HUB_NETWORK:-172.29.112.0/24} ${HL7_SENDERS:-127.0.0.1}

  storage: {<<: *service, command: [serve, storage]}
  commitment: {<<: *service, command: [serve, commitment]}
  print: {<<: *service, command: [serve, print]}
  media: {<<: *service, command: [serve, media]}

  dicomweb:
    <<: *service
    command: [serve, dicomweb]
    environment:
      <<: *settings
      DIMSEHUB_HTTP__TRUSTED_PROXIES: *network

  console:
    <<: *service
    command: [serve, console]
    environment:
      <<: *settings
      DIMSEHUB_HTTP__TRUSTED_PROXIES: *network
      # These let `docker compose exec console dimsehub COMMAND` find the hub.
      DIMSEHUB_URL: http://localhost:8080
      DIMSEHUB_TOKEN_FILE: /secrets/hub/DIMSEHUB_HTTP__TOKEN

  balancer:
    <<: [*confined, *logged]
    image: haproxy:3.2
    command: [haproxy, -f, /etc/dimsehub/haproxy.cfg]
    environment:
      HTTP_PROXIES: ${HTTP_PROXIES:-127.0.0.1}
    ports:
      - ${HTTP_ADDRESS:-127.0.0.1:8080}:8080
      - ${DICOM_ADDRESS:-127.0.0.1:11112}:11112
      - ${DICOM_TLS_ADDRESS:-127.0.0.1:2762}:2762
      - ${HL7_ADDRESS:-127.0.0.1:2575}:2575
    volumes: ["./deploy/compose:/etc/dimsehub:ro"]
    healthcheck: {test: [CMD, bash, -c, ": </dev/tcp/localhost/8081"], interval: 10s}

  secrets:
    <<: *confined
    build: .
    image: dimsehub
    # Compose builds the image if it is missing. With `build`, each `up` could recreate all services.
    pull_policy: never
    # New volumes belong to root.
    user: "0"
    network_mode: none
    entrypoint: [python, /etc/dimsehub/make_secrets.py, /secrets]
    # To choose a secret yourself, set its variable before the first start.
    environment:
      DIMSEHUB_TOKEN: ${DIMSEHUB_TOKEN:-}
      DEIDENTIFICATION_SECRET: ${DEIDENTIFICATION_SECRET:-}
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-}
    healthcheck: {disable: true}
    volumes:
      - ./deploy/compose:/etc/dimsehub:ro
      - hub-secrets:/secrets/hub
      - postgres-secrets:/secrets/postgres
      - redis-secrets:/secrets/redis
      - grafana-secrets:/secrets/grafana

  migrate:
    <<: *service
    command: [migrate, --wait, "60"]
    restart: "no"
    healthcheck: {disable: true}
    depends_on:
      <<: *after-secrets
      postgres: {condition: service_healthy}

  kafka:
    <<: *logged
    image: apache/kafka:4.1.1
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://0.0.0.0:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # A single broker has no replicas, so it must flush each event before it acknowledges it.
      KAFKA_LOG_FLUSH_INTERVAL_MESSAGES: 1
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      {test: [CMD, bash, -c, ": </dev/tcp/localhost/9092"], interval: 5s, start_period: 90s}

  redis:
    <<: *logged
    image: redis:7.2
    command: [redis-server, /secrets/redis/redis.conf, --save, ""]
    volumes: ["redis-secrets:/secrets/redis:ro"]
    healthcheck: {test: [CMD, bash, -c, ": </dev/tcp/localhost/6379"], interval: 5s}
    depends_on: *after-secrets

  postgres:
    <<: *logged
    image: postgres:17
    # Each replica of a service opens up to 8 connections.
    command: [postgres, -c, max_connections=300]
    shm_size: 256mb
    environment:
      POSTGRES_USER: dimsehub
      POSTGRES_PASSWORD_FILE: /secrets/postgres/password
    volumes: ["postgres:/var/lib/postgresql/data", "postgres-secrets:/secrets/postgres:ro"]
    # The check uses TCP, because during its first setup PostgreSQL accepts only socket connections.
    healthcheck:
      {test: [CMD, pg_isready, -h, localhost, -U, dimsehub], interval: 5s, start_period: 60s}
    depends_on: *after-secrets

  prometheus:
    <<: [*confined, *logged]
    image: prom/prometheus:v3.5.0
    # Prometheus has no login, so it is published only on the loopback address.
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["prometheus:/prometheus", "./deploy/prometheus:/etc/prometheus:ro"]
    healthcheck:
      {test: [CMD, wget, -qO-, "http://127.0.0.1:9090/-/ready"], interval: 10s, start_period: 60s}

  grafana:
    <<: *logged
    image: grafana/grafana:12.3.1
    ports: ["${GRAFANA_ADDRESS:-127.0.0.1:3000}:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/grafana/password
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    volumes:
      - grafana:/var/lib/grafana
      - grafana-secrets:/secrets/grafana:ro
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/var/lib/grafana/dashboards:ro
    healthcheck:
      {test: [CMD, wget, -qO-, "http://127.0.0.1:3000/api/health"], interval: 10s, start_period: 90s}
    depends_on: *after-secrets

networks:
  default:
    ipam:
      config: [subnet: *network]

volumes:
  blobs:
  kafka:
  postgres:
  prometheus:
  grafana:
  hub-secrets:
  postgres-secrets:
  redis-secrets:
  grafana-secrets:

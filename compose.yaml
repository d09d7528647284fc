# `docker compose up --detach --wait` starts it all. docs/guides/cluster.md has the rest.
name: dimsehub

x-network: &network ${HUB_NETWORK:-172.29.112.0/24}

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-logged: &logged
  restart: unless-stopped
  logging: {driver: local}  # Docker's default is never rotated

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
  DIMSEHUB_SERVICES__CONSOLE: http://console:8080
  DIMSEHUB_HL7__HOST: 0.0.0.0
  DIMSEHUB_HL7__PORT: 2575
  DIMSEHUB_HL7__ALLOW_FROM: *network  # that is, from the balancer, which checks HL7_SENDERS

x-service: &service  # its health check is the image's
  <<: [*confined, *logged]
  image: dimsehub
  pull_policy: never  # `secrets` builds it
  init: true
  stop_grace_period: 35s
  environment: *settings
  volumes:
    - blobs:/blobs
    - hub-secrets:/secrets/hub:ro
    - ./deploy/compose:/etc/dimsehub:ro
    - /tmp  # on disk, since an instance that is being converted may not fit in memory
  depends_on:
    migrate: {condition: service_completed_successfully}
    kafka: {condition: service_healthy}
    redis: {condition: service_healthy}
    balancer: {condition: service_started}  # so that it stops after the gateways have drained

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

  storage: {<<: *service, command: [serve, storage]}
  commitment: {<<: *service, command: [serve, commitment]}
  worklist: {<<: *service, command: [serve, worklist]}
  print: {<<: *service, command: [serve, print]}
  media: {<<: *service, command: [serve, media]}

  console:  # not behind the balancer, so that the audit trail has each user's address
    <<: *service
    command: [serve, console]
    ports: ["${HTTP_ADDRESS:-127.0.0.1:8080}:8080"]
    environment:
      <<: *settings
      # For `docker compose exec console dimsehub COMMAND`.
      DIMSEHUB_URL: http://localhost:8080
      DIMSEHUB_TOKEN_FILE: /secrets/hub/DIMSEHUB_HTTP__TOKEN

  balancer:
    <<: [*confined, *logged]
    image: haproxy:3.2
    command: [haproxy, -f, /etc/dimsehub/haproxy.cfg]
    environment:
      HUB_NETWORK: *network
      HL7_SENDERS: ${HL7_SENDERS:-127.0.0.1}
    ports:
      - ${DICOM_ADDRESS:-127.0.0.1:11112}:11112
      - ${DICOM_TLS_ADDRESS:-127.0.0.1:2762}:2762
      - ${HL7_ADDRESS:-127.0.0.1:2575}:2575
    volumes: ["./deploy/compose:/etc/dimsehub:ro"]
    healthcheck: {test: [CMD, bash, -c, ": </dev/tcp/localhost/8081"], interval: 10s}

  secrets:
    <<: *confined
    build: .
    image: dimsehub
    pull_policy: build
    user: "0"  # new volumes are root's
    network_mode: none
    entrypoint: [python, /etc/dimsehub/make_secrets.py, /secrets]
    environment:  # to choose one before the first start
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
      # A lone broker has no replica to rely on, so it flushes before it acknowledges.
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
    command: [postgres, -c, max_connections=300]  # each replica takes up to 8
    shm_size: 256mb
    environment:
      POSTGRES_USER: dimsehub
      POSTGRES_PASSWORD_FILE: /secrets/postgres/password
    volumes: ["postgres:/var/lib/postgresql/data", "postgres-secrets:/secrets/postgres:ro"]
    # Over TCP, since the first start sets the database up with only a socket open.
    healthcheck:
      {test: [CMD, pg_isready, -h, localhost, -U, dimsehub], interval: 5s, start_period: 60s}
    depends_on: *after-secrets

  prometheus:
    <<: [*confined, *logged]
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]  # it has no login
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

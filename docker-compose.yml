# Duebook in the shape it has in production, on one machine. docs/deploy.md says how to start it.
name: duebook

x-confined: &confined
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-duebook: &duebook
  <<: *confined
  build: .
  user: "10001"
  init: true
  volumes: ["./deploy/billing.toml:/etc/duebook/billing.toml:ro"]
  environment:
    TEMPORAL_ADDRESS: temporal:7233
    TEMPORAL_NAMESPACE: default
    DUEBOOK_CONFIG: /etc/duebook/billing.toml
    DUEBOOK_DATABASE_URL: postgresql://duebook:${POSTGRES_PASSWORD:?run deploy/make-env.sh}@postgres:5432/duebook
    DUEBOOK_SMTP_URL: ${DUEBOOK_SMTP_URL:-smtp://mailpit:1025}
    DUEBOOK_API_KEYS: ${DUEBOOK_API_KEYS:?run deploy/make-env.sh}
    DUEBOOK_LINK_SECRET: ${DUEBOOK_LINK_SECRET:?run deploy/make-env.sh}
    DUEBOOK_PAYLOAD_KEYS: ${DUEBOOK_PAYLOAD_KEYS:-}
    DUEBOOK_PUBLIC_URL: ${DUEBOOK_PUBLIC_URL:-http://127.0.0.1:8000}
    DUEBOOK_WEB_UI_URL: http://127.0.0.1:8233/namespaces/default
  # A gateway's keys. Without any, only the sandbox is charged.
  env_file: [{ path: deploy/gateways.env, required: false }]

x-duebook-service: &duebook-service
  <<: *duebook
  restart: unless-stopped
  # Longer than running activities and requests get to finish.
  stop_grace_period: 45s
  depends_on:
    migrate: { condition: service_completed_successfully }
    temporal-namespace: { condition: service_completed_successfully }
  healthcheck:
    test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/readyz', timeout=5)"]
    interval: 10s
    timeout: 8s
    start_period: 60s

x-temporal-tools: &temporal-tools
  <<: *confined
  image: temporalio/admin-tools:1.31.2
  user: temporal
  entrypoint: [/bin/sh]
  volumes: ["./deploy/temporal:/deploy:ro"]

services:
  migrate:
    <<: *duebook
    command: [migrate]
    depends_on:
      postgres: { condition: service_healthy }

  worker:
    <<: *duebook-service
    command: [worker, --host, 0.0.0.0, --port, "8000"]
    deploy: { replicas: 2 }

  serve:
    <<: *duebook-service
    command: [serve, --host, 0.0.0.0, --port, "8000"]
    ports: ["127.0.0.1:8000:8000"]

  postgres:
    <<: *confined
    image: postgres:17.6-bookworm
    user: postgres
    restart: unless-stopped
    # Each Duebook process may open twice DUEBOOK_THREADS, and Temporal's four services have two pools each.
    command: [postgres, -c, max_connections=400]
    shm_size: 256mb
    environment:
      POSTGRES_USER: duebook
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run deploy/make-env.sh}
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./deploy/temporal/databases.sql:/docker-entrypoint-initdb.d/temporal.sql:ro
    healthcheck:
      # Over TCP, since the image first runs a server for set-up that listens only on a socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, duebook]
      interval: 5s
      start_period: 60s

  temporal-schema:
    <<: *temporal-tools
    command: [/deploy/schema.sh]
    environment:
      SQL_PASSWORD: ${POSTGRES_PASSWORD:?run deploy/make-env.sh}
    depends_on:
      postgres: { condition: service_healthy }

  temporal:
    <<: *confined
    image: temporalio/server:1.31.2
    user: temporal
    restart: unless-stopped
    environment:
      DB: postgres12
      DB_PORT: "5432"
      POSTGRES_SEEDS: postgres
      POSTGRES_USER: duebook
      POSTGRES_PWD: ${POSTGRES_PASSWORD:?run deploy/make-env.sh}
      # It cannot change once Temporal has data. A new .env has its own number, and one without it began with four.
      NUM_HISTORY_SHARDS: ${TEMPORAL_HISTORY_SHARDS:-4}
      BIND_ON_IP: 0.0.0.0
      DYNAMIC_CONFIG_FILE_PATH: /deploy/dynamic.yaml
    volumes: ["./deploy/temporal:/deploy:ro"]
    ports: ["127.0.0.1:7233:7233"]
    depends_on:
      temporal-schema: { condition: service_completed_successfully }
    healthcheck:
      test: [CMD, nc, -z, 127.0.0.1, "7233"]
      interval: 5s
      start_period: 60s

  temporal-namespace:
    <<: *temporal-tools
    command: [/deploy/namespace.sh]
    environment:
      TEMPORAL_ADDRESS: temporal:7233
      TEMPORAL_NAMESPACE: default
    depends_on:
      temporal: { condition: service_healthy }

  temporal-ui:
    <<: *confined
    image: temporalio/ui:2.53.0
    user: temporal
    restart: unless-stopped
    environment:
      TEMPORAL_ADDRESS: temporal:7233
    ports: ["127.0.0.1:8233:8080"]
    depends_on:
      temporal: { condition: service_healthy }
    healthcheck:
      test: [CMD, nc, -z, 127.0.0.1, "8080"]
      interval: 10s
      start_period: 30s

  mailpit:
    <<: *confined
    image: axllent/mailpit:v1.27.10
    user: "65534"
    restart: unless-stopped
    ports: ["127.0.0.1:8025:8025"]
    healthcheck:
      test: [CMD, /mailpit, readyz]
      interval: 10s
      start_period: 30s

volumes:
  postgres:

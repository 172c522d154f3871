# Prefect with PostgreSQL, an S3 server, a Ray cluster and the service. See docs/cluster.md.
#   docker compose -f infra/deploy/compose.yaml up --build
# The secrets come from the environment, or from infra/deploy/.env.
name: gridmargin

x-gridmargin: &gridmargin
  image: gridmargin:0.1.0
  pull_policy: never
  init: true
  restart: unless-stopped

x-store: &store
  AWS_ENDPOINT_URL: http://s3:9000
  AWS_ACCESS_KEY_ID: gridmargin
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?}
  GRIDMARGIN_STORE: s3://gridmargin/store

x-settings: &settings
  <<: *store
  PREFECT_API_URL: http://prefect:4200/api
  RAY_AUTH_MODE: token
  RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?}

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prefect]
      interval: 5s
      retries: 20

  s3:
    image: rclone/rclone:1
    restart: unless-stopped
    command: [serve, s3, /buckets, --addr, ":9000"]
    environment:
      RCLONE_AUTH_KEY: '"gridmargin,${S3_SECRET:?}"'
    volumes:
      - store:/buckets/gridmargin
    ports:
      - 127.0.0.1:9000:9000

  prefect:
    <<: *gridmargin
    build:
      context: ../..
      dockerfile: infra/deploy/Dockerfile
    command: [prefect, server, start, --host, 0.0.0.0]
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${POSTGRES_PASSWORD:?}@postgres/prefect
      PREFECT_SERVER_UI_API_URL: http://127.0.0.1:4200/api
      PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE: prefect.server.concurrency.lease_storage.filesystem
      PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED: events,flow_runs
    volumes:
      - prefect:/home/gridmargin  # for the leases
    ports:
      - 127.0.0.1:4200:4200
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      test: [CMD, wget, --quiet, --output-document=-, "http://127.0.0.1:4200/api/health"]
      interval: 5s
      retries: 60

  deploy:
    <<: *gridmargin
    restart: "no"
    command:
      - bash
      - -c
      - prefect work-pool create gridmargin --type process --overwrite && exec prefect --no-prompt deploy --all
    environment: *settings
    volumes:
      - ../../prefect.yaml:/home/gridmargin/prefect.yaml:ro
    depends_on:
      prefect: {condition: service_healthy}

  # The flow runs beside Ray's head, which takes no work itself. The container ends if either does.
  # Ray Train cleans up through Ray's dashboard, which listens only inside this container.
  worker:
    <<: *gridmargin
    command: [worker-with-ray, --head, --num-cpus=0, --dashboard-host=127.0.0.1]
    stop_grace_period: 90s
    environment:
      <<: *settings
      GRIDMARGIN_RAY_ADDRESS: worker:6379
      GRIDMARGIN_WEBHOOK_URL: ${GRIDMARGIN_WEBHOOK_URL:-}
      PREFECT_UI_URL: http://127.0.0.1:4200
    shm_size: 1gb
    depends_on:
      deploy: {condition: service_completed_successfully}
      s3: {condition: service_started}

  ray:
    <<: *gridmargin
    command: [ray, start, --address=worker:6379, --num-cpus=2, --block]
    environment: *settings
    shm_size: 1gb
    deploy:
      replicas: 2
    depends_on:
      worker: {condition: service_started}

  serve:
    <<: *gridmargin
    command: [gridmargin, serve, --host, 0.0.0.0]
    environment:
      <<: *store
      GRIDMARGIN_TOKEN: ${GRIDMARGIN_TOKEN:?}
      # Its tables have a prefix, so they can share Prefect's database.
      GRIDMARGIN_DATABASE_URL: postgresql://prefect:${POSTGRES_PASSWORD:?}@postgres/prefect
      GRIDMARGIN_WEBHOOK_URL: ${GRIDMARGIN_WEBHOOK_URL:-}
    ports:
      - 127.0.0.1:8000:8000
    depends_on:
      prefect: {condition: service_started}  # which builds the image
      postgres: {condition: service_healthy}
      s3: {condition: service_started}
    healthcheck:
      test: [CMD, wget, --quiet, --output-document=-, "http://127.0.0.1:8000/readyz"]
      start_period: 1m

volumes:
  postgres:
  prefect:
  store:

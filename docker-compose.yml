# MinIO, a worker that watches ./staging, and three sample drops. The keys are for this local stack only.
# `--profile postgres` adds a PostgreSQL server, and a worker that replicates a table of it.

x-annals: &annals
  build: .
  environment: &environment
    ANNALS_CONFIG: /stack/annals.toml
    AWS_ACCESS_KEY_ID: &user ${MINIO_ROOT_USER:-annals}
    AWS_SECRET_ACCESS_KEY: &password ${MINIO_ROOT_PASSWORD:-local-stack-only}
    S3_ENDPOINT: http://minio:9000
    BUCKET: lake
    LISTEN: 0.0.0.0:9464
    ANNALS_TOKEN: ${ANNALS_TOKEN:-}
    STAGING: /staging
    SAMPLES: /stack/samples
  volumes:
    - ./config/compose:/stack:ro
    - ./staging:/staging

services:
  minio:
    image: ${MINIO_IMAGE:-quay.io/minio/minio:RELEASE.2025-09-07T16-13-09Z}
    command: ["server", "/data", "--console-address", ":9001"]
    environment:
      MINIO_ROOT_USER: *user
      MINIO_ROOT_PASSWORD: *password
    ports: ["127.0.0.1:9000:9000", "127.0.0.1:9001:9001"]
    volumes: ["minio:/data"]

  # Makes the bucket, and opens the staging folder to both the worker's user and yours.
  prepare:
    <<: *annals
    user: root
    depends_on: [minio]
    healthcheck: { disable: true }
    entrypoint: ["sh", "-ec"]
    command:
      - |
        mkdir -p "$$STAGING/customers"
        chmod a+rwx "$$STAGING/customers"
        s3() {
          curl --silent --show-error --fail --output /dev/null --retry 30 --retry-delay 1 --retry-connrefused \
            --aws-sigv4 aws:amz:us-east-1:s3 --user "$$AWS_ACCESS_KEY_ID:$$AWS_SECRET_ACCESS_KEY" \
            --header "x-amz-content-sha256: UNSIGNED-PAYLOAD" "$$@" "$$S3_ENDPOINT/$$BUCKET"
        }
        s3 --head 2>/dev/null || s3 --request PUT

  worker:
    <<: *annals
    depends_on:
      prepare: { condition: service_completed_successfully }
    command: ["run"]
    ports: ["127.0.0.1:9464:9464"]
    restart: unless-stopped
    stop_grace_period: 5m

  samples:
    <<: *annals
    depends_on:
      worker: { condition: service_healthy }
    healthcheck: { disable: true }
    entrypoint: ["sh", "-ec"]
    command: ['cp "$$SAMPLES"/* "$$STAGING/customers"']

  postgres:
    profiles: [postgres]
    image: ${POSTGRES_IMAGE:-docker.io/library/postgres:17}
    command: ["postgres", "-c", "wal_level=logical", "-c", "max_slot_wal_keep_size=10GB"]
    environment:
      POSTGRES_DB: shop
      POSTGRES_PASSWORD: local-stack-only
    volumes: ["./config/compose/shop.sql:/docker-entrypoint-initdb.d/shop.sql:ro", "postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1"]
      interval: 2s
      retries: 30

  replicator:
    <<: *annals
    profiles: [postgres]
    depends_on:
      prepare: { condition: service_completed_successfully }
      postgres: { condition: service_healthy }
    environment:
      <<: *environment
      ANNALS_CONFIG: /stack/postgres.toml
      DATABASE_URL: postgres://annals@postgres/shop
      PGPASSWORD: local-stack-only
      LAKE: s3://lake
    command: ["run"]
    ports: ["127.0.0.1:9465:9464"]
    restart: unless-stopped
    stop_grace_period: 5m

volumes:
  minio:
  postgres:

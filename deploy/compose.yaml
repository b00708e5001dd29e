# A trial of the whole system on one machine, with a simulated network on http://127.0.0.1:8000.
#   export TRIAL_PASSWORD=$(openssl rand -hex 16)
#   docker compose -f deploy/compose.yaml up --build
# docs/kubernetes.md shows how to give it your own data. Dask has no TLS here, and no published port.
name: roadcast

x-store: &store
  ROADCAST_STORE_URL: s3://roadcast/store
  ROADCAST_SCHEDULER: tcp://scheduler:8786
  AWS_ENDPOINT_URL: http://s3:8333
  AWS_DEFAULT_REGION: us-east-1
  AWS_ACCESS_KEY_ID: roadcast
  AWS_SECRET_ACCESS_KEY: &password ${TRIAL_PASSWORD:?set it to letters and digits of your choice}

x-roadcast: &roadcast
  build: {context: .., dockerfile: deploy/Dockerfile}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  postgres:
    image: docker.io/library/postgres:16
    environment: {POSTGRES_USER: roadcast, POSTGRES_PASSWORD: *password}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, roadcast]
      interval: 2s
      retries: 60
    restart: unless-stopped

  s3:
    image: docker.io/chrislusf/seaweedfs:4.48
    # Only S3 asks for the password, so the server's other parts stay inside the container.
    # The image would otherwise reserve a gigabyte of disk for each of its volumes.
    command: >-
      server -dir=/data -ip=127.0.0.1 -ip.bind=127.0.0.1 -s3 -s3.ip.bind=0.0.0.0
      -s3.port.iceberg=0 -s3.port.lance=0 -master.telemetry=false -master.volumePreallocate=false
    environment: {AWS_ACCESS_KEY_ID: roadcast, AWS_SECRET_ACCESS_KEY: *password}
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["s3:/data"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8333/healthz"]
      interval: 2s
      retries: 60
    restart: unless-stopped

  bucket:
    <<: *roadcast
    entrypoint: [python, -c, "import s3fs; s3fs.S3FileSystem().makedirs('roadcast', exist_ok=True)"]
    environment: *store
    depends_on:
      s3: {condition: service_healthy}
    restart: "no"

  scheduler:
    <<: *roadcast
    command: scheduler --host 0.0.0.0

  worker-1:
    <<: *roadcast
    command: [worker, --region, "${TRIAL_REGION_1:-region-1}"]
    environment: *store
    depends_on: [scheduler]

  worker-2:
    <<: *roadcast
    command: [worker, --region, "${TRIAL_REGION_2:-region-2}"]
    environment: *store
    depends_on: [scheduler]

  serve:
    <<: *roadcast
    command: ${TRIAL_COMMAND:-demo --serve} --host 0.0.0.0
    environment:
      <<: *store
      ROADCAST_DATABASE_URL: postgresql://roadcast:${TRIAL_PASSWORD}@postgres/roadcast
      ROADCAST_INBOX: s3://roadcast/inbox
    ports: ["127.0.0.1:8000:8000"]
    stop_grace_period: 1m
    depends_on:
      postgres: {condition: service_healthy}
      bucket: {condition: service_completed_successfully}
      worker-1: {condition: service_started}
      worker-2: {condition: service_started}

volumes:
  postgres:
  s3:

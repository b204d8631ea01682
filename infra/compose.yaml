# A Ray head, workers, MLflow and an object store on one host. See README.md.
# Every published port is on 127.0.0.1 and asks for a secret from .env.
name: switchray

x-store-keys: &store-keys
  AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?run infra/new-secrets.sh}
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?run infra/new-secrets.sh}

x-node: &node
  image: switchray:cpu
  pull_policy: never
  init: true
  restart: unless-stopped
  shm_size: 1gb
  environment:
    <<: *store-keys
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?run infra/new-secrets.sh}
    AWS_ENDPOINT_URL: http://store:8333
    MLFLOW_TRACKING_URI: http://mlflow:5000
    MLFLOW_TRACKING_USERNAME: ${MLFLOW_TRACKING_USERNAME:?run infra/new-secrets.sh}
    MLFLOW_TRACKING_PASSWORD: ${MLFLOW_TRACKING_PASSWORD:?run infra/new-secrets.sh}

services:
  head:
    <<: *node
    # No fits here: the head is left to the run's driver.
    command: >-
      ray start --block --head --port=6379 --dashboard-host=0.0.0.0
      --num-cpus=0 --object-store-memory=500000000
    ports: ["127.0.0.1:8265:8265"]
    healthcheck:
      test: wget -q -O /dev/null http://127.0.0.1:8265/api/gcs_healthz
      interval: 20s
      start_period: 60s
    depends_on:
      store: {condition: service_healthy}
      mlflow: {condition: service_healthy}

  worker:
    <<: *node
    command: >-
      ray start --block --address=head:6379
      --num-cpus=${WORKER_CPUS:-2} --object-store-memory=500000000
    deploy:
      replicas: ${WORKERS:-2}
    depends_on:
      head: {condition: service_healthy}

  gpu-worker:
    <<: *node
    image: switchray:cuda
    profiles: [gpu]
    command: ray start --block --address=head:6379 --object-store-memory=500000000
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: all, capabilities: [gpu]}]
    depends_on:
      head: {condition: service_healthy}

  mlflow:
    image: switchray:cpu
    pull_policy: never
    init: true
    restart: unless-stopped
    working_dir: /data
    command: >-
      mlflow server --app-name=basic-auth --host=0.0.0.0 --port=5000 --workers=1
      --allowed-hosts=mlflow:5000,localhost:5000,127.0.0.1:5000
      --backend-store-uri=sqlite:///mlflow.db --artifacts-destination=artifacts
    environment:
      MLFLOW_AUTH_ADMIN_USERNAME: ${MLFLOW_TRACKING_USERNAME:?run infra/new-secrets.sh}
      MLFLOW_AUTH_ADMIN_PASSWORD: ${MLFLOW_TRACKING_PASSWORD:?run infra/new-secrets.sh}
      MLFLOW_FLASK_SERVER_SECRET_KEY: ${MLFLOW_FLASK_SERVER_SECRET_KEY:?run infra/new-secrets.sh}
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      MLFLOW_MODEL_CATALOG_URI: ""
    volumes: ["tracking:/data"]
    ports: ["127.0.0.1:5000:5000"]
    healthcheck:
      test: wget -q -O /dev/null http://127.0.0.1:5000/health
      interval: 10s
      start_period: 90s

  store:
    image: chrislusf/seaweedfs:4.48
    restart: unless-stopped
    entrypoint: weed
    # Only the S3 gateway listens beyond the container's own loopback.
    command: >-
      server -dir=/data -ip=127.0.0.1 -volume.max=0 -master.volumeSizeLimitMB=256
      -master.telemetry=false -s3 -s3.ip.bind=0.0.0.0 -s3.port.iceberg=0 -s3.port.lance=0
    environment: *store-keys
    volumes: ["runs:/data"]
    ports: ["127.0.0.1:8333:8333"]
    healthcheck:
      test: wget -q -O /dev/null http://127.0.0.1:8333/healthz
      interval: 10s
      start_period: 60s

volumes:
  tracking:
  runs:

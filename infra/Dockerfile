# The image of Ray's head and CPU workers, and of the MLflow server. From the repository's root:
#   docker build -f infra/Dockerfile -t switchray:cpu .
ARG PYTHON=3.11
FROM python:${PYTHON}-slim-bookworm

# KubeRay's probes call wget. Debian drops old versions, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*

# A cluster and its clients need the same releases of ray, jax, numpy, numpyro and diffrax.
ARG PINS="ray==2.61.0"
COPY pyproject.toml README.md LICENSE /opt/switchray/
COPY switchray /opt/switchray/switchray
# hadolint ignore=DL3013,SC2086
RUN pip install --no-cache-dir "/opt/switchray[s3]" "mlflow[auth]" $PINS \
    && useradd --create-home --uid 1000 switchray \
    && install -d -o switchray /data

USER 1000
WORKDIR /home/switchray
ENV HOME=/home/switchray \
    RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    MLFLOW_DISABLE_TELEMETRY=true
# Without this file, a head asks cloud metadata servers where it runs.
RUN echo '{}' > ray_bootstrap_config.yaml
CMD ["switchray", "--help"]

# One image for the Prefect server and worker, the Ray nodes and the online service.
#   docker build -f infra/deploy/Dockerfile -t gridmargin:0.1.0 .
# For GPU nodes, take PyTorch's CUDA build from PyPI:
#   docker build -f infra/deploy/Dockerfile -t gridmargin:0.1.0-gpu --build-arg TORCH_INDEX=https://pypi.org/simple .
FROM python:3.11-slim-bookworm

ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu

# KubeRay's health probes need wget, and the agent that comes with ray[default].
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 gridmargin

COPY constraints.txt /src/
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint /src/constraints.txt --no-deps --index-url "$TORCH_INDEX" torch
COPY . /src
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src "ray[default]"
COPY --chmod=755 infra/deploy/worker-with-ray /usr/local/bin/

USER 1000
WORKDIR /home/gridmargin

# No telemetry. Without this file a Ray head also asks the cloud metadata addresses where it is.
RUN echo '{}' > ray_bootstrap_config.yaml
ENV DO_NOT_TRACK=1 \
    GX_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    RAY_USAGE_STATS_ENABLED=0
ENV PREFECT_UI_STATIC_DIRECTORY=/home/gridmargin/prefect-ui
# Where GKE and others mount the host's NVIDIA driver. PyTorch's CUDA build brings all else.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib:/usr/local/nvidia/lib64 \
    PATH=/usr/local/nvidia/bin:$PATH \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

CMD ["gridmargin", "--help"]

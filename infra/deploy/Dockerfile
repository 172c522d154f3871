# One image for the Prefect server and worker, the Ray nodes and the online service.
#   docker build -f infra/deploy/Dockerfile -t gridmargin:0.1.0 .
# For GPU nodes, take a CUDA build of PyTorch. docs/cluster.md says which suits your cards.
#   docker build -f infra/deploy/Dockerfile -t gridmargin:0.1.0-gpu --build-arg TORCH_INDEX=https://pypi.org/simple .
ARG BASE=python:3.11-slim-bookworm
FROM $BASE

ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
# The solver is compiled for this CPU. The default needs AVX2. For Arm or an older CPU, give `generic`.
ARG SOLVER_CPU=x86-64-v3

# KubeRay's health probes need wget, and the agent that comes with ray[default].
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 gridmargin \
    && install --directory --owner 1000 /var/cache/gridmargin

COPY constraints.txt /src/
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint /src/constraints.txt --no-deps --index-url "$TORCH_INDEX" torch
COPY . /src
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[cgmes,opcua]" "ray[default]"
COPY --chmod=755 infra/deploy/worker-with-ray /usr/local/bin/

USER 1000
WORKDIR /home/gridmargin

# By default numba compiles for the exact CPU model, so any other model would compile again.
ENV NUMBA_CACHE_DIR=/var/cache/gridmargin \
    NUMBA_CPU_NAME=$SOLVER_CPU \
    NUMBA_CPU_FEATURES=""
RUN python /src/infra/deploy/compile_solver.py

# No telemetry. Without the file below, a Ray head also asks the cloud metadata addresses where it is.
ENV DO_NOT_TRACK=1 \
    GX_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    RAY_USAGE_STATS_ENABLED=0
RUN echo '{}' > ray_bootstrap_config.yaml
ENV PREFECT_UI_STATIC_DIRECTORY=/home/gridmargin/prefect-ui
# Where GKE and others mount the host's NVIDIA driver. PyTorch's CUDA build brings the other libraries.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib:/usr/local/nvidia/lib64 \
    PATH=/usr/local/nvidia/bin:$PATH \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

CMD ["gridmargin", "--help"]

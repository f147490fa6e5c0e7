# Build from the repository's root. The targets are cpu, cupy, and gpu, which is the default and has
# CuPy and torch.
#
# All start from the same Python image. CUDA comes from the wheels of CuPy and torch, and the driver
# from the host, through `docker run --gpus all`. `--build-arg CUDA=12` takes CUDA 12.
FROM python:3.11.7-slim-bookworm AS base

ENV PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1 \
    PYTHONUNBUFFERED=1 \
    HOME=/cache \
    NUMBA_CACHE_DIR=/cache/kernels

# Anyone may write to these, so that `docker run --user` works too.
RUN useradd --uid 1000 --no-create-home --home-dir /cache gpudca \
    && install -d -m 1777 /cache /cache/kernels /cache/kernels/gpudca /data

COPY docker/requirements-cpu.txt /opt/gpudca/
RUN pip install "pip==25.3" && pip install -r /opt/gpudca/requirements-cpu.txt
WORKDIR /data
CMD ["gpudca", "doctor"]


# What each target adds to its libraries. It comes last, so that a change rebuilds little.
FROM base AS build

COPY pyproject.toml README.md LICENSE /source/
COPY gpudca /source/gpudca
RUN pip install --no-deps --prefix /files/usr/local /source
COPY docker/sitecustomize.py /files/usr/local/lib/python3.11/site-packages/
COPY pyproject.toml /files/opt/gpudca/
COPY benchmarks /files/opt/gpudca/benchmarks
COPY emulated /files/opt/gpudca/emulated
COPY tests /files/opt/gpudca/tests


FROM base AS cpu

COPY --from=build /files /
RUN pip check
USER 1000


FROM base AS cuda

# The report counts on the emulated device, which g++ builds. Debian drops old package versions, so
# it cannot be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*
COPY docker/requirements-cuda12.txt docker/requirements-cuda13.txt /opt/gpudca/
# Kubernetes on Google's cloud mounts the driver at /usr/local/nvidia.
ENV NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64:/usr/local/nvidia/lib \
    PATH=$PATH:/usr/local/nvidia/bin


FROM cuda AS cupy

ARG CUDA=13
RUN sed "/^torch/d; /^cuda-bindings/d" "/opt/gpudca/requirements-cuda${CUDA}.txt" > /tmp/cupy.txt \
    && pip install -r /tmp/cupy.txt
COPY --from=build /files /
RUN pip install --group /opt/gpudca/pyproject.toml:gpu-test && pip check
USER 1000


FROM cuda AS gpu

ARG CUDA=13
RUN pip install -r "/opt/gpudca/requirements-cuda${CUDA}.txt"
COPY --from=build /files /
RUN pip install --group /opt/gpudca/pyproject.toml:gpu-test && pip check
USER 1000

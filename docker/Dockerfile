# Build from the repository's root. The last stage, gpu, is the default target.
#
# Both targets start from the same Python image. CUDA comes from the wheels of torch and CuPy, and
# the driver from the host, through `docker run --gpus all`. `--build-arg CUDA=12` takes CUDA 12.
FROM python:3.11.7-slim-bookworm AS base

ENV PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1 \
    PYTHONUNBUFFERED=1 \
    HOME=/cache \
    NUMBA_CACHE_DIR=/cache/kernels \
    CUPY_CACHE_DIR=/cache/cupy \
    MPLCONFIGDIR=/cache/matplotlib

# Anyone may write to these, so that `docker run --user` works too.
RUN useradd --uid 1000 --no-create-home --home-dir /cache gpudca \
    && install -d -m 1777 /cache /cache/kernels /cache/cupy /cache/matplotlib /data

COPY docker/requirements-cpu.txt /opt/gpudca/
RUN pip install -r /opt/gpudca/requirements-cpu.txt
WORKDIR /data
CMD ["gpudca", "doctor"]


FROM base AS wheel

COPY pyproject.toml README.md LICENSE /source/
COPY gpudca /source/gpudca
RUN pip wheel --no-deps --wheel-dir /wheel /source


FROM base AS cpu

COPY --from=wheel /wheel /wheel
RUN pip install --no-index /wheel/gpudca-*.whl && pip check
COPY benchmarks /opt/gpudca/benchmarks
USER 1000


FROM base AS gpu

# The report counts on the emulated device, which g++ builds. Debian drops old package versions, so
# it cannot be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*
ARG CUDA=13
COPY docker/requirements-cuda12.txt docker/requirements-cuda13.txt pyproject.toml /opt/gpudca/
RUN pip install "pip==25.3" \
    && pip install -r "/opt/gpudca/requirements-cuda${CUDA}.txt" \
        --group /opt/gpudca/pyproject.toml:gpu-test
COPY --from=wheel /wheel /wheel
RUN pip install --no-index /wheel/gpudca-*.whl && pip check
COPY benchmarks /opt/gpudca/benchmarks
COPY emulated /opt/gpudca/emulated
COPY tests /opt/gpudca/tests
ENV NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000

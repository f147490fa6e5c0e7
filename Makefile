PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CUDA ?= 13
TARGET ?= cpu
GPU_VENV := .venv-cuda$(CUDA)
# Packages are installed uncompiled. Without this, each process of the tests would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-lowest test-gpu gpu-report image-test lint bench clean

demo: $(VENV)/.base
	$(BIN)/gpudca demo

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q --fail-on-warning --fresh-env docs build/site

test: lint docs
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

# On the oldest release that pyproject.toml allows of each dependency, and of each in the extras.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	sed -n '/^dependencies/,/^.project.scripts/p' pyproject.toml | grep -oE '"[^"]+>=[0-9.]+' \
		| sed -E 's/"//g; s/\[.*\]//; s/>=(.*)/==\1.*/' > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install -q --upgrade "pip>=25.1"
	.venv-lowest/bin/pip install -q --no-compile -e ".[cli,torch]" --group tools -c .venv-lowest/pins.txt
	.venv-lowest/bin/pytest -q -n auto --maxprocesses 4 --dist loadgroup

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Here a missing GPU is a failure. Add CUDA=12 for a driver before 580, or a GPU before Turing.
test-gpu: $(GPU_VENV)/.test
	$(GPU_VENV)/bin/gpudca doctor
	GPUDCA_REQUIRE_GPU=1 $(GPU_VENV)/bin/pytest -q -m gpu

gpu-report: $(GPU_VENV)/.test
	$(GPU_VENV)/bin/python benchmarks/gpu_report.py

# TARGET is cpu, cupy or gpu. BUILDER is docker, podman or buildah: by default, the first that is found.
image-test:
	$(PYTHON) docker/check_image.py --target $(TARGET) --cuda $(CUDA) --builder "$(BUILDER)" $(BUILD_FLAGS)

bench: $(VENV)/.base
	$(BIN)/pip install -q -e ".[cli]" --group bench
	$(BIN)/python benchmarks/peers.py

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --upgrade "pip>=25.1"
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.docs: $(VENV)/.base
	$(BIN)/pip install -q --no-compile --group docs
	touch $@

$(VENV)/.test: $(VENV)/.base
	$(BIN)/pip install -q --no-compile -e ".[cli]" --group test
	touch $@

$(GPU_VENV)/.test: pyproject.toml docker/requirements-cuda$(CUDA).txt
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/pip install -q --upgrade "pip>=25.1"
	$(GPU_VENV)/bin/pip install -q -e ".[cli]" --group gpu-test -r docker/requirements-cuda$(CUDA).txt
	touch $@

clean:
	rm -rf $(VENV) .venv-* build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache

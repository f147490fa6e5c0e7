PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CUDA ?= 13
GPU_VENV := .venv-cuda$(CUDA)
# Packages are installed uncompiled. Without this, each process of the tests would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-lowest test-gpu gpu-report lint bench clean

demo: $(VENV)/.base
	$(BIN)/gpudca demo

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q --fail-on-warning --fresh-env docs build/site

test: lint docs
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

# On the oldest release of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	sed -nE '/^dependencies/,/^]/s/ *"(.*)>=(.*)",/\1==\2.*/p' pyproject.toml > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install -q --upgrade "pip>=25.1"
	.venv-lowest/bin/pip install -q --no-compile -e ".[cli]" --group test -c .venv-lowest/pins.txt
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

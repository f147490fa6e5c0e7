PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-gpu lint bench clean

demo: $(VENV)/.base
	$(BIN)/gpudca demo

test: lint
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Here a missing GPU is a failure, not a skip.
test-gpu: $(VENV)/.test
	$(BIN)/pip install -q "cupy-cuda13x[ctk]"
	$(BIN)/gpudca doctor
	GPUDCA_REQUIRE_GPU=1 $(BIN)/pytest -q -m gpu

bench: $(VENV)/.base
	$(BIN)/pip install -q -e ".[cli]" --group bench
	$(BIN)/python benchmarks/peers.py

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --upgrade "pip>=25.1"
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.test: $(VENV)/.base
	$(BIN)/pip install -q --no-compile -e ".[cli]" --group test
	touch $@

clean:
	rm -rf $(VENV) build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt

# Installing compiles nothing, so Python must keep what it compiles, or every process would do it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-slow test-newest lint

demo: $(VENV)/installed
	$(BIN)/python -m jiqa.train --config configs/rankiqa.py

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -m 'not slow'

test-slow: $(VENV)/installed-dev
	XLA_FLAGS= JAX_NUM_CPU_DEVICES=1 $(BIN)/python -m pytest -m slow

# A short set, on the newest release of every dependency. Name the newest Python too: make test-newest PYTHON=python3.14
NEWEST ?= .venv-newest
SHORT_SET := cli/test_devices benchmarks/test_gpu_compiler training/test_loop losses/test_losses test_promises

test-newest:
	$(PYTHON) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --no-compile --editable '.[test,gpu-compiler]'
	$(NEWEST)/bin/python -m pytest --numprocesses 2 --dist loadfile -m 'not slow' $(SHORT_SET:%=tests/%.py)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-dev
	$(BIN)/zensical build --clean --strict

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jiqa needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	$(INSTALL) --no-deps lpips DISTS_pytorch  # the tests' oracles, which are given backbones and so need no torchvision
	touch $@ $(VENV)/installed

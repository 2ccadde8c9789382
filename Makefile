# Every target sets up its own environment, and needs only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all lint docs bench gpu studies

demo: $(VENV)/.has-package
	$(BIN)/kalmanjax demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --dist worksteal

test-all: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n auto --dist worksteal -m ""

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

docs: $(VENV)/.has-dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-petab
	$(BIN)/python -m benchmarks.speed

gpu: $(VENV)/.has-cuda
	$(BIN)/python -m pip install --quiet dynamax==1.0.3
	$(BIN)/python -m benchmarks.gpu

studies: $(VENV)/.has-package
	$(BIN)/python -m benchmarks.studies

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "kalmanjax needs Python 3.11 or later: run make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

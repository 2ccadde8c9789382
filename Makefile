# Every target sets up its own environment, and needs only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# JAX 0.11 and 0.12 need a later Python. uv finds or fetches one, unless this gives its path.
LATER_PYTHON ?= 3.13
# Paths or options for pytest in the other environments. By default, all but the slow ones.
TESTS ?=
PYTEST = -m pytest -n auto --dist worksteal

.PHONY: demo test test-thorough test-all test-versions test-lowest lint docs bench gpu studies

demo: $(VENV)/.has-package
	$(BIN)/kalmanjax demo

test: $(VENV)/.has-test
	$(BIN)/python $(PYTEST)

test-thorough: $(VENV)/.has-test
	$(BIN)/python $(PYTEST) -m "thorough and not slow"

test-all: $(VENV)/.has-dev
	$(BIN)/python $(PYTEST) -m ""

test-versions: test-jax-0.10 test-jax-0.11 test-jax-0.12 test-lowest

test-jax-%: $(VENV)/.has-dev
	$(BIN)/uv venv --quiet --clear --python $(LATER_PYTHON) $(VENV)/jax-$*
	$(BIN)/uv pip install --quiet --python $(VENV)/jax-$* --editable ".[test]" "jax==$*.*"
	$(VENV)/jax-$*/bin/python $(PYTEST) -m "not slow" $(TESTS)

# The lowest llvmlite leaves our compiler off, so most tests take the lowest that turns it on.
test-lowest: $(VENV)/.has-dev
	$(BIN)/uv venv --quiet --clear --python 3.11 $(VENV)/lowest
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest --resolution lowest-direct --editable ".[test]"
	$(VENV)/lowest/bin/python -m pytest -m "not slow" tests/runtime/test_versions.py
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest llvmlite==0.45.0
	$(VENV)/lowest/bin/python $(PYTEST) -m "not slow" $(TESTS)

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

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-newest lint bench

demo: $(VENV)/.demo
	$(BIN)/python examples/castle.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

# The kernels and one fit a method, with whichever JAX is newest for PYTHON.
test-newest:
	$(MAKE) VENV=.venv-newest .venv-newest/.smoke
	.venv-newest/bin/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m smoke tests/kernels tests/methods

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One marker for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

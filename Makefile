PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-newest test-install lint bench

demo: $(VENV)/.demo
	$(BIN)/python examples/castle.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

# The kernels and one fit a method, with whichever JAX is newest for PYTHON.
test-newest:
	$(MAKE) VENV=.venv-newest .venv-newest/.smoke
	.venv-newest/bin/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m smoke tests/kernels tests/methods

# The last commit, as a wheel and from its git URL, in clean environments outside the checkout.
test-install:
	$(PYTHON) .ci/install.py

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m bench

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jaxcausal needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# One marker for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a minute or two."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

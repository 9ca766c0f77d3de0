PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-studies test-newest test-install test-lowest lint bench bench-devices

demo: $(VENV)/.demo
	$(BIN)/python examples/castle.py

PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

test: $(VENV)/.test
	$(PYTEST) -m "not study"

# The long tests: samplers' distributions, coverage, published results, devices' forms and the manual's code.
test-studies: $(VENV)/.test
	$(PYTEST) -m study

# Both of those, with whichever JAX is newest for PYTHON.
test-newest:
	$(MAKE) VENV=.venv-newest test test-studies

# The last commit, as a wheel and from its git URL, in clean environments outside the checkout.
test-install:
	$(PYTHON) .ci/install.py

# Every method, with the lowest version allowed of each dependency. That needs Python 3.11.
test-lowest:
	$(PYTHON) .ci/install.py lowest

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m bench

# XLA's GPU and TPU compilers take 7 GB, so they get an environment of their own.
bench-devices:
	$(MAKE) VENV=.venv-devices .venv-devices/.devices
	.venv-devices/bin/python -m bench.devices

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jaxcausal needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# One marker for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a minute or two."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

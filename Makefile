PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-manual test-methods test-transformations test-studies test-newest test-install test-lowest lint docs bench bench-devices

demo: $(VENV)/.demo
	$(BIN)/python examples/castle.py

PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

test: $(VENV)/.test
	$(PYTEST) -m "not slow and not study"

# The tests that compile more, but for those of `test-methods`.
test-slow: $(VENV)/.test
	$(PYTEST) -m "slow and not per_release and not study"

MANUAL = tests/test_docs.py tests/test_docstrings.py

# The code in the manual, the docstrings and examples/.
test-manual: $(VENV)/.test
	$(PYTEST) -m study --dist load --maxschedchunk 1 $(MANUAL)

# What depends most on JAX's release: each method under jit and vmap, in float32, lowered and padded; NUTS; kept programs.
test-methods: $(VENV)/.test
	$(PYTEST) -m "(per_release and not study) or nuts"

TRANSFORMATIONS = tests/methods/test_transformations.py tests/kernels/test_transformations.py
# Second derivatives by forward over reverse mode. `MODES=` adds each mode over itself.
MODES = not twice

# Every method and the engine: plain, sharded over two devices, exported and differentiated.
test-transformations: $(VENV)/.test
	JAX_NUM_CPU_DEVICES=2 $(PYTEST) --dist loadgroup -k "$(MODES)" $(TRANSFORMATIONS)

# The other long tests: samplers' distributions, coverage, published results and devices' forms.
test-studies: $(VENV)/.test
	$(PYTEST) -m study $(addprefix --ignore ,$(MANUAL) $(TRANSFORMATIONS))

# All of those, with whichever JAX is newest for PYTHON.
test-newest:
	$(MAKE) VENV=.venv-newest MODES= test test-slow test-methods test-manual test-transformations test-studies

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

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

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

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FLOORS := $(VENV)-floors
FLOOR_TESTS ?= -n 2 --dist worksteal
# Tests run side by side, so each keeps to one thread.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test lint docs validate floors frameworks bench

demo: $(VENV)/.installed
	$(BIN)/epitune calibrate remote_community --r0 5

test: $(VENV)/.dev-installed
	$(PYTEST)

lint: $(VENV)/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning fails the build. The site is site/index.html.
docs: $(VENV)/.dev-installed
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

validate: $(VENV)/.dev-installed
	EPITUNE_VALIDATE=1 $(PYTEST)
	$(MAKE) --no-print-directory floors frameworks

# The manual's Covasim, EoN and Mesa examples, in an environment of their own.
frameworks:
	$(MAKE) --no-print-directory VENV=$(VENV)-frameworks $(VENV)-frameworks/.frameworks-installed
	EPITUNE_VALIDATE=1 EPITUNE_FRAMEWORKS=1 $(VENV)-frameworks/bin/python -m pytest -q tests/platform/model/test_frameworks.py

# The tests again, with the oldest version of each dependency that pyproject.toml allows.
floors: $(VENV)/.dev-installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(FLOORS)
	$(BIN)/uv pip compile --quiet --python $(FLOORS) --resolution lowest-direct -o $(FLOORS)/floors.txt pyproject.toml
	$(BIN)/uv pip install --quiet --python $(FLOORS) --compile-bytecode -c $(FLOORS)/floors.txt --editable '.[dev]'
	OPENBLAS_NUM_THREADS=1 $(FLOORS)/bin/python -m pytest -q $(FLOOR_TESTS)

# The peers get their own environment: xarray and pandas would load what they bring, and start slower.
bench: $(VENV)/.installed
	$(MAKE) --no-print-directory VENV=$(VENV)-bench $(VENV)-bench/.bench-installed
	PEERS_PYTHON=$(VENV)-bench/bin/python $(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Epitune needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# pip compiles bytecode for what it installs; the sources of an editable install need it done for them.
$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q src
	touch $@

$(VENV)/.%-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	$(BIN)/python -m compileall -q src
	touch $@

PYTHON ?= python3
BIN := .venv/bin
FLOORS := .venv-floors
ECOSYSTEM := .venv-ecosystem

# The tests start hundreds of processes, and without bytecode each would compile the sources anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test kernels test-floors test-ecosystem lint bench clean

# Serve on 127.0.0.1:8000. Pass options as in: make run ARGS="--port 9000"
run: .venv/.run
	$(BIN)/annservice serve $(ARGS)

# Many tests wait for a server or a disk, so three at once suit two cores.
test: .venv/.dev
	$(MAKE) -j 2 kernels lint
	$(BIN)/pytest -q -n 3 --dist worksteal $(ARGS)

kernels: .venv/.dev
	$(BIN)/python -c "import annservice.kernels as kernels; kernels.warm_up()"

# Test on the lowest versions that pyproject.toml allows, which need Python 3.11 or 3.12.
test-floors: $(FLOORS)/.dev
	$(FLOORS)/bin/pytest -q -n 2 --dist worksteal $(ARGS)

# Run programs written for Qdrant against the server. They are heavy, so they have an environment of their own.
test-ecosystem: .venv/.run $(ECOSYSTEM)/.installed
	PATH="$(abspath $(BIN)):$$PATH" $(ECOSYSTEM)/bin/pytest -q tests/ecosystem $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Compare with the rivals: make bench ARGS="fashion-784-euclidean.hdf5"
bench: .venv/.bench
	$(BIN)/python -m benchmarks.compare $(ARGS)

clean:
	rm -rf .venv $(FLOORS) $(ECOSYSTEM) .mypy_cache .ruff_cache .pytest_cache .import_linter_cache .hypothesis

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(FLOORS)/.dev: pyproject.toml
	$(PYTHON) -m venv $(FLOORS)
	grep -oE '"[a-z][^" ]*>=[0-9.]+' $< | sed -E 's/"|\[.*\]//g; s/>=/==/' > $(FLOORS)/floors.txt
	$(FLOORS)/bin/pip install --quiet --constraint $(FLOORS)/floors.txt --editable ".[dev]"
	touch $@

$(ECOSYSTEM)/.installed:
	$(PYTHON) -m venv $(ECOSYSTEM)
	$(ECOSYSTEM)/bin/pip install --quiet pytest pytest-timeout langchain-qdrant llama-index-vector-stores-qdrant qdrant-haystack
	npm install --prefix $(ECOSYSTEM) --no-save --no-package-lock --no-audit --no-fund @qdrant/js-client-rest
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= auto
PYTEST := $(BIN)/python -m pytest --numprocesses $(WORKERS) --maxprocesses 4 --dist loadfile

.PHONY: demo test test-unoptimised test-optimised lint docs notebooks benchmarks

demo: $(VENV)/with-plot
	$(BIN)/python -m dynrb_jax shallow-water --plot demo.png

# TESTS names some of the files, in place of all.
test: $(VENV)/with-test
	$(PYTEST) -m "not slow" $(TESTS)

# These two run every test once. Quick and slow tests of one file share what they compile.
test-unoptimised: $(VENV)/with-test
	$(PYTEST) -m "not optimised" $(TESTS)

# With the compiler that users get.
test-optimised: $(VENV)/with-test
	OPTIMISED=1 $(PYTEST) -m optimised $(TESTS)

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/with-dev
	$(BIN)/mkdocs build --strict

# Run the notebooks and store their pictures. With SMALL=1, only see that they run.
notebooks: $(VENV)/with-dev
	SMALL=$(SMALL) $(BIN)/python -m notebooks.execute

# About two hours on two idle cores. FLAGS=--quick only sees that they run.
benchmarks: $(VENV)/with-test
	for name in sweeps sweeps.trust race first_call scaling gradients tolerance paper basis_step; do \
		$(BIN)/python -m benchmarks.$$name $(FLAGS) || exit 1; \
	done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Name one with PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	@touch $@

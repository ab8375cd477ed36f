PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test,lint
BIN := $(VENV)/bin

.PHONY: demo test lint wheel-check oldest-check benchmarks

demo: $(VENV)/.with-plot
	$(BIN)/python examples/retina_waves.py

# The tests build C++ programs with make, which must not inherit this one's --jobs.
test: $(VENV)/.with-$(EXTRAS)
	MAKEFLAGS= $(BIN)/python -m pytest -n auto --dist loadfile $(PYTEST_ARGS)

lint: $(VENV)/.with-$(EXTRAS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: $(VENV)/.with-$(EXTRAS)
	.ci/check-install $(BIN)/python

oldest-check:
	.ci/check-oldest $(PYTHON)

benchmarks: $(VENV)/.with-plot,dask,peers
	$(BIN)/python -m benchmarks

# pip would compile the packages' own tests too, on one core, and would leave out this package.
$(VENV)/.with-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	$(BIN)/python -m compileall -qq -j 0 -x '/tests/' $(VENV)/lib brian2_dca || true
	touch $@

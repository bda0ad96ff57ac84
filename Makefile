PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test studies lint bench clean

demo: $(VENV)/.installed
	$(BIN)/python examples/fit_fbm.py

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 $(ARGS)

studies: $(VENV)/.with-test
	XLA_FLAGS= $(BIN)/python -m pytest -n 2 -m study --timeout 1800 $(ARGS)

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed
	$(BIN)/python -m benchmarks.series
	$(BIN)/python -m benchmarks.fields
	$(BIN)/python -m benchmarks.limits

clean:
	rm -rf $(VENV)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

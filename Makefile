PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test studies examples notebooks lint bench clean

demo: $(VENV)/.installed
	$(BIN)/python examples/fit_fbm.py

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 $(ARGS)

studies: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 -m study --timeout 1800 $(ARGS)

examples: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 -m example $(ARGS)

notebooks: $(VENV)/.with-notebooks
	$(BIN)/python notebooks/run.py

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.with-test
	$(BIN)/python -m benchmarks.series
	$(BIN)/python -m benchmarks.fields
	$(BIN)/python -m benchmarks.limits
	$(BIN)/python -m benchmarks.latent
	$(BIN)/python -m benchmarks.many
	$(BIN)/python -m benchmarks.first_call
	$(BIN)/python -m benchmarks.spectral_cost

clean:
	rm -rf $(VENV)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

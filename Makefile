PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The numerical core, whose rounding XLA's optimisations can change.
CORE := tests/special tests/linalg tests/kernels tests/process tests/core/test_rules.py \
	tests/latent/gaussian/test_precision.py tests/latent/test_models.py tests/inference/exact/test_fit.py \
	tests/inference/exact/test_differences.py tests/inference/mcmc/test_tabulated.py \
	tests/inference/exact/test_scoring.py tests/test_error_bars.py tests/latent/gaussian/test_fit.py \
	tests/latent/gaussian/test_diffuse_start.py tests/inference/test_universal_kriging.py \
	tests/inference/exact/test_profile.py tests/latent/gibbs/test_moves.py tests/latent/gibbs/test_tails.py
# What a new version of Python, JAX, NumPyro or pandas is most likely to break.
SHORT := tests/released tests/data tests/io/test_saving.py tests/core/test_rules.py \
	tests/linalg/toeplitz/test_supergauss.py tests/inference/mcmc/test_hmc.py tests/inference/test_advice.py \
	tests/inference/stochastic/test_stochastic_fit.py
# A pass through every layer, in which the annotated shapes are checked at each call.
SHAPES := tests/special tests/linalg/toeplitz/test_supergauss.py tests/kernels/test_own_kernel.py \
	tests/distributions/test_toeplitz_normal.py tests/process/test_gaussian_process.py tests/latent/test_models.py \
	tests/latent/operators/test_own_operator.py tests/spectral/test_reference.py
WITH_SLOW := -m 'not study and not example'

.PHONY: demo test test-slow test-optimised test-shapes test-newest sole-checks studies examples notebooks docs pages lint bench clean

demo: $(VENV)/.installed
	$(BIN)/python examples/fit_fbm.py

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 $(ARGS)

test-slow: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 -m "slow and not study" $(addprefix --ignore=,$(CORE)) $(ARGS)

test-optimised: $(VENV)/.with-test
	XLA_FLAGS= $(BIN)/python -m pytest -n 2 --timeout 900 $(WITH_SLOW) $(CORE) $(ARGS)

test-shapes: $(VENV)/.with-test
	PYTHONPATH=.ci $(BIN)/python -m pytest -n 2 --jaxtyping-packages=gaussjax,shape_checker.check $(SHAPES) $(ARGS)

test-newest:
	XLA_FLAGS= $(MAKE) test VENV=.venv-newest PYTHON="$$($(PYTHON) .ci/newest_python.py)" ARGS="$(WITH_SLOW) $(SHORT)"

sole-checks: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 -m "study and sole_check" --timeout 1800 $(ARGS)

studies: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 -m study --timeout 1800 $(ARGS)

examples: $(VENV)/.with-test
	XLA_FLAGS= $(BIN)/python -m pytest -n 2 --timeout 900 -m example $(ARGS)

notebooks: $(VENV)/.with-notebooks
	ls notebooks/*.ipynb | xargs -n 1 -P 2 $(BIN)/python notebooks/run.py

docs: $(VENV)/.with-docs
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

pages: $(VENV)/.with-test $(VENV)/.with-notebooks
	$(BIN)/python -m docs.tools.refresh
	$(BIN)/python notebooks/run.py --write

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.with-test
	$(BIN)/python -m benchmarks.series
	$(BIN)/python -m benchmarks.fields
	$(BIN)/python -m benchmarks.limits
	$(BIN)/python -m benchmarks.scattered
	$(BIN)/python -m benchmarks.latent
	$(BIN)/python -m benchmarks.many
	$(BIN)/python -m benchmarks.counts
	$(BIN)/python -m benchmarks.first_call
	$(BIN)/python -m benchmarks.spectral_cost

clean:
	rm -rf $(VENV) .venv-newest site

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

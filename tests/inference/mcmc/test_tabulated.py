"""A table of the likelihood changes no draw but by rounding."""

import jax
import numpy as np
import pytest
from numpyro.distributions import LogNormal, Uniform

import gaussjax as gj
from gaussjax import kernels
from gaussjax.inference._fit import pose
from gaussjax.inference._mcmc import density, nuts
from gaussjax.inference._mcmc.density import Target
from tests.support import KEY, assert_close

X = np.random.default_rng(0).normal(size=(120, 2))
KNOWN = kernels.Exponential(gj.fixed(4.0))
MODELS = {
    "fGn": (gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(120), covariates=X), {}),
    "path": (gj.GaussianProcess(kernels.FBM(0.4, 50.0), gj.Grid(120)), {}),
    "ratio of scales": (gj.GaussianProcess(KNOWN, gj.Grid(120), noise=0.7), {}),
    "known scale": (gj.GaussianProcess(kernels.Exponential(0.3, gj.fixed(2.0)), X), {}),
    "narrow prior": (
        gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(120)),
        {"hurst": Uniform(0.5, 0.9), "sigma": LogNormal(1.0, 0.2)},
    ),
}


def targets(gp, priors=()):
    problem = pose(gp, gp.sample(KEY))
    exact = Target.around_mode(problem, dict(priors))[0]
    return exact, exact.tabulated(problem)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_table_has_the_exact_potential(name):
    exact, table = targets(*MODELS[name])
    evaluators = [jax.jit(jax.value_and_grad(target.potential)) for target in (table, exact)]
    for position in 2 * np.random.default_rng(1).normal(size=(10, len(exact.centre))):
        found, wanted = (evaluate(position) for evaluate in evaluators)
        assert abs(found[0] - wanted[0]) < 1e-8
        assert_close(found[1], wanted[1], 1e-7)
    far = [evaluators[0](40 * direction)[0] for direction in np.eye(len(exact.centre))]
    assert np.inf in far


def test_a_likelihood_with_kinks_gets_no_table():
    assert targets(gj.GaussianProcess(kernels.Spherical(9.0), gj.Grid(120)))[1] is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(R-hat|effective)")
def test_a_chain_that_leaves_the_table_goes_on_with_the_exact_likelihood(monkeypatch):
    gp = gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(60))
    options = {"key": KEY, "num_warmup": 0, "num_samples": 30, "num_chains": 1}
    monkeypatch.setattr(density, "_REACHES", ())
    wanted = gj.hmc(gp, y := gp.sample(KEY), **options)
    steps, used = nuts._steps, set()

    def watched(sampler, *arguments):
        used.add(type(sampler.target.density.likelihood).__name__)
        return steps(sampler, *arguments)

    monkeypatch.setattr(nuts, "_steps", watched)
    monkeypatch.setattr(density, "_REACHES", (2.1,))
    assert_close(gj.hmc(gp, y, **options).samples, wanted.samples, 1e-6)
    assert used == {"Tabulated", "Exact"}

"""Fisher scoring: its gradient and information against autodiff, and where its steps end."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import gaussjax as gj
from gaussjax import GaussianProcess, fixed, kernels
from gaussjax.inference._exact import expansion, scoring
from gaussjax.inference._exact.objective import Objective
from gaussjax.process._solvers import dense as dense_solver
from gaussjax.process._solvers import vecchia
from tests.process import dense
from tests.support import KEY, assert_close

N = 40
RANDOM = np.random.default_rng(0)
SITES, TIMES = RANDOM.uniform(0, 4, (N, 2)), np.sort(RANDOM.uniform(0, 9, N // 2))
MODELS = {
    "field": (kernels.Matern(fixed(2.5), 1.2), SITES, {"noise": 0.4, "covariates": SITES}),
    "error bars": (kernels.Matern(fixed(1.5), 0.7), SITES, {"errors": RANDOM.uniform(0.1, 0.4, N)}),
    "path": (kernels.FBM(0.4), SITES, {"noise": 0.3}),
    "two paths": (kernels.MultivariateFBM([0.3, 0.6], [1, 2], 0.3), TIMES, {"noise": [0.2, 0.5]}),
}


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(vecchia, "_SMALL", 0)
    monkeypatch.setattr(dense_solver, "_SCORED_FROM", 1)
    monkeypatch.setattr(dense_solver, "_SCORED_ABOVE", 0)


def model_of(name, solver):
    kernel, x, options = MODELS[name]
    return GaussianProcess(kernel, x, solver=solver, neighbours=N, **options)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize("name", MODELS)
def test_scores_are_those_of_dense_algebra(name, solver):
    gp = model_of(name, solver)
    y = np.asarray(model_of(name, "dense").sample(KEY))
    objective = Objective.of(gp._adapter.problem(y), {})
    start = objective.coordinates.to_start(gp.parameters)
    found = expansion.score(objective, start)
    best, searched = jnp.asarray(found.point.vector), objective.searched

    def model(vector):
        return gp._with_values(objective.coordinates.to_values(vector))

    value, gradient = jax.jit(jax.value_and_grad(lambda v: -dense.log_prob(model(v), y)))(best)
    assert_close((found.value, found.gradient), (value, gradient[searched]), 1e-8)
    if solver == "vecchia":
        take = dense.contrasts(gp, np.ones(gp.shape, bool))
        covariance = jax.jit(lambda v: take @ dense.data_covariance(model(v)) @ take.T)
        changes = np.linalg.solve(
            covariance(best), np.moveaxis(jax.jacfwd(covariance)(best), -1, 0)[searched]
        )
        traces = np.trace(changes, axis1=1, axis2=2) * bool(objective.amplitudes)
        expected = np.einsum("jab,kba->jk", changes, changes) - np.outer(traces, traces) / len(take)
        assert_close(found.hessian, expected / 2, 1e-8)


@pytest.mark.parametrize("solver", ["dense", pytest.param("vecchia", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "reml"}, {"priors": {"lengthscale": dist.Gamma(4, 4)}}],
    ids=["ml", "reml", "map"],
)
def test_a_fit_has_the_observed_information(solver, options, monkeypatch):
    y = model_of("field", "dense").sample(jax.random.key(4))
    fit = gj.fit(model_of("field", solver), y, **options)
    monkeypatch.setattr(dense_solver, "_SCORED_ABOVE", 10**6)
    by_newton = gj.fit(model_of("field", "dense"), y, **options)
    assert abs(fit.log_likelihood - by_newton.log_likelihood) < 1e-4
    assert_close((fit.estimates, fit.stderr), (by_newton.estimates, by_newton.stderr), 2e-4)


def test_a_nugget_at_zero_is_found_in_a_few_steps():
    y = np.sin(SITES).sum(axis=1)
    problem = GaussianProcess(kernels.Exponential(), SITES, noise=0.3)._adapter.problem(y)
    objective = Objective.of(problem, {})
    start = objective.coordinates.to_start(problem.likelihood.parameters.parameters)
    found = scoring.by_scoring(objective, start, 2, lambda _: None, 1e-9)[0]
    assert objective.coordinates.to_values(found.point.vector)["noise.sigma"] < 1e-4
    with pytest.warns(UserWarning, match="noise.sigma"):
        fit = gj.fit(GaussianProcess(kernels.Exponential(), SITES, noise=0.3), y)
    exact = gj.fit(GaussianProcess(kernels.Exponential(), SITES), y)
    assert fit.converged and abs(fit.log_likelihood - exact.log_likelihood) < 1e-7
    assert fit.num_steps <= 12

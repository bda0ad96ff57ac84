"""The state-space solver over many blocks, against dense algebra and high precision."""

import re

import jax
import jax.flatten_util
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import gaussjax as gj
from gaussjax import GaussianProcess, Grid, fixed, kernels
from tests.process import dense
from tests.support import KEY, assert_close, assert_white, slow_but_for

N = 150


def matern(nu, lengthscale=0.8):
    return kernels.Matern(fixed(nu), lengthscale, 1.3)


BROWNIAN = kernels.FBM(fixed(0.5), 0.7)
KERNELS = {
    "exponential": kernels.Exponential(0.8, 1.3),
    "Matern 3/2": matern(1.5),
    "Matern 11/2": matern(5.5),
    "cycle": kernels.Cosine(1.1) * kernels.OU(0.3),
    "pure cycle": kernels.Cosine(1.1),
    "path": BROWNIAN + kernels.Exponential(0.3),
    "two-sided product": BROWNIAN * kernels.Exponential(2.0) + kernels.WhiteNoise(0.3),
}


def problem(name, solver="state_space"):
    """Unsorted times with repeats and a long gap, error bars of which some are 0, and NaNs."""
    rng = np.random.default_rng(3)
    t = rng.uniform(-4, 6, N) + 30 * (np.arange(N) % 7 == 0)
    t[10:20] = t[30:40]
    errors = rng.uniform(0.1, 0.5, N) * ((np.arange(N) != 33) | (name == "pure cycle"))
    y = rng.normal(size=N)
    y[[0, 77]] = np.nan
    return GaussianProcess(KERNELS[name], t, 0.4, errors=errors, solver=solver), y


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_density_residuals_and_predictions(name):
    (gp, y), by_dense = problem(name), problem(name, "dense")[0]
    assert_close(gp.log_prob(y), dense.log_prob(gp, y), 1e-10)
    untied = np.setdiff1d(np.arange(N), [0, 13, 33, 77])
    found, expected = (np.nan_to_num(own.residuals(y))[untied] for own in (gp, by_dense))
    assert_close(found, expected, 1e-9)
    new = np.concatenate([np.linspace(-9, 45, 40), gp.x[28:36]])
    prediction, (mean, covariance) = gp.predict(y, new), dense.predict(gp, y, new)
    assert_close(prediction.mean, mean, 1e-9)
    assert_close(prediction.variance, np.diag(covariance), 1e-9)
    assert_close(prediction.covariance(), covariance, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exponential", "Matern 3/2", "path"])
def test_two_derivatives(name):
    gp, y = problem(name)
    values, rebuild = gj.unconstrain(gp)
    densities = lambda v: rebuild(v).log_prob(y), lambda v: dense.log_prob(rebuild(v), y)
    for derivative in (jax.grad, jax.hessian):
        found, expected = (
            jax.flatten_util.ravel_pytree(jax.jit(derivative(f))(values))[0] for f in densities
        )
        assert_close(found, expected, 1e-8)


@pytest.mark.parametrize("name", slow_but_for(KERNELS, "path"))
def test_draws(name):
    gp = GaussianProcess(KERNELS[name], problem(name)[0].x[:40], noise=0.05, solver="state_space")
    assert_white(gp.sample(KEY, (4000,)), dense.data_covariance(gp))


@pytest.mark.slow
def test_smooth_data_without_noise_where_dense_algebra_fails():
    t = np.sort(np.random.default_rng(0).uniform(0, 0.2, 70))
    gp = GaussianProcess(matern(2.5, 1.0), t, solver="state_space")
    y = np.asarray(gp.sample(KEY))
    with mpmath.workdps(60):
        z = [[mpmath.sqrt(5) * abs(mpmath.mpf(a) - mpmath.mpf(b)) for a in t] for b in t]
        rows = [
            [mpmath.mpf(1.3) ** 2 * (1 + u + u**2 / 3) * mpmath.exp(-u) for u in row] for row in z
        ]
        covariance, data = mpmath.matrix(rows), mpmath.matrix(y.tolist())
        quadratic = (data.T * mpmath.lu_solve(covariance, data))[0]
        expected = -(quadratic + mpmath.log(mpmath.det(2 * mpmath.pi * covariance))) / 2
    assert abs(gp.log_prob(y) - float(expected)) < 1e-4


@pytest.mark.slow
def test_a_long_fit_equals_that_of_the_toeplitz_solver():
    grid = Grid(41_000, 0.1)
    y = GaussianProcess(KERNELS["exponential"], grid, 2.0, 0.4).sample(KEY)
    fit = gj.fit(GaussianProcess(kernels.Exponential(), grid, noise=1.0), y)
    assert fit.solver.startswith("state space") and fit.converged
    model = GaussianProcess(fit.model.kernel, grid, fit.model.mean, fit.model.noise, solver="schur")
    assert_close(model.log_prob(y), fit.log_likelihood, 1e-11)
    for name, truth in {"lengthscale": 0.8, "sigma": 1.3, "mean": 2.0, "noise.sigma": 0.4}.items():
        assert abs(fit.estimates[name] - truth) < 3.5 * fit.stderr[name]


def test_it_is_chosen_where_it_is_best():
    t = np.random.default_rng(0).uniform(size=300)
    chosen = {
        "state space": [(matern(1.5), t), (BROWNIAN, t), (kernels.OU(), Grid(10_000))],
        "Toeplitz": [(matern(1.5), Grid(300)), (kernels.FBM(0.5), Grid(10_000))],
        "dense": [(matern(1.5), t[:50]), (kernels.Matern(1.5), t), (matern(1.2), t)],
    }
    for name, cases in chosen.items():
        for kernel, x in cases:
            assert GaussianProcess(kernel, x).solver.startswith(name)
    assert GaussianProcess(BROWNIAN.replace(hurst=0.6), t).solver.startswith("dense")


def test_a_subclass_with_its_own_formula_is_not_taken_for_its_base():
    class Own(kernels.Exponential):
        def radial_correlation(self, scaled):
            return 1 / (1 + scaled[..., 0] ** 2)

    assert GaussianProcess(Own(), np.random.default_rng(0).random(300)).solver.startswith("dense")


def test_repeated_times_need_noise():
    gp = GaussianProcess(kernels.Exponential(), [0.0, 0.3, 0.3, 1.1], solver="state_space")
    with pytest.raises(ValueError, match=r"not positive definite.*noise="):
        gp.log_prob(np.arange(4.0))
    assert jax.jit(gp.log_prob)(np.arange(4.0)) == -np.inf


def test_it_lowers_for_cuda_without_a_long_scan():
    t = np.random.default_rng(0).uniform(0, 1e4, 100_000)

    def density(lengthscale, y):
        return GaussianProcess(kernels.Exponential(lengthscale), t, noise=0.3).log_prob(y)

    traced = jax.jit(jax.grad(density)).trace(1.0, jnp.zeros(len(t)))
    assert max(map(int, re.findall(r"length=(\d+)", str(traced.jaxpr)))) <= 128
    assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_fit_in_threads_is_the_fit_without_them(monkeypatch):
    t = np.random.default_rng(0).uniform(0, 100, 200)
    gp = GaussianProcess(kernels.Exponential(2.0), t, noise=0.3)
    y = gp.sample(jax.random.key(0))
    alone = gj.fit(gp, y)
    monkeypatch.setattr("gaussjax.process._solvers.state_space._SERIAL_FROM", 1)
    together = gj.fit(gp, y)
    assert together.estimates == alone.estimates and together.stderr == alone.stderr

"""Every solver against textbook dense algebra: value, derivatives and prediction."""

import re
from typing import NamedTuple

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import gaussjax as gj
from gaussjax import GaussianProcess, Grid, kernels
from gaussjax.process._covariance import Sites, matrix
from tests.process import dense
from tests.support import KEY, assert_close, slow_but_for

RNG = np.random.default_rng(0)
SERIES = Grid(61, step=0.25, start=3.0)
SCATTER = RNG.uniform(0, 5, (61, 2))
HOLES = RNG.permutation(np.delete(np.arange(70), [3, 4, 5, 20, 33, 40, 41, 60, 68])) * 0.25 - 2
RING = np.column_stack([f(np.pi * np.arange(4) / 2) for f in (np.cos, np.sin)])
BIVARIATE = kernels.MultivariateFBM([0.3, 0.7], [1.0, 30.0], 0.4, 0.1, 2.0)
MATERN = kernels.Matern(gj.fixed(1.5), [1.0, 2.0], 2.0)


def at_times(sites, times):
    return np.column_stack([np.tile(sites, (len(times), 1)), np.repeat(times, len(sites))])


class Case(NamedTuple):
    gp: GaussianProcess
    solver: str
    missing: float = 0.0
    hessian: bool = False


def with_covariates(kernel, x, beta, **options):
    covariates = RNG.normal(size=(len(np.asarray(x)), len(beta)))
    return GaussianProcess(kernel, x, covariates=covariates, beta=beta, **options)


CASES = {
    "fgn": Case(
        with_covariates(kernels.FGN(0.8, 2), SERIES, [1.0, -2], mean=3.0, noise=0.3), "Toeplitz"
    ),
    "fbm": Case(with_covariates(kernels.FBM(0.3, 2), SERIES, [1.5], noise=0.3), "Toeplitz"),
    "arfima with holes": Case(GaussianProcess(kernels.ARFIMA(0.3), HOLES), "9 missing"),
    "fbm with gaps": Case(
        GaussianProcess(kernels.FBM(0.8), HOLES, noise=0.1), "missing", 0.3, True
    ),
    "path plus stationary": Case(
        GaussianProcess(kernels.FBM(0.7) + 2 * kernels.OU(), SERIES), "missing", 0.1
    ),
    "mostly missing": Case(GaussianProcess(kernels.Exponential(2), SERIES), "dense", 0.7),
    "scattered": Case(
        with_covariates(MATERN, SCATTER, [2.0], mean=1.0, noise=0.2), "dense", 0.1, True
    ),
    "scattered path": Case(GaussianProcess(kernels.FBM(0.4), SCATTER[:, 0], noise=0.1), "dense"),
    "Levy field": Case(GaussianProcess(kernels.FBM(0.4), SCATTER), "dense"),
    "bivariate": Case(
        with_covariates(BIVARIATE, Grid(101, 0.5), [[1.0, 2]], noise=[0.2, 3]), "block", 0, True
    ),
    "bivariate with gaps": Case(
        GaussianProcess(BIVARIATE, Grid(23), noise=0.1), "block.*missing", 0.2
    ),
    "bivariate scattered": Case(
        GaussianProcess(BIVARIATE, SCATTER[:23, 0], noise=0.1), "dense", 0.2
    ),
    "separable grid": Case(
        GaussianProcess(
            kernels.Separable([kernels.OU(), kernels.FBM(0.3)]), Grid((5, 7), 0.5, 1.0), noise=0.3
        ),
        "Kronecker",
        hessian=True,
    ),
    "three axes with gaps": Case(
        GaussianProcess(kernels.SquaredExponential([1, 0.8, 2]), Grid((3, 5, 2))),
        "Kronecker.*missing",
        0.1,
    ),
    "sheet": Case(
        GaussianProcess(kernels.FractionalBrownianSheet([0.3, 0.8], 2), Grid((5, 7)), noise=0.2),
        "Kronecker",
    ),
    "symmetric sites": Case(
        GaussianProcess(
            kernels.SpaceTime(kernels.Exponential([1, 1]), kernels.OU()),
            at_times(RING, np.arange(7.0)),
            noise=0.2,
        ),
        "Kronecker",
        hessian=True,
    ),
    "long record at sites": Case(
        GaussianProcess(
            kernels.SpaceTime(kernels.Exponential([1, 1]), kernels.OU()),
            at_times(RING, np.arange(120.0)),
            noise=0.2,
        ),
        "Toeplitz along.*missing",
        0.01,
        True,
    ),
    "started": Case(
        GaussianProcess(kernels.FOU1(gj.fixed(0.7), 0.5, initial=4), Grid(31, 0.2, 0.6), mean=1.0),
        "Toeplitz.*2 missing",
    ),
    "started with noise": Case(
        GaussianProcess(kernels.OU(0.5, initial=4), Grid(31, 0.2), mean=1.0, noise=0.1), "dense"
    ),
    "Vecchia with every neighbour": Case(
        GaussianProcess(MATERN, SCATTER[:20], noise=0.2, solver="vecchia"), "Vecchia", 0.1, True
    ),
    "Vecchia on a path": Case(
        GaussianProcess(kernels.FBM(0.7), SCATTER[:20, 0], noise=0.2, solver="vecchia"), "Vecchia"
    ),
}
NAMES = slow_but_for(CASES, "fgn", "fbm", "scattered", "sheet", "Vecchia on a path")


def data_for(case):
    rng = np.random.default_rng(1)
    y = 5 + rng.normal(size=case.gp.shape)
    return np.where(rng.uniform(size=y.shape) < case.missing, np.nan, y)


@pytest.mark.parametrize("name", NAMES)
def test_likelihood_and_derivatives(name):
    case = CASES[name]
    y = data_for(case)
    values, rebuild = gj.unconstrain(case.gp)
    start, unravel = ravel_pytree(values)
    direction = np.random.default_rng(2).normal(size=start.shape)

    def derivatives(log_prob):
        both = jax.value_and_grad(lambda v: log_prob(rebuild(unravel(v)), y))
        return jax.jit(lambda v: jax.jvp(both, (v,), (direction,)) if case.hessian else both(v))(
            start
        )

    assert_close(derivatives(GaussianProcess.log_prob), derivatives(dense.log_prob), 1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_prediction(name):
    case = CASES[name]
    gp, y = case.gp, data_for(case)
    points = dense.points_of(gp.x)
    discrete = isinstance(gp.kernel, kernels.FGN | kernels.ARFIMA)
    # Observed points, points between them, and points beyond.
    x_new = np.vstack(
        [points[[0, 7]], points[[3, 11]] + (0.25 if discrete else 0.1), points.max(0) + 0.5]
    )
    covariates = None if gp.covariates is None else np.asarray(gp.covariates)[:5]
    conditioned = gp.condition(y)
    assert re.search(case.solver, conditioned.solver)

    prediction = conditioned.predict(x_new, covariates)
    mean, covariance = dense.predict(gp, y, x_new, covariates)
    assert_close(np.ravel(prediction.mean), mean, 1e-8)
    assert_close(np.ravel(prediction.variance), np.diagonal(covariance), 1e-8)
    if case.solver != "Vecchia":
        assert_close(prediction.covariance(), covariance, 1e-8)


@pytest.mark.parametrize(
    ("kernel", "grid", "noise"),
    [
        (MATERN, Grid((13, 9), (0.5, 0.7)), None),
        (kernels.Gneiting(3, 2), Grid((5, 1, 8)), 0.2),
    ],
)
@pytest.mark.slow
def test_conjugate_gradients_with_a_mask(kernel, grid, noise):
    gp = GaussianProcess(kernel, grid, mean=1.0, noise=noise, solver="cg")
    y = data_for(Case(gp, "", 0.4))
    prediction, (mean, covariance) = gp.predict(y), dense.predict(gp, y, grid)
    assert_close(prediction.mean, mean.reshape(grid.shape), 1e-8)
    assert_close(np.ravel(prediction.variance), np.diagonal(covariance), 1e-8)
    with pytest.raises(ValueError, match="can only predict"):
        gp.log_prob(y)


@pytest.mark.slow
def test_kriging_a_large_grid_by_fft(monkeypatch):
    monkeypatch.setattr("gaussjax.process._solvers.conjugate_gradients._ITERATIVE_FROM", 1000)
    grid = Grid((46, 47), 0.5)
    gp = GaussianProcess(kernels.Exponential(3), grid)
    y = data_for(Case(gp, "", 0.4))
    conditioned = gp.condition(y)
    assert conditioned.solver == "conjugate gradients"
    assert_close(np.ravel(conditioned.predict().mean), dense.predict(gp, y, grid)[0], 1e-8)


@pytest.mark.slow
def test_many_gaps_in_a_series_on_the_fast_path():
    gp = GaussianProcess(kernels.FBM(0.7), Grid(1201, 1 / 60), noise=0.01)
    y = np.array(gp.sample(KEY)) + 1e4
    y[np.random.default_rng(0).choice(1201, 150)] = y[500:600] = np.nan
    assert_close(gp.log_prob(y), dense.log_prob(gp, y), 1e-9)


@pytest.mark.slow
def test_forecasts_of_a_long_smooth_path_do_not_cancel():
    gp = GaussianProcess(kernels.FBM(0.95), Grid(200_001))
    y = np.asarray(gp.sample(KEY))
    step = GaussianProcess(kernels.FGN(0.95), Grid(200_000), mean=0.0).forecast(np.diff(y), 1)
    path = gp.forecast(y, 1)
    assert abs(path.mean - y[-1] - step.mean) < 1e-7
    assert_close(path.sd, step.sd, 1e-8)


@pytest.mark.sole_check
@pytest.mark.study
def test_vecchia_is_close_to_exact_and_closer_with_more_neighbours():
    x = np.random.default_rng(3).uniform(0, 10, (700, 2))
    exact = GaussianProcess(MATERN, x, noise=0.2)
    y = exact.sample(KEY)
    few, many = (
        GaussianProcess(MATERN, x, noise=0.2, solver="vecchia", neighbours=m) for m in (3, 30)
    )
    errors = [abs(gp.log_prob(y) - exact.log_prob(y)) for gp in (few, many)]
    assert errors[1] < errors[0] / 20
    found, expected = (gp.predict(y, x[:50] + 0.1) for gp in (many, exact))
    assert np.abs((found.mean - expected.mean) / expected.sd).max() < 0.2
    np.testing.assert_allclose(found.sd, expected.sd, rtol=0.01)


@pytest.mark.parametrize(
    "name",
    ["fgn", "fbm", "bivariate", "fbm with gaps", "separable grid", "started", "Vecchia on a path"],
)
def test_one_step_residuals(name):
    gp, y = CASES[name].gp, data_for(CASES[name])
    points, p = dense.points_of(gp.x), dense.components_of(gp)
    in_time = np.argsort(np.repeat(points[:, 0], p), kind="stable")
    seen = in_time[~np.isnan(np.ravel(y)[in_time])]
    take = np.eye(y.size)[seen]
    if dense.is_path(gp):
        take, seen = take[p:] - take[:-p], seen[p:]
    residual = np.nan_to_num(y).ravel() - dense.trend(gp, gp.x, gp.covariates)
    lower = np.linalg.cholesky(take @ np.asarray(dense.data_covariance(gp)) @ take.T)
    expected = np.full(y.size, np.nan)
    expected[seen] = np.linalg.solve(lower, take @ residual)
    np.testing.assert_allclose(gp.residuals(y), expected.reshape(y.shape), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("n", [1, 2, 3, 5, 6])
def test_a_matrix_from_half_of_its_pairs_is_the_whole_matrix(n):
    times = np.abs(SCATTER[:n, :1])
    for kernel, x in ((MATERN, SCATTER[:n]), (BIVARIATE, times)):
        found = jax.jit(matrix)(kernel, Sites.of_all(x, kernel._components))
        assert_close(found, kernel.matrix(x), 1e-14)


def test_vecchia_is_exact_for_a_path_plus_a_stationary_kernel():
    gp = GaussianProcess(kernels.FBM() + kernels.Exponential(10), SCATTER[:6, 0], solver="vecchia")
    y, new = SCATTER[:6, 1], np.array([0.3, 6.0])
    assert_close(gp.log_prob(y), dense.log_prob(gp, y), 1e-10)
    prediction, (mean, covariance) = gp.predict(y, new), dense.predict(gp, y, new)
    assert_close((prediction.mean, prediction.variance), (mean, np.diag(covariance)), 1e-10)

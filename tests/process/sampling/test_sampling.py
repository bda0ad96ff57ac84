import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats

import gaussjax as gj
from gaussjax import GaussianProcess, Grid, kernels
from gaussjax.process._prediction import predictive as _targets
from tests.process import dense
from tests.support import KEY, assert_close, assert_covariance, assert_white, slow_but_for

SCATTER = np.random.default_rng(0).uniform(0, 5, (17, 2))
BIVARIATE = kernels.MultivariateFBM([0.25, 0.6], [1.0, 300.0], 0.4, 0.25)
SMOOTH = kernels.Matern(gj.fixed(1.5), [3.0, 12.0], 2.0)

MODELS = {
    "fgn counts steps": GaussianProcess(kernels.FGN(0.9, 2), Grid(17, 0.1), mean=3.0, noise=0.5),
    "fbm from zero": GaussianProcess(kernels.FBM(0.3, 2), Grid(17, 1 / 60)),
    "fbm across zero": GaussianProcess(kernels.FBM(0.8), Grid(17, 0.5, -2.0)),
    "fbm off the grid": GaussianProcess(kernels.FBM(0.8), Grid(17, 0.5, 1.3)),
    "fbm far from zero": GaussianProcess(kernels.FBM(0.2), Grid(17, 0.5, -500.0)),
    "holes and repeats": GaussianProcess(kernels.OU(), np.array([5, 1, 2, 2, 3, 7, 8]) * 0.3),
    "one point": GaussianProcess(kernels.FBM(), [4.0]),
    "sum": GaussianProcess(kernels.FBM(0.6) + 2 * kernels.Cosine(3), Grid(17, 0.5)),
    "started": GaussianProcess(kernels.OU(0.7, initial=3), Grid(17, 0.25), mean=-1.0),
    "bivariate": GaussianProcess(BIVARIATE, Grid(17, 0.5), noise=[0.1, 20]),
    "bivariate off the grid": GaussianProcess(BIVARIATE, Grid(17, 0.5, 1.3)),
    "bivariate at the edge": GaussianProcess(
        kernels.MultivariateFBM([0.7, 0.8], eta=0.42), Grid(17)
    ),
    "scattered": GaussianProcess(SMOOTH, SCATTER, covariates=SCATTER, beta=[1.0, 2.0]),
    "singular": GaussianProcess(kernels.SquaredExponential(20), SCATTER),
    "sheet": GaussianProcess(kernels.FractionalBrownianSheet([0.3, 0.8]), Grid((4, 6), 0.5)),
    "integrated sheet": GaussianProcess(
        kernels.IntegratedBrownianSheet(), Grid((3, 4, 2), 0.5, 0.5)
    ),
    "sites and times": GaussianProcess(
        kernels.SpaceTime(SMOOTH, kernels.OU()),
        np.column_stack([np.tile(SCATTER[:3], (5, 1)), np.repeat(np.arange(5), 3)]),
    ),
    "Vecchia": GaussianProcess(SMOOTH, SCATTER, solver="vecchia"),
    "Vecchia on a path": GaussianProcess(
        kernels.FBM(0.7), np.vstack([SCATTER, [0, 0]]), solver="vecchia"
    ),
}


def check_law(gp, draws):
    mean = np.asarray(dense.trend(gp, gp.x, gp.covariates))
    covariance = np.asarray(dense.data_covariance(gp))
    draws = np.asarray(draws).reshape(len(draws), -1)
    assert_covariance(draws, covariance, mean)
    random = np.diagonal(covariance) > 0
    covariance = covariance[np.ix_(random, random)]
    if np.linalg.cond(covariance) < 1e11:
        assert_white((draws - mean)[:, random], covariance)


@pytest.mark.parametrize("name", MODELS)
def test_draws_have_the_right_law(name):
    gp = MODELS[name]
    draws = gp.sample(KEY, (8001,))
    assert draws.shape == (8001, *gp.shape)
    check_law(gp, draws)


@pytest.mark.parametrize(
    "gp",
    [
        GaussianProcess(kernels.FOU2(0.8, 3), np.linspace(0, 1, 1000)),
        GaussianProcess(kernels.FOU2(0.98, 1), np.linspace(0, 1, 1000)),
        GaussianProcess(SMOOTH, Grid((23, 31), (1.0, 2.0))),
        GaussianProcess(SMOOTH, Grid((23, 31), 0.1)),
        GaussianProcess(kernels.Gneiting(2, 1, decay=3), Grid((7, 6, 11))),
    ],
    ids=["enlarged", "never valid", "enlarged field", "dense field", "three axes"],
)
@pytest.mark.slow
def test_draws_whose_smallest_embedding_is_not_valid(gp):
    # Whitened draws are the sharp test here: clipping would starve the smallest eigenvalues.
    lower = np.linalg.cholesky(np.asarray(dense.data_covariance(gp)))
    white = np.linalg.solve(lower, np.asarray(gp.sample(KEY, (600,))).reshape(600, -1).T)
    assert abs(np.mean(white**2) - 1) < 5 * np.sqrt(2 / white.size)
    assert_covariance(white[:: len(white) // 20].T, np.eye(len(white[:: len(white) // 20])))


def test_a_field_with_no_valid_embedding_is_refused(monkeypatch):
    monkeypatch.setattr("gaussjax.process._solvers.conjugate_gradients._LARGEST_EMBEDDING", 200_000)
    with pytest.raises(ValueError, match=r"No circulant embedding.*22,500 x 22,500.*vecchia"):
        GaussianProcess(kernels.Exponential(1000), Grid((150, 150))).sample(KEY)


@pytest.mark.slow
def test_sampling_under_transforms():
    gp = MODELS["fbm from zero"]
    keys = jax.random.split(KEY, 2)
    eager = np.stack([gp.sample(key) for key in keys])
    assert_close(jax.jit(jax.vmap(gp.sample))(keys), eager, 1e-13)
    assert_close(jax.jit(lambda gp: gp.sample(keys[0]))(gp), eager[0], 1e-13)
    slope = jax.grad(lambda sigma: gp.replace(sigma=sigma).sample(keys[0])[-1])(2.0)
    assert_close(slope, eager[0, -1] / 2, 1e-12)
    smooth = GaussianProcess(kernels.Matern(gj.fixed(2.5), 9), Grid(17))
    check_law(smooth, jax.jit(lambda gp: gp.sample(KEY, (8001,)))(smooth))


@pytest.mark.slow
@pytest.mark.parametrize("grid", [Grid(400), Grid((23, 31))])
def test_an_embedding_grows_under_jit_if_the_kernel_is_known(grid):
    gp = GaussianProcess(kernels.Matern(2.2, grid.shape[0] / 4), grid)
    assert_close(jax.jit(gp.sample)(KEY), gp.sample(KEY), 1e-6)


def test_simulation_in_float32():
    with jax.enable_x64(False):
        draws = GaussianProcess(kernels.FBM(0.3), Grid(17, 0.1)).sample(KEY, (8001,))
    assert draws.dtype == np.float32
    check_law(GaussianProcess(kernels.FBM(0.3), Grid(17, 0.1)), draws)


@pytest.mark.parametrize(
    ("marginal", "law"),
    [(dist.Exponential(2.0), scipy.stats.expon(scale=0.5)), (scipy.stats.gamma(3),) * 2],
)
def test_any_marginal_keeps_the_ranks(marginal, law):
    gp = MODELS["fgn counts steps"]
    draws = np.asarray(gp.sample(KEY, (8001,), marginal=marginal))
    assert scipy.stats.kstest(draws[:, 5], law.cdf).pvalue > 1e-3
    np.testing.assert_array_equal(draws.argsort(1), np.argsort(gp.sample(KEY, (8001,)), axis=1))


CONDITIONAL = {
    "series": (GaussianProcess(kernels.FBM(0.7), Grid(17, 0.5), noise=0.3), Grid(9, 1.25)),
    "bivariate": (GaussianProcess(BIVARIATE, Grid(17, 0.5), noise=0.1), Grid(9, 1.0, 2.0)),
    "field": (
        GaussianProcess(kernels.Exponential(2), Grid((21, 22)), solver="cg"),
        Grid((3, 3), 1.0, 19.0),
    ),
    "scattered": (GaussianProcess(SMOOTH, SCATTER, noise=0.1), SCATTER[:9] + 0.3),
    "Vecchia": (
        GaussianProcess(SMOOTH, SCATTER, solver="vecchia"),
        np.vstack([SCATTER[:3], SCATTER[:6] + 0.3]),
    ),
}


@pytest.mark.parametrize("name", slow_but_for(CONDITIONAL, "scattered", "Vecchia"))
def test_conditional_draws(name, monkeypatch):
    # These problems are too small to be given to Matheron's rule otherwise.
    monkeypatch.setattr(_targets, "_FEW_TARGETS", 0)
    gp, x_new = CONDITIONAL[name]
    y = np.random.default_rng(1).normal(size=gp.shape)
    y.flat[[2, 5, -1]] = np.nan
    mean, covariance = dense.predict(gp, y, x_new)
    noise = 0 if gp.noise is None else gp.noise**2
    draws = gp.predict(y, x_new, include_noise=True).sample(
        KEY, (1000 if name == "field" else 6000,)
    )
    assert_covariance(draws, covariance + noise * np.eye(len(mean)), mean)


@pytest.mark.slow
def test_a_scipy_marginal_on_devices():
    gp, law = GaussianProcess(kernels.FGN(0.7), Grid(6)), scipy.stats.gamma(2)
    gaussian = gp.sample(KEY, (3,), devices="all")
    draws = gp.sample(KEY, (3,), marginal=law, devices="all")
    assert_close(draws, law.ppf(scipy.stats.norm.cdf(gaussian)), 1e-10)


def test_vecchia_draws_a_path_with_a_stationary_part_far_from_the_origin():
    kernel = kernels.FBM(0.9) + kernels.Exponential(2.0)
    times = np.array([0, 0.41, 1.3, np.pi, 3.7])
    draws = GaussianProcess(kernel, 1e9 + times, solver="vecchia").sample(KEY, (4000,))
    steps = np.diff(np.eye(5), axis=0)
    assert_white(draws @ steps.T, steps @ np.asarray(kernel.matrix(times)) @ steps.T)

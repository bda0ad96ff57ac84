"""Kernels of one's own, written with public names alone, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import HalfNormal
from numpyro.distributions.constraints import positive
from scipy import optimize, stats

import gaussjax as gj
from gaussjax import kernels
from tests.support import KEY, assert_close, assert_white

RANDOM = np.random.default_rng(0)
X = np.sort(RANDOM.uniform(0.1, 5, 20))
MINIMUM = np.minimum.outer(X, X)
DISTANCE = np.abs(X[:, None] - X[None])
Y = np.linalg.cholesky(2 * MINIMUM + 0.25 * np.eye(20)) @ RANDOM.normal(size=20)
ZERO = gj.fixed(0.0)


class Brownian(kernels.Kernel):
    sigma: float = gj.parameter(positive, amplitude=True)

    def evaluate(self, x1, x2):
        return self.sigma**2 * jnp.minimum(x1[0], x2[0])


class Decay(kernels.Kernel):
    """With no amplitude."""

    reach: float = gj.parameter(positive)

    def evaluate(self, x1, x2):
        return jnp.exp(-jnp.sum(jnp.abs(x1 - x2)) / self.reach)

    def guess_parameters(self, scales):
        return [{"reach": length} for length in scales.lengths(4)]

    def separable_factors(self, dimension):
        return [(1, self)] * dimension


class Cauchy(kernels.Radial):
    lengthscale: float = gj.parameter(positive, ndim=(0, 1))
    sigma: float = gj.parameter(positive, amplitude=True)

    def radial_correlation(self, scaled):
        return 1 / (1 + jnp.sum(scaled**2, axis=-1))


def density(covariance, noise, y=Y):
    return stats.multivariate_normal(cov=covariance + noise**2 * np.eye(len(y))).logpdf(y)


def best_sigma(y):
    return np.sqrt(y @ np.linalg.solve(MINIMUM, y) / len(y))


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (Brownian(1.5), 2.25 * MINIMUM),
        (2.0 * Brownian() + kernels.Exponential(), 2 * MINIMUM + np.exp(-DISTANCE)),
        (Brownian() * Decay(2.0), MINIMUM * np.exp(-DISTANCE / 2)),
        (Cauchy(2.0), 1 / (1 + DISTANCE**2 / 4)),
    ],
    ids=["alone", "sum", "product", "radial"],
)
def test_matrix_and_likelihood(kernel, expected):
    assert_close(kernel.matrix(X), expected, 1e-14)
    assert_close(kernel.evaluate(X[:1], X[3:4]), expected[0, 3], 1e-14)
    assert_close(
        gj.GaussianProcess(kernel, X, noise=0.5).log_prob(Y), density(expected, 0.5), 1e-11
    )


def test_samples_and_predictions():
    gp, new = gj.GaussianProcess(Brownian(), X, noise=0.5), np.array([0.05, 2.0, 7.0])
    covariance, cross = MINIMUM + 0.25 * np.eye(20), np.minimum.outer(X, new)
    assert_white(gp.sample(KEY, (2000,)), covariance)
    weights, prediction = np.linalg.solve(covariance, cross), gp.predict(Y, new)
    assert_close(prediction.mean, Y @ weights, 1e-11)
    assert_close(prediction.sd**2, new - np.sum(cross * weights, axis=0), 1e-11)


@pytest.mark.parametrize(
    ("kernel", "first"),
    [(kernels.Separable([Brownian(), Decay(2.0)]), MINIMUM), (Decay(2.0), np.exp(-DISTANCE / 2))],
    ids=["part", "factors"],
)
def test_products_over_axes(kernel, first):
    points = np.stack(np.meshgrid(X[:5], X[:4], indexing="ij"), axis=-1).reshape(-1, 2)
    gp = gj.GaussianProcess(kernel, points, noise=0.5, solver="kronecker")
    expected = np.kron(first[:5, :5], np.exp(-DISTANCE[:4, :4] / 2))
    assert_close(gp.log_prob(Y), density(expected, 0.5), 1e-10)


def test_a_fit_and_its_file(tmp_path):
    fit = gj.fit(gj.GaussianProcess(Brownian(), X, mean=ZERO), Y)
    assert_close(fit.model.kernel.sigma, best_sigma(Y), 1e-7)
    gj.save(fit, tmp_path / "fit.npz")
    loaded = gj.load(tmp_path / "fit.npz", functions={"Brownian": Brownian})
    assert_close(loaded.model.kernel.matrix(X), best_sigma(Y) ** 2 * MINIMUM, 1e-6)


def test_a_fit_with_no_amplitude_starts_from_the_guesses():
    # At its own value the kernel is white noise here, and the likelihood is flat.
    fit = gj.fit(gj.GaussianProcess(Decay(), 1e6 * X, mean=ZERO, noise=0.5), Y)

    def loss(logs):
        return -density(np.exp(-DISTANCE / np.exp(logs[0])), np.exp(logs[1]))

    best = optimize.minimize(loss, np.zeros(2))
    assert_close(fit.log_likelihood, -best.fun, 1e-7)


def test_vecchia_is_exact_with_all_neighbours():
    gp = gj.GaussianProcess(Brownian(), X, mean=ZERO, solver="vecchia", neighbours=19)
    assert_close(gj.fit(gp, Y).model.kernel.sigma, best_sigma(Y), 1e-7)


def test_many_fits():
    series = np.stack([Y, 3 * Y[::-1]])
    many = gj.fit_many(gj.GaussianProcess(Brownian(), X, mean=ZERO), series)
    for k, y in enumerate(series):
        assert_close(many[k].model.kernel.sigma, best_sigma(y), 1e-7)


@pytest.mark.study
@pytest.mark.sole_check
def test_hmc_finds_the_posterior_mean():
    gp = gj.GaussianProcess(Brownian(), X, mean=ZERO)
    posterior = gj.hmc(gp, Y, key=KEY, priors={"sigma": HalfNormal(5.0)})
    grid = np.linspace(0.5, 10, 500)
    weights = np.exp([density(sigma**2 * MINIMUM, 0) - sigma**2 / 50 for sigma in grid])
    assert_close(np.mean(posterior.samples["sigma"]), np.average(grid, weights=weights), 0.03)


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.FBM(0.3),
        kernels.Matern(1.2, [1.0, 2.0]),
        kernels.Gneiting(),
        kernels.FractionalBrownianSheet([0.3, 0.6]),
        kernels.SpaceTime(kernels.Spherical(3.0), kernels.OU(initial=0.0)),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_built_in_kernels_evaluate_a_pair_of_points(kernel):
    x1, x2 = np.array([0.5, 1.0]), np.array([1.5, 0.25])
    assert_close(jax.jit(kernel.evaluate)(x1, x2), kernel.matrix(x1[None], x2[None])[0, 0], 1e-13)


def test_several_components_evaluate_to_a_matrix():
    kernel = kernels.MultivariateFBM([0.4, 0.6], rho=0.3, eta=0.1)
    assert_close(kernel.evaluate([1.0], [2.5]), kernel.matrix([1.0], [2.5]), 1e-13)


def test_mistakes_are_named():
    class Empty(kernels.Kernel):
        pass

    class Vector(kernels.Kernel):
        def evaluate(self, x1, x2):
            return jnp.minimum(x1, x2)

    class Warped(kernels.Exponential):
        def evaluate(self, x1, x2):
            return super().evaluate(x1**2, x2**2)

    with pytest.raises(TypeError, match=r"Empty has no formula. Define evaluate"):
        Empty()
    with pytest.raises(ValueError, match=r"Vector.evaluate must return a scalar.*\(1,\)"):
        gj.GaussianProcess(Vector(), X).log_prob(Y)
    with pytest.warns(UserWarning, match=r"Models ignore Warped.evaluate"):
        Warped()
    with pytest.raises(ValueError, match=r"points of one shape \(d,\)"):
        kernels.FBM().evaluate(1.0, 2.0)

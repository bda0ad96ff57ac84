"""Subclasses that follow the first release's manual, with its private names, keep working."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints
from scipy.stats import multivariate_normal

import gaussjax as gj
from gaussjax import kernels, latent
from gaussjax.kernels._arguments import formula, length, sigma_parameter
from gaussjax.kernels._base import Scales, require_dimension
from gaussjax.kernels._radial import Radial, lengthscale_parameter
from gaussjax.latent._operator import Matrices, Rows, general_logdet
from gaussjax.latent._rows import indicator, read_steps
from gaussjax.linalg import SparseMatrix

N = 12
TIMES = np.arange(1.0, N + 1)
LAGS = np.abs(TIMES[:, None] - TIMES[None])
Y = np.random.default_rng(0).normal(size=N)
SCALES = Scales(np.ones(1), np.full(1, 8.0), TIMES[:, None], tuple)


@formula(scale=constraints.positive)
def cauchy(lag, scale):
    return 1 / (1 + (lag / scale) ** 2)


class Cauchy(Radial):
    lengthscale: float = lengthscale_parameter()
    sigma: float = sigma_parameter()

    def correlation(self, distance):
        return cauchy(distance, 1)

    def _correlation(self, scaled):
        return self.correlation(length(scaled))


class WithHelper(kernels.Stationary):
    scale: float = gj.parameter(constraints.positive)
    variance: float = gj.parameter(constraints.positive)

    def evaluate(self, lag):
        return cauchy(lag, self.scale)

    def autocovariance(self, lag):
        return self.variance * self.evaluate(lag)

    def _guesses(self, scales):
        return [{"scale": scale} for scale in scales.lengths(2)]

    def _check_dimension(self, dimension):
        require_dimension(self, dimension, at_most=1)


class Sheet(kernels.Kernel):
    sigma: float = sigma_parameter()

    def evaluate(self, s):
        return self.sigma**2 * jnp.prod(s, axis=-1)

    def _between(self, x1, x2):
        return self.evaluate(jnp.minimum(x1, x2))

    def _factors(self, dimension):
        return [(1, Sheet(self.sigma ** (axis == 0))) for axis in range(dimension)]


class Squared(kernels.Exponential):
    def _correlation(self, scaled):
        return super()._correlation(scaled) ** 2

    def _guesses(self, scales):
        return super()._guesses(scales)[-1:]


class Doubled(kernels.BrownianSheet):
    def _between(self, x1, x2):
        return 2 * super()._between(x1, x2)


KERNELS = {
    "radial": (Cauchy(2.0, 1.5), 2.25 / (1 + LAGS**2 / 4)),
    "helper": (WithHelper(2.0, 3.0), 3 / (1 + LAGS**2 / 4)),
    "general": (Sheet(1.5), 2.25 * np.minimum.outer(TIMES, TIMES)),
    "built-in radial": (Squared(4.0), np.exp(-LAGS / 2)),
    "built-in sheet": (Doubled(), 2 * np.minimum.outer(TIMES, TIMES)),
}


def assert_density(model, covariance, y=Y):
    expected = multivariate_normal(cov=covariance + 0.25 * np.eye(len(y))).logpdf(y)
    np.testing.assert_allclose(model.log_prob(y), expected, rtol=1e-10)


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_has_its_dense_likelihood(name):
    kernel, covariance = KERNELS[name]
    assert_density(gj.GaussianProcess(kernel, TIMES, noise=0.5), covariance)


def test_the_factors_of_a_kernel_are_used_as_a_part_too():
    factors = kernels.Separable([Sheet(1.5), Sheet()], dimensions=(2, 1))._factors(3)
    assert [(axes, float(part.sigma)) for axes, part in factors] == [(1, 1.5), (1, 1), (1, 1)]


def test_the_guesses_of_a_kernel_start_a_fit():
    starts = (WithHelper() + Squared())._candidates(SCALES)
    found = [[float(k.parts[0].scale), float(k.parts[1].lengthscale)] for k in starts]
    np.testing.assert_allclose(found, [[1, 8], [8, 8]])


class Decay(latent.Operator):
    rows: int = eqx.field(static=True)
    design: float = gj.parameter(constraints.unit_interval, 0.5)
    variance: float = gj.parameter(constraints.positive, fixed=True)

    def matrices(self):
        steps = SparseMatrix.of(np.eye(self.rows, k=-1))
        return SparseMatrix.diagonal(np.ones(self.rows)) - self.design * steps

    def _matrices(self, variances):
        return Matrices(self.matrices() / jnp.sqrt(self.variance))

    def _logdet(self, variances):
        return general_logdet(self._matrices(variances).operator)

    def _rows(self):
        return Rows.plain(np.full(self.rows, 2.0))

    def _design(self, at, component):
        return indicator(self.rows - 1 - read_steps(at, self.rows), self.rows)

    def _guesses(self):
        return [{"design": 0.25}]

    def _variance(self):
        return 3.0


class Halving:
    """A mixin, which is no operator itself."""

    def _matrices(self, variances):
        return Matrices(2 * super()._matrices(variances).operator)

    def _logdet(self, variances):
        return super()._logdet(variances) + self.n * np.log(2)


class Halved(Halving, latent.AR1):
    def _variance(self):
        return super()._variance() / 4


def decay_covariance(n):
    inverse = np.linalg.inv(np.eye(n) - 0.6 * np.eye(n, k=-1))
    return 2 * 1.5 * (inverse @ inverse.T)[::-1, ::-1]


def model_of(operator, at):
    return latent.Model(latent.Field(operator, at), noise=0.5)


def test_an_operator_has_its_dense_likelihood():
    assert_density(model_of(Decay(N, 0.6, 1.5), np.arange(N)), decay_covariance(N))


def test_operators_serve_in_a_product_and_may_extend_a_built_in_one():
    product = latent.Tensor(Decay(3, 0.6, 1.5), Halved(4, 0.5))
    covariance = np.kron(decay_covariance(3), 0.5 ** LAGS[:4, :4] / 0.75 / 4)
    assert_density(model_of(product, np.divmod(np.arange(N), 4)), covariance)
    assert product._guesses()[0] == {"first.design": 0.25, "second.rho": 0.8}
    np.testing.assert_allclose(product._variance(), 3 / 0.75 / 4)

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from gaussjax.distributions import GAL, GIG, NIG, NormalNIG, SkewT, kl_divergence


def test_normal_laws_near_and_far():
    loc, scale = np.array([[0, 1e-3, 5, 1e4, 0], [1, 1, 0.1, 1e-3, 1e20]])
    expected = (scale**2 + loc**2 - 1) / 2 - np.log(scale)
    found = kl_divergence(dist.Normal(loc, scale), dist.Normal(0.0, 1.0))
    assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


@pytest.mark.sole_check
@pytest.mark.study
def test_poles_and_narrow_peaks_of_gamma_laws():
    shape = np.array([1e-4, 0.3, 2, 1e5])
    expected = (shape - 1.5) * special.digamma(shape) - special.gammaln(shape)
    expected += special.gammaln(1.5) + 1.5 * np.log(2 / 3) + shape / 2
    assert_allclose(kl_divergence(dist.Gamma(shape, 2.0), dist.Gamma(1.5, 3.0)), expected, 1e-9)


@pytest.mark.sole_check
@pytest.mark.study
def test_heavy_tails_against_a_normal():
    nu = np.array([2.01, 2.5, 30, 2, 1])
    found = kl_divergence(dist.StudentT(nu), dist.Normal(0.0, 1.0))
    expected = (np.log(2 * np.pi) + nu[:3] / (nu[:3] - 2)) / 2 - stats.t(nu[:3]).entropy()
    assert_allclose(found, [*expected, np.inf, np.inf], rtol=1e-9)


@pytest.mark.study
@pytest.mark.parametrize(
    ("p", "q"),
    [
        (lambda: GAL(0.0, 1.0, 1.0, 0.3), lambda: GAL(1.0, -0.5, 2.0, 0.4)),
        (lambda: NIG(1.0, -2.0, 0.7, 0.6), lambda: SkewT(0.0, 1.0, 1.0, 5.0)),
        (lambda: NormalNIG(0.0, 1.0, 1.0, 2.0, 0.5), lambda: NIG(0.0, 0.5, 1.0, 1.0)),
        (lambda: GIG(-1.0, 2.0, 3.0), lambda: NormalNIG(0.0, 1.0, 1.0, 2.0, 0.5)),
    ],
)
def test_pairs_against_scipy(p, q):
    p, q = p(), q()

    def integrand(x):
        log_p = float(p.log_prob(x))
        return np.exp(log_p) * (log_p - float(q.log_prob(x))) if log_p > -700 else 0.0

    ranges = (-np.inf, -1), (-1, 0), (0, 1), (1, 2), (2, np.inf)
    expected = sum(integrate.quad(integrand, *ends, epsabs=1e-10)[0] for ends in ranges)
    assert_allclose(kl_divergence(p, q), expected, rtol=1e-7)


@pytest.mark.sole_check
@pytest.mark.study
def test_gradient():
    def divergence(loc, scale):
        return kl_divergence(dist.Normal(loc, scale), dist.Normal(0.0, 1.0))

    loc, scale = np.array([[0.0, 2.0], [2.0, 0.5]])
    found = jax.vmap(jax.grad(divergence, (0, 1)))(loc, scale)
    assert_allclose(found, [loc, scale - 1 / scale], atol=1e-9)


def test_mass_outside_the_support_and_other_laws():
    assert kl_divergence(dist.Normal(5.0, 1.0), dist.Exponential(1.0)) == np.inf
    with pytest.raises(ValueError, match=r"q must be a scalar distribution.*Beta"):
        kl_divergence(dist.Normal(), dist.Beta(1.0, 1.0))

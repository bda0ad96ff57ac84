"""Both tails and their inverses, far out, against integrals in high precision."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from gaussjax import distributions, latent
from tests.support import slow_but_for

mpmath.mp.dps = 30


def gig_density(p, a, b):
    constant = (a / b) ** (p / 2) / (2 * mpmath.besselk(p, mpmath.sqrt(a * b)))
    return lambda x: constant * x ** (p - 1) * mpmath.exp(-(a * x + b / x) / 2)


def nig_density(mu, nu):
    def density(x):
        spread, steepness = nu + x**2, mu**2 + nu
        bessel = mpmath.besselk(1, mpmath.sqrt(spread * steepness))
        return mpmath.exp(nu + mu * x) * mpmath.sqrt(nu * steepness / spread) / mpmath.pi * bessel

    return density


def integrated(density, x, end):
    """The integrand is scaled to 1 at x, since the quadrature's tolerance is absolute."""
    x = mpmath.mpf(x)
    height, length = density(x), abs(density(x) / mpmath.diff(density, x))
    points = [x + mpmath.sign(end - x) * length * k for k in (0, 5, 40)]
    points = [point for point in points if (end - point) * (end - x) > 0]
    scaled = mpmath.quad(lambda t: density(t) / height, [*points, end])
    return float(mpmath.log(abs(scaled) * height))


def laplace(x):
    """GAL with nu h = 1 has exponential tails, of the rates √(mu² + 2) ∓ mu."""
    rate = np.sqrt(2.25) - np.sign(x) * 0.5
    return -rate * abs(x) - np.log(rate * np.sqrt(2.25))


def student(x):
    return float(mpmath.log(mpmath.betainc(2.5, 0.5, 0, 5 / (5 + mpmath.mpf(x) ** 2), True) / 2))


def inverse_gamma(x):
    ends = (0, 2 / mpmath.mpf(x)) if x > 1 else (2 / mpmath.mpf(x), mpmath.inf)
    return float(mpmath.log(mpmath.gammainc(3, *ends, regularized=True)))


# A distribution, points below its bulk and above it, and the logarithm of the tail beyond each.
CASES = {
    "GIG": (
        lambda: distributions.GIG(1.0, 1.0, 1.0),
        ([1e-4, 0.05], [100.0, 1e5]),
        lambda x: integrated(gig_density(1, 1, 1), x, mpmath.inf if x > 1 else 0),
    ),
    "InverseGaussian": (
        lambda: distributions.InverseGaussian(2.0, 3.0),
        ([1e-4, 0.05], [50.0, 1e4]),
        lambda x: integrated(gig_density(-0.5, 2, 3), x, mpmath.inf if x > 1 else 0),
    ),
    "InverseGamma": (
        lambda: distributions.InverseGamma(3.0, 2.0),
        ([1e-4, 0.05], [50.0, 1e120]),
        inverse_gamma,
    ),
    "NIG": (
        lambda: distributions.NIG(0.0, 1.5, 1.0, 0.7),
        ([-1e4, -60.0], [400.0, 1e5]),
        lambda x: integrated(nig_density(1.5, mpmath.mpf(0.7)), x, np.sign(x) * mpmath.inf),
    ),
    "GAL": (lambda: distributions.GAL(0.0, 0.5, 1.0, 1.0), ([-1e4, -3.0], [40.0, 1e5]), laplace),
    "StudentT": (
        lambda: latent.StudentT(1.0, 5.0).distribution(),
        ([-1e70, -3.0], [1e3, 1e9]),
        student,
    ),
    "Normal": (
        lambda: latent.Normal(1.0).distribution(),
        ([-1e4, -3.0], [19.0, 21.0]),
        lambda x: float(mpmath.log(mpmath.ncdf(-abs(x)))),
    ),
    "InverseExponential": (
        lambda: distributions.InverseExponential(2.0),
        ([1e-4, 0.5], [50.0, 1e100]),
        lambda x: np.log(-np.expm1(-2 / x)) if x > 1 else -2 / x,
    ),
    "PenalisedSD": (
        lambda: distributions.PenalisedSD(1.0, np.exp(-2)),
        ([1e-100, 0.01], [50.0, 1e4]),
        lambda x: -2 * x if x > 1 else np.log(-np.expm1(-2 * x)),
    ),
}


@pytest.mark.parametrize("name", slow_but_for(CASES, "GIG", "StudentT"))
def test_far_tails_their_complements_and_their_inverses(name):
    build, sides, reference = CASES[name]
    dist = build()
    methods = (
        (dist.log_cdf, dist.cdf, dist.log_sf, dist.icdf),
        (dist.log_sf, dist.sf, dist.log_cdf, dist.isf),
    )
    for points, (log_tail, tail, log_rest, inverse) in zip(sides, methods, strict=True):
        expected = np.array(list(map(reference, points)))
        np.testing.assert_allclose(log_tail(points), expected, rtol=1e-10)
        np.testing.assert_allclose(tail(points), np.exp(expected), rtol=1e-9)
        np.testing.assert_allclose(log_rest(points), np.log1p(-np.exp(expected)), rtol=1e-9)
        np.testing.assert_allclose(inverse(expected, log=True), points, rtol=1e-8)


@pytest.mark.slow
def test_a_far_tail_has_the_slope_of_its_density():
    dist = distributions.NormalNIG(0.0, 1.0, 1.0, 0.5, 0.7)
    expected = -np.exp(dist.log_prob(5000.0) - dist.log_sf(5000.0))
    assert jax.grad(dist.log_sf)(5000.0) == pytest.approx(expected, rel=1e-8)


def test_students_t_has_quantiles_and_moments():
    dist, peer = latent.StudentT(2.0, 6.0).distribution(0.25), stats.t(6)
    np.testing.assert_allclose(dist.icdf([0.3, 0.999]), peer.ppf([0.3, 0.999]), rtol=1e-10)
    np.testing.assert_allclose(dist.isf([0.0, 1e-9]), peer.isf([0.0, 1e-9]), rtol=1e-10)
    found = dist.mean, dist.variance, dist.skewness, dist.kurtosis - 3
    np.testing.assert_allclose(found, peer.stats("mvsk"), atol=1e-12)
    with pytest.raises(ValueError, match="logarithm of a probability"):
        dist.isf(0.1, log=True)

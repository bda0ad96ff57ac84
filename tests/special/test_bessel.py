import jax
import mpmath
import numpy as np
import pytest
import scipy.special

from gaussjax.kernels import matern
from gaussjax.special import log_bessel_k
from gaussjax.special._bessel import log_power_bessel_k


def test_matches_scipy_over_a_wide_range():
    rng = np.random.default_rng(0)
    nu, x = rng.uniform(-3, 3, 4000) ** 3, 10 ** rng.uniform(-9, 6, 4000)
    expected = np.log(scipy.special.kve(nu, x)) - x
    np.testing.assert_allclose(log_bessel_k(nu, x), expected, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize(
    ("nu", "x"),
    [
        (0, 1e-300),
        (0.3, 1e-40),
        (500, 1e-3),
        (300, 300),
        (2, 1e20),
        (0, 1),
        (7, 30),
        (40, 3),
        (0, 8),
    ],
)
def test_matches_mpmath_at_the_extremes(nu, x):
    with mpmath.workdps(40):
        expected = float(mpmath.log(mpmath.besselk(nu, x)))
    assert log_bessel_k(nu, x) == pytest.approx(expected, rel=1e-13)


def test_limits_and_bad_input():
    np.testing.assert_array_equal(log_bessel_k(1, [0, np.inf, np.nan]), [np.inf, -np.inf, np.nan])
    with pytest.raises(ValueError, match="must not be negative"):
        log_bessel_k(1, -1)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_table_for_large_arrays_matches_direct_quadrature(order):
    z = np.geomspace(1e-10, 1e3, 12_000)
    evaluate = jax.jit(log_power_bessel_k, static_argnums=2)
    for nu in (-0.9, 0.01, 1.0, 2.7, 40.0):
        found, expected = evaluate(np.array(nu), z, order), evaluate(np.array(nu), z[::7], order)
        np.testing.assert_allclose(found[::7], expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("nu", [299.0, 301.0, 5000.0])
def test_the_matern_correlation_keeps_its_digits_at_large_orders(nu):
    def exact(order, distance):
        z = mpmath.sqrt(2 * order) * distance
        return 2 ** (1 - order) * z**order * mpmath.besselk(order, z) / mpmath.gamma(order)

    distances = np.array([1e-3, 0.3, 1.0, 3.0])
    with mpmath.workdps(40):
        wanted = [float(exact(mpmath.mpf(nu), distance)) for distance in distances]
        slope = float((exact(nu + mpmath.mpf(1e-8), 1) - exact(mpmath.mpf(nu), 1)) * 1e8)
    np.testing.assert_allclose(matern(distances, nu, 1.0), wanted, rtol=1e-12)
    np.testing.assert_allclose(jax.grad(lambda nu: matern(1.0, nu, 1.0))(nu), slope, rtol=1e-6)
    np.testing.assert_allclose(
        matern(distances, 1e15, 1.0), np.exp(-(distances**2) / 2), rtol=1e-13
    )

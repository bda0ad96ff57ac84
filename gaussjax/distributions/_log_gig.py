"""The logarithm of a GIG variable, measured from its mode, where nothing large has to cancel.

If V is GIG(p, alpha^2, beta^2), then s = log(V / root^2) has a density proportional to

    exp(-up (exp(s) - 1 - s) - down (exp(-s) - 1 + s)).

The gamma and inverse gamma distributions are the ordinary cases down = 0 and up = 0.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array

from gaussjax.special._bessel import log_power_bessel_k
from gaussjax.special._series import horner

# From this curvature at the mode, the distribution is near enough to normal for an asymptotic
# series.
NEARLY_NORMAL = 50.0
_TERMS = 9
# Integrals stop where the density has fallen by this power of e.
_DEPTH = 50.0


class LogGIG(NamedTuple):
    """`order` is |p| and `omega` is alpha beta, whose sign is kept so that it is smooth at 0."""

    order: Array
    omega: Array
    up: Array
    down: Array
    root: Array


def log_gig(p: Array, alpha: Array, beta: Array) -> LogGIG:
    is_negative = p < 0
    order, omega = jnp.where(is_negative, -p, p), alpha * beta
    large = (order + hypot(order, omega)) / 2
    small = omega / 2 * (omega / 2 / large)
    size = jnp.sqrt(2 * large)
    root = jnp.where(is_negative, beta / size, size / jnp.where(is_negative, 1, alpha))
    up, down = jnp.where(is_negative, small, large), jnp.where(is_negative, large, small)
    return LogGIG(order, omega, up, down, jnp.abs(root))


def hypot(x: Array, y: Array) -> Array:
    """JAX's own has wrong second derivatives where |x| = |y|."""
    scale = lax.stop_gradient(jnp.maximum(jnp.abs(x), jnp.abs(y)))
    return scale * jnp.sqrt((x / scale) ** 2 + (y / scale) ** 2)


def capped_exp(x: Array) -> Array:
    """Always finite, so that a factor of 0 removes it."""
    cap = math.log(jnp.finfo(x.dtype).max) - 5
    return jnp.exp(jnp.where(x > cap, cap, x))


def fall(up: Array, down: Array, s: Array) -> Array:
    """How far the log-density at s lies below that at the mode."""
    is_near = jnp.abs(s) < 0.1
    near = jnp.where(is_near, s, 0)
    even = near**2 * horner([1 / math.factorial(k) for k in (2, 4, 6, 8, 10)], near**2)
    odd = near**3 * horner([1 / math.factorial(k) for k in (3, 5, 7, 9)], near**2)
    above = jnp.where(is_near, even + odd, capped_exp(s) - 1 - s)
    below = jnp.where(is_near, even - odd, capped_exp(-s) - 1 + s)
    # A missing term must have no derivative either, since its factor can overflow.
    return jnp.where(up == 0, 0, up * above) + jnp.where(down == 0, 0, down * below)


def reach(ahead: Array, behind: Array) -> Array:
    """A distance beyond which no mass is left: (up, down) to the right, and (down, up) to the left.

    By concavity, the density falls at least as far over this distance from any later point.
    """
    wall = jnp.log1p(_DEPTH / ahead + jnp.sqrt(2 * _DEPTH / ahead))
    return jnp.minimum(wall, _DEPTH / behind + jnp.sqrt(2 * _DEPTH / behind))


def log_mass(dist: LogGIG) -> Array:
    """The logarithm of the integral of exp(-fall)."""
    order, omega, radius = dist.order, dist.omega, dist.up + dist.down
    is_large = radius > NEARLY_NORMAL
    is_limit = (omega == 0) | ((jnp.abs(omega) < 1e-20) & (order > 1))
    q = jnp.where(order > NEARLY_NORMAL, 1, order)
    argument = jnp.where(is_large | is_limit, 1, jnp.abs(omega))
    # The added axis rules out interpolation, which cannot span the decades next to a pole.
    bessel = log_power_bessel_k(q[None], argument[None])[0]
    # The term in omega^2 is below rounding error, but its second derivative is not.
    positive = jnp.where(q > 0, q, 1)
    curvature = jnp.where(q > 1, 0.25 / jnp.where(q > 1, q - 1, 1), 0)
    limit = (
        (q - 1) * math.log(2) + gammaln(positive) - curvature * jnp.where(is_limit, omega, 0) ** 2
    )
    exact = math.log(2) + jnp.where(is_limit, limit, bessel) + radius - q * jnp.log(q + radius)
    return jnp.where(is_large, _debye(order, radius, is_large), exact)


def gamma_log_mass(order: Array) -> Array:
    """`log_mass` where omega = 0."""
    is_large = order > NEARLY_NORMAL
    exact = gammaln(order) + order - order * jnp.log(order)
    return jnp.where(is_large, _debye(order, order, is_large), exact)


def inverse_gaussian_log_mass(dist: LogGIG) -> Array:
    """`log_mass` where the order is 1/2."""
    radius = dist.up + dist.down
    return 0.25 / (radius + dist.omega) - jnp.log((0.5 + radius) / (2 * math.pi)) / 2


def unit_order_log_mass(dist: LogGIG) -> Array:
    """`log_mass` where the order is 1. With no loop, it compiles and runs much faster."""
    omega, radius = dist.omega, dist.up + dist.down
    is_small = omega < 2
    small, large = jnp.where(is_small, omega, 1), jnp.where(is_small, 2, omega)
    plain, with_digamma, scaled = _bessel_k1_polynomials()
    square = small**2 / 4
    series = 2 * jnp.log(small / 2) * horner(plain, square) - horner(with_digamma, square)
    # Both are omega K_1(omega) exp(omega).
    near, far = (1 + square * series) * jnp.exp(small), horner(scaled, 4 / large - 1)
    bessel = jnp.where(is_small, near, jnp.sqrt(large) * far)
    return jnp.log(2 * bessel / (1 + radius)) + 1 / (radius + omega)


@functools.cache
def _bessel_k1_polynomials() -> tuple[list[float], list[float], list[float]]:
    """The two series of DLMF 10.31.1, and sqrt(x) exp(x) K_1(x) in 4 / x - 1, for x >= 2."""
    from scipy import special

    k = np.arange(12)
    plain = 1 / (special.factorial(k) * special.factorial(k + 1))
    with_digamma = plain * (special.digamma(k + 1) + special.digamma(k + 2))
    scaled = np.polynomial.chebyshev.chebinterpolate(
        lambda t: special.k1e(4 / (1 + t)) * np.sqrt(4 / (1 + t)), 19
    )
    return plain.tolist(), with_digamma.tolist(), np.polynomial.chebyshev.cheb2poly(scaled).tolist()


@functools.cache
def _debye_polynomials() -> list[list[float]]:
    """u_k(t) / t^k as polynomials in t^2, for k from 1, by the recurrence of DLMF 10.41.9."""
    t = np.polynomial.Polynomial([0.0, 1.0])
    u, found = t**0, []
    for k in range(1, _TERMS + 1):
        u = t**2 * (1 - t**2) * u.deriv() / 2 + ((1 - 5 * t**2) * u).integ() / 8
        found.append(u.coef[k::2].tolist())
    return found


def _debye(order: Array, radius: Array, is_used: Array) -> Array:
    """Debye's expansion of Bessel K, which is uniform in the ratio of order to argument."""
    inverse = 1 / jnp.where(is_used, radius, NEARLY_NORMAL)
    square = jnp.where(is_used, order * inverse, 0) ** 2
    series = -inverse * horner([horner(terms, square) for terms in _debye_polynomials()], -inverse)
    return jnp.log(2 * math.pi * inverse) / 2 + jnp.log1p(series)

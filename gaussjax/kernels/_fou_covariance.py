"""Stable autocovariances of the fractional Ornstein-Uhlenbeck processes.

Each is a multiple of a function I with I'' = b² I - 2 b (2H - 1) k, where the source k is singular
at 0. Its closed forms cancel badly, so three pieces are used: a power series near 0, an
interpolated quadrature in the middle, and an expansion of the tail. The factor 2H - 1 stays
explicit, which leaves H = 1/2 an ordinary point. Joins and nodes are constants under
differentiation, since the exact result does not depend on them.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from gaussjax.kernels._arguments import HURST, abs_power, formula
from gaussjax.special._elementwise import elementwise
from gaussjax.special._series import (
    chebyshev_coefficients,
    chebyshev_nodes,
    clenshaw,
    exprel,
    long_horner,
)

_NEAR_TERMS = 16
_NODES = 48
_TAIL_TERMS = 48
_DEPTH = 40.0


@formula(theta=constraints.positive)
def ou(lag: Array, theta: Array) -> Float[Array, "*shape"]:
    """exp(-theta |lag|) / (2 theta), the autocovariance of dX = -theta X dt + dW.

    Args:
        lag: differences of time, of any shape.
        theta: the rate of reversion, per unit of time.

    Returns:
        The covariance at each lag.

    Example:
        kernels.ou([0.0, 1.0], 0.5)
    """
    return jnp.exp(-theta * jnp.abs(lag)) / (2 * theta)


@formula(hurst=HURST, theta=constraints.positive)
def fou1(lag: Array, hurst: Array, theta: Array) -> Float[Array, "*shape"]:
    """The autocovariance of dX = -theta X dt + dB, with B a fractional Brownian motion.

    The variance is Gamma(2H + 1) / (2 theta^2H), and the tail decays like |lag|^(2H - 2).

    Args:
        lag: differences of time, of any shape.
        hurst: the Hurst index, between 0 and 1. Above 1/2 the memory is long.
        theta: the rate of reversion, per unit of time.

    Returns:
        The covariance at each lag.

    Example:
        kernels.fou1([0.0, 1.0], 0.7, 2.0)
    """
    shape = _for_each_parameter(_first_kind, theta * jnp.abs(lag), hurst)
    return 0.5 * hurst * theta ** (-2 * hurst) * shape


@formula(hurst=HURST, theta=constraints.positive)
def fou2(lag: Array, hurst: Array, theta: Array) -> Float[Array, "*shape"]:
    """The autocovariance of dX = -theta X dt + dY, with dY(t) = exp(-t) dB(H exp(t / H)).

    B is a fractional Brownian motion. The tail decays exponentially, at the rate min(theta, 1/H -
    1).

    Args:
        lag: differences of time, of any shape.
        hurst: the roughness, between 0 and 1.
        theta: the rate of reversion, per unit of time.

    Returns:
        The covariance at each lag.

    Example:
        kernels.fou2([0.0, 1.0], 0.8, 3.0)
    """
    shape = _for_each_parameter(_second_kind, jnp.abs(lag) / hurst, hurst, theta * hurst)
    return hurst ** (2 * hurst) / (2 * theta) * shape


def _for_each_parameter(function: Callable[..., Array], x: Array, *parameters: Array) -> Array:
    """`function` builds its coefficients once, from scalar parameters."""
    scalar = all(parameter.ndim == 0 for parameter in parameters)
    return elementwise(function if scalar else jnp.vectorize(function))(x, *parameters)


def _cumulative_product(factors: Float[Array, " k"]) -> Float[Array, " k+1"]:
    """1, f[0], f[0] f[1], ..., for positive factors."""
    return jnp.exp(np.tri(len(factors) + 1, len(factors), -1, factors.dtype) @ jnp.log(factors))


@functools.cache
def _sinh_power_series() -> Float[np.ndarray, "terms terms"]:
    """Entry (j, m) is the coefficient of u^2j p^m in (sinh(u/2) / (u/2))^p."""
    base = np.array([1 / (4**j * math.factorial(2 * j + 1)) for j in range(_NEAR_TERMS)])
    table = np.zeros((_NEAR_TERMS, _NEAR_TERMS))
    table[0, 0] = 1
    for j in range(1, _NEAR_TERMS):
        # Miller's recurrence for a power of a series
        for k in range(1, j + 1):
            table[j] += base[k] / j * (k * np.roll(table[j - k], 1) + (k - j) * table[j - k])
    return table


def _middle(
    source: Callable[[Array], Array],
    rate: Array,
    ends: tuple[Array | float, float],
    hurst: Array,
    beyond: Array | None,
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """R(x), the integral of exp(-rate |x - u|) source(u) over u > ends[0].

    Returns its values at both ends, and an interpolant between them. `beyond` is the part of
    R(ends[1]) that lies past that end; without it, the quadrature runs on.
    """
    dtype = hurst.dtype
    low, high = ends
    span = jnp.log(high / low)
    nodes = np.concatenate([[-1, 1], chebyshev_nodes(_NODES)]).astype(dtype)
    x = low * jnp.exp(span * (1 + nodes) / 2)
    roots, weights = (array.astype(dtype) for array in np.polynomial.legendre.leggauss(_NODES))
    reach = _DEPTH / lax.stop_gradient(rate)
    above = jnp.full_like(x, reach) if beyond is None else jnp.minimum(high - x, reach)
    lengths = jnp.stack([-jnp.minimum(x - low, reach), above])[..., None]
    offsets = lengths * (1 + roots[None, None]) / 2
    integrand = jnp.exp(-rate * jnp.abs(offsets)) * source(x[None, :, None] + offsets)
    values = jnp.sum(jnp.abs(lengths) / 2 * weights[None, None] * integrand, axis=(0, 2))
    if beyond is not None:
        values = values + jnp.exp(-rate * (high - x)) * beyond
    coefficients = chebyshev_coefficients(values[2:] * x[2:] ** (2 - 2 * hurst))

    def interpolant(x: Array) -> Array:
        return clenshaw(coefficients, 2 * jnp.log(x / low) / span - 1) * abs_power(x, 2 * hurst - 2)

    return values[0], values[1], interpolant


def _first_kind(z: Array, hurst: Array) -> Array:
    low, high, excess = 2.0, 50.0, 2 * hurst - 1
    j = np.arange(_NEAR_TERMS - 1, dtype=z.dtype)
    series = _cumulative_product(1 / ((hurst + 0.5 + j) * (hurst + 1 + j)))

    def near(z: Array) -> Array:
        singular = abs_power(z, 2 * hurst) / hurst * long_horner(series, z**2 / 4)
        return 2 * jnp.exp(gammaln(2 * hurst)) * jnp.cosh(z) - singular

    rate = jnp.ones_like(hurst)
    at_low, _, middle = _middle(lambda u: u ** (2 * hurst - 2), rate, (low, high), hurst, None)
    start = near(jnp.full((), low, z.dtype)) - excess * at_low

    m = 2 * np.arange(15, dtype=z.dtype)
    tail = _cumulative_product((2 - 2 * hurst + m) * (3 - 2 * hurst + m) / high**2)
    is_near, is_far = z <= low, z > high
    z_far = jnp.where(is_far, z, high)
    far = 2 * abs_power(z_far, 2 * hurst - 2) * long_horner(tail, (high / z_far) ** 2)
    smoothed = jnp.where(is_far, far, middle(jnp.where(is_near | is_far, low, z)))
    beyond = start * jnp.exp(low - z) + excess * smoothed
    return jnp.where(is_near, near(jnp.where(is_near, z, low)), beyond)


def _second_kind(x: Array, hurst: Array, rate: Array) -> Array:
    excess, low = 2 * hurst - 1, lax.stop_gradient(jnp.minimum(0.5, 2 / rate))
    near = _second_kind_near(hurst, rate, low)

    # The source is a sum of exponentials, with these weights at 1 and these rates.
    n = np.arange(_TAIL_TERMS, dtype=x.dtype)
    rates = 1 - hurst + n
    binomials = _cumulative_product((2 - 2 * hurst + n[:-1]) / n[1:])
    weights = binomials * jnp.exp(-rates) / (rate + rates)
    at_low, at_one, middle = _middle(
        lambda u: (2 * jnp.sinh(u / 2)) ** (2 * hurst - 2), rate, (low, 1.0), hurst, weights.sum()
    )
    start = near(low) - excess * at_low

    is_near, is_far = x <= low, x > 1
    x_middle = jnp.where(is_near | is_far, 1, x)
    inner = start * jnp.exp(rate * (low - x_middle)) + excess * middle(x_middle)
    value_at_one = start * jnp.exp(rate * (low - 1)) + excess * at_one
    y = jnp.where(is_far, x - 1, 0)
    far = value_at_one * jnp.exp(-rate * y) + excess * _response(y, rate, rates, 2 * rate * weights)
    return jnp.where(is_near, near(jnp.where(is_near, x, low)), jnp.where(is_far, far, inner))


def _second_kind_near(hurst: Array, rate: Array, low: Array) -> Callable[[Array], Array]:
    j = np.arange(_NEAR_TERMS, dtype=hurst.dtype)
    powers = (-1) ** j * jnp.exp(j * jnp.log(2 - 2 * hurst))
    source = _sinh_power_series().astype(hurst.dtype) @ powers
    forcing = 2 * rate * (2 * hurst - 1) * source * low ** (2 * j)
    divisors = (2 * hurst + 2 * j[1:]) * (2 * hurst + 2 * j[1:] - 1)
    first = rate / hurst

    def next_term(term: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        term = ((rate * low) ** 2 * term + row[0]) / row[1]
        return term, term

    series = jnp.concatenate([first[None], lax.scan(next_term, first, (forcing[1:], divisors))[1]])
    level = 2 * jnp.exp(gammaln(2 * hurst) + gammaln(1 - hurst + rate) - gammaln(hurst + rate))
    return lambda x: (
        level * jnp.cosh(rate * x) - abs_power(x, 2 * hurst) * long_horner(series, (x / low) ** 2)
    )


def _response(
    y: Array, rate: Array, rates: Float[Array, " k"], weights: Float[Array, " k"]
) -> Array:
    """The sum of weights (exp(-rates y) - exp(-rate y)) / (rate - rates), for rates one apart."""
    gaps = rate - rates
    is_closest = jnp.arange(len(rates)) == jnp.argmin(jnp.abs(gaps))
    ratios = jnp.where(is_closest, 0, weights / jnp.where(is_closest, 1, gaps))
    decaying = jnp.exp(-rates[0] * y) * long_horner(ratios, jnp.exp(-y))
    others = decaying - ratios.sum() * jnp.exp(-rate * y)
    # The closest rate may equal `rate`, where its quotient has a finite limit.
    gap, weight = jnp.sum(gaps, where=is_closest), jnp.sum(weights, where=is_closest)
    slower, apart = jnp.where(gap > 0, rate - gap, rate), jnp.where(gap > 0, gap, -gap)
    return others + weight * y * jnp.exp(-slower * y) * exprel(-apart * y)

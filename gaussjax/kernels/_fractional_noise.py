"""The autocovariance of fractionally integrated noise, ARFIMA(0, d, 0) (Hosking 1981)."""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from gaussjax.special._series import horner

_ASYMPTOTIC_FROM = 16
_BERNOULLI = (1, -1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42, 0, -1 / 30, 0, 5 / 66, 0, -691 / 2730, 0)


def fractional_noise(lag: Array, d: Array) -> Array:
    """At whole lags, for unit innovation variance."""
    k = jnp.round(jnp.abs(lag))
    # Gamma(k + d) / Gamma(k + 1 - d): by its asymptotic series, and below 16 down from there.
    far = jnp.maximum(k, _ASYMPTOTIC_FROM)
    corrections = [_bernoulli(2 * m + 1, d) / (m * (2 * m + 1)) for m in range(1, 7)]
    ratio = jnp.exp((2 * d - 1) * jnp.log(far) - horner(corrections, 1 / far**2) / far**2)
    for j in range(1, _ASYMPTOTIC_FROM):
        ratio = ratio * jnp.where(k <= j, (j + 1 - d) / (j + d), 1)
    common = gammaln(1 - 2 * d) - gammaln(1 - d)
    variance = jnp.exp(common - gammaln(1 - d))
    return jnp.where(k == 0, variance, d * jnp.exp(common - gammaln(1 + d)) * ratio)


def _bernoulli(order: int, x: Array) -> Array:
    return horner([math.comb(order, j) * _BERNOULLI[order - j] for j in range(order + 1)], x)

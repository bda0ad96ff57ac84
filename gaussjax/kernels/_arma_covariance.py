"""The exact autocovariance of ARFIMA(p, d, q) at any lag, without the roots of a polynomial.

The model is φ(B) X = θ(B) W, for fractional noise W. Its autocovariance solves the recursion
γ(k) - Σ φ[i] γ(k - i) = g(k), where for k > q

    g(k) = sin(πd) / π ∫ t^(k + d - 1) (1 - t)^(-2d) θ(t) θ(1/t) / φ(t) dt,   over (0, 1).

A quadrature makes g a sum of powers t^k, and each of them solves the recursion once it is divided
by φ(1/t). The first few lags come from a linear system. What the sum lacks there is then carried
on by the recursion alone. Roots may repeat, vanish or lie near the unit circle.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from gaussjax._core.chunks import map_in_chunks
from gaussjax._core.programs import compiled
from gaussjax.kernels._fractional_noise import fractional_noise
from gaussjax.special._series import horner

# The trapezoidal rule in log(-log t), from t = exp(-5) up to within 1e-18 of 1.
_NODES, _SPACING, _FIRST = 160, 0.27, math.log(5.0)
# So many lags beyond the orders make the integrand negligible at the first node.
_MARGIN = 10
_BITS = 31


@compiled
def arma_covariance(
    lag: Float[Array, "*shape"],
    d: Float[Array, ""] | None,
    phi: Float[Array, " p"],
    theta: Float[Array, " q"],
) -> Float[Array, "*shape"]:
    """At whole lags, for unit innovation variance. None for d stands for ARMA."""
    lags, p, q = jnp.round(jnp.abs(lag)).ravel(), len(phi), len(theta)
    average = jnp.append(1, theta)
    if not p:
        return _averaged(lags, d, average).reshape(lag.shape)
    last = p + q + (0 if d is None else _MARGIN)
    ahead, start = last + 1.0 + np.arange(p), last - np.arange(p)
    forcing, particular = jnp.zeros(p), jnp.zeros(len(lags) + p)
    if d is not None:
        rates, weights, divisors = _quadrature(d, phi, average, last - p + 1)
        forcing = _sum_of_powers(ahead, rates, weights)
        wanted = jnp.concatenate([jnp.maximum(lags, last), start])
        particular = _sum_of_powers(wanted, rates, weights / divisors)
    first = _first_lags(_averaged(jnp.arange(last + 1.0), d, average), forcing, phi)
    rest = _carried_on(first[start] - particular[-p:], phi, jnp.maximum(lags - last, 0))
    near = first[jnp.minimum(lags, last).astype(jnp.int32)]
    return jnp.where(lags <= last, near, particular[:-p] + rest).reshape(lag.shape)


def _averaged(lags: Float[Array, " n"], d: Array | None, average: Array) -> Float[Array, " n"]:
    """The autocovariance of θ(B) W."""
    shifted = lags[:, None] + np.arange(1 - len(average), len(average))[None]
    noise = (shifted == 0).astype(lags.dtype) if d is None else fractional_noise(shifted, d)
    return noise @ jnp.correlate(average, average, "full")


def _quadrature(d: Array, phi: Array, average: Array, lowest: int) -> tuple[Array, Array, Array]:
    """-log t at the nodes, the weights of t^k in g(k), and φ(1/t)."""
    recursion, count = [1, *-phi], 2 * len(phi) + 2
    # Any shift of the nodes is as accurate. One that keeps them off the real roots cancels least.
    shifts = np.arange(count)[:, None] / count
    rates = jnp.asarray(np.exp(_FIRST - _SPACING * (np.arange(_NODES) + shifts)), phi.dtype)
    t, reciprocal = jnp.exp(-rates), jnp.exp(rates)
    weights = _SPACING * rates * jnp.exp(-d * (rates + 2 * jnp.log(-jnp.expm1(-rates))))
    weights *= horner(list(average), t) * horner(list(average), reciprocal) / horner(recursion, t)
    # The last node stands for all that would follow it, whose weights are a geometric series.
    weights = weights.at[:, -1].divide(-jnp.expm1((2 * d - 1) * _SPACING))
    divisors = horner(recursion, reciprocal)
    sizes = jnp.abs(weights / divisors * t**lowest).sum(axis=1)
    best = jnp.argmin(jnp.where(jnp.isnan(sizes), jnp.inf, sizes))
    return rates[best], jnp.sin(jnp.pi * d) / jnp.pi * weights[best], divisors[best]


def _sum_of_powers(lags: Float[Array | np.ndarray, " n"], rates: Array, weights: Array) -> Array:
    return map_in_chunks(lambda some: jnp.exp(-some[:, None] * rates[None]) @ weights, lags, _NODES)


def _first_lags(averaged: Float[Array, " m"], beyond: Float[Array, " p"], phi: Array) -> Array:
    """γ at lags 0 to m - 1, given that of θ(B) W there, and g at the next p lags."""
    size, orders = len(averaged), np.arange(1, len(phi) + 1)
    rows, unit = np.arange(size)[:, None], jnp.eye(size + len(phi))
    backward = unit[:size] - jnp.einsum("i,kij->kj", phi, unit[rows + orders])
    forcing = jnp.linalg.solve(backward[:, :size], averaged - backward[:, size:] @ beyond)
    forward = unit[:size] - jnp.einsum("i,kij->kj", phi, unit[np.abs(rows - orders)])
    return jnp.linalg.solve(forward[:, :size], forcing)


def _carried_on(latest: Float[Array, " p"], phi: Array, steps: Float[Array, " n"]) -> Array:
    """The recursion so many steps after these values, by repeated squaring of its matrix."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        return power @ power, power

    companion = jnp.concatenate([phi[None], jnp.eye(len(phi) - 1, len(phi))])
    powers = lax.scan(square, companion, length=_BITS)[1]

    def at(steps: Array) -> Array:
        def advance(carry: tuple[Array, Array], power: Array) -> tuple[tuple[Array, Array], None]:
            states, left = carry
            return (jnp.where(left[None] % 2 == 1, power @ states, states), left // 2), None

        states = jnp.broadcast_to(latest[:, None], (len(phi), len(steps)))
        return lax.scan(advance, (states, steps.astype(jnp.int32)), powers)[0][0][0]

    return map_in_chunks(at, jnp.minimum(steps, 2.0**_BITS - 128), _BITS * len(phi))

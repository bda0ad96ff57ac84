"""Processes in one dimension as linear readings of a Markov state (Hartikainen and Särkkä 2010)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from gaussjax.linalg._state_space.entrywise import Entrywise
from gaussjax.special._series import horner


class Dynamics(NamedTuple):
    """Over a gap, the state is multiplied by `transition` and gains the variance `disturbance`."""

    transition: Entrywise
    disturbance: Entrywise
    # Of the state before the gap.
    covariance: Entrywise
    # The process is the sum of the coordinates that have a 1 in this row.
    reading: Entrywise
    # The coordinate that holds an unknown level, if one does.
    level: int | None = None

    def scaled(self, variance: Array) -> "Dynamics":
        return self._replace(
            disturbance=self.disturbance * variance, covariance=self.covariance * variance
        )


def matern_dynamics(order: int, scaled_gap: Array) -> Dynamics:
    """Of variance 1 and nu = order + 1/2: a chain of order + 1 exponential filters of white noise.

    The gap is in units of their common time constant. No term cancels, however short it is.
    """
    size, decay = order + 1, jnp.exp(-scaled_gap)
    u = jnp.minimum(scaled_gap, 1e3)
    moves = [decay * u**k / math.factorial(k) for k in range(size)]
    shares = _gamma_shares(2 * order, 2 * u, decay**2)

    def stationary(i: int, j: int) -> float:
        return math.comb(2 * order - i - j, order - i) * 2 ** (i + j) / math.comb(2 * order, order)

    return Dynamics(
        Entrywise.of(size, size, lambda i, j: moves[j - i] if j >= i else 0),
        Entrywise.of(size, size, lambda i, j: stationary(i, j) * shares[2 * order - i - j]),
        Entrywise.of(size, size, stationary),
        Entrywise([[1] + [0] * order]),
    )


def _gamma_shares(top: int, x: Array, decay: Array) -> list[Array]:
    """The regularised incomplete gamma function P(n + 1, x) for n up to `top`, given exp(-x)."""
    if not top:
        return [-jnp.expm1(-x)]
    terms = [decay * x**k / math.factorial(k) for k in range(top + 1)]
    is_small = x < top / 2
    ratios = [1 / math.perm(top + k, k) for k in range(1, 16 + top)]
    series = terms[-1] * x * horner(ratios, jnp.where(is_small, x, 0))
    shares = [jnp.where(is_small, series, 1 - sum(terms))]
    for term in terms[:0:-1]:
        shares.append(shares[-1] + term)
    return shares[::-1]


def rotation_dynamics(angle: Array) -> Dynamics:
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    unit = Entrywise.identity(2)
    return Dynamics(Entrywise([[cos, -sin], [sin, cos]]), unit * 0, unit, Entrywise([[1, 0]]))


def scalar_dynamics(transition: ArrayLike, disturbance: ArrayLike, variance: ArrayLike) -> Dynamics:
    a, q, p, h = (Entrywise([[part]]) for part in (transition, disturbance, variance, 1))
    return Dynamics(a, q, p, h)


def brownian_dynamics(start: Array | None, gap: Array) -> Dynamics:
    """Zero at time 0. Without `start`, its level is unknown."""
    if start is None:
        return scalar_dynamics(1, gap, 0)._replace(level=0)
    # Before time 0 it is a bridge towards it.
    is_early, end = start < 0, start + gap
    share = jnp.where(is_early, jnp.minimum(end, 0) / jnp.where(is_early, start, 1), 1)
    return scalar_dynamics(share, jnp.where(is_early & (end > 0), end, share * gap), jnp.abs(start))


def added(a: Dynamics, b: Dynamics) -> Dynamics:
    """Independent states, one after the other."""
    return Dynamics(
        a.transition.beside(b.transition),
        a.disturbance.beside(b.disturbance),
        a.covariance.beside(b.covariance),
        Entrywise([a.reading.rows[0] + b.reading.rows[0]]),
        len(a.transition) + b.level if a.level is None and b.level is not None else a.level,
    )


def multiplied(a: Dynamics, b: Dynamics) -> Dynamics:
    """The Kronecker product of two states."""
    kept, after = (own.transition @ own.covariance @ own.transition.T for own in (a, b))
    return Dynamics(
        a.transition.kron(b.transition),
        a.disturbance.kron(after + b.disturbance) + kept.kron(b.disturbance),
        a.covariance.kron(b.covariance),
        a.reading.kron(b.reading),
    )

"""Processes in one dimension as linear readings of a Markov state (Hartikainen and Särkkä 2010).

Matrices have their rows and columns first, and then the shape of the times.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax.linalg._state_space.small import Matrices, congruent, constant
from gaussjax.special._series import horner


class Dynamics(NamedTuple):
    """Over a gap, the state is multiplied by `transition` and gains the variance `disturbance`."""

    transition: Matrices
    disturbance: Matrices
    # Of the state before the gap. It broadcasts against the others.
    covariance: Matrices
    # The process is this combination of the state.
    reading: Float[np.ndarray, " d"]
    # The coordinate that holds an unknown level, if one does.
    level: int | None = None

    def scaled(self, variance: Array) -> "Dynamics":
        return self._replace(
            disturbance=variance * self.disturbance, covariance=variance * self.covariance
        )


def matern_dynamics(order: int, scaled_gap: Array) -> Dynamics:
    """Of variance 1 and nu = order + 1/2: a chain of order + 1 exponential filters of white noise.

    The gap is in units of their common time constant. No term cancels, however short it is.
    """
    size, decay = order + 1, jnp.exp(-scaled_gap)
    u = jnp.minimum(scaled_gap, 1e3)
    moves = [decay * u**k / math.factorial(k) for k in range(size)]
    rows = [[moves[j - i] if j >= i else 0 * u for j in range(size)] for i in range(size)]
    depth = np.arange(order, -1, -1)
    weight = np.array([[math.comb(a + b, a) / 2 ** (a + b) for b in depth] for a in depth])
    weight /= weight[0, 0]
    shares = _gamma_shares(2 * order, 2 * u, decay**2)
    gained = [[shares[a + b] for b in depth] for a in depth]
    transition = _matrices(rows)
    covariance = constant(weight, transition)
    return Dynamics(transition, covariance * _matrices(gained), covariance, np.eye(size)[0])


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
    transition = _matrices([[cos, -sin], [sin, cos]])
    unit = constant(np.eye(2), transition)
    return Dynamics(transition, jnp.zeros_like(transition), unit, np.array([1.0, 0.0]))


def scalar_dynamics(transition: Array, disturbance: Array, variance: Array) -> Dynamics:
    return Dynamics(*(part[None, None] for part in (transition, disturbance, variance)), np.ones(1))


def brownian_dynamics(start: Array | None, gap: Array) -> Dynamics:
    """Zero at time 0. Without `start`, its level is unknown."""
    if start is None:
        return scalar_dynamics(jnp.ones_like(gap), gap, 0 * gap)._replace(level=0)
    # Before time 0 it is a bridge towards it.
    is_early, end = start < 0, start + gap
    share = jnp.where(is_early, jnp.minimum(end, 0) / jnp.where(is_early, start, 1), 1)
    return scalar_dynamics(share, jnp.where(is_early & (end > 0), end, share * gap), jnp.abs(start))


def added(parts: Sequence[Dynamics]) -> Dynamics:
    """Independent states, one after another."""
    ends = np.cumsum([0, *(len(part.reading) for part in parts)]).tolist()

    def diagonal(blocks: Sequence[Matrices]) -> Matrices:
        batch = [(0, 0)] * (blocks[0].ndim - 2)
        spans = zip(blocks, ends, ends[1:], strict=False)
        padded = (jnp.pad(own, [(a, ends[-1] - b)] * 2 + batch) for own, a, b in spans)
        return functools.reduce(jnp.add, padded)

    levels = (at + p.level for at, p in zip(ends, parts, strict=False) if p.level is not None)
    matrices = (diagonal([part[k] for part in parts]) for k in range(3))  # type: ignore[misc]
    return Dynamics(*matrices, np.concatenate([p.reading for p in parts]), next(levels, None))  # type: ignore[call-arg,arg-type]


def multiplied(a: Dynamics, b: Dynamics) -> Dynamics:
    """The Kronecker product of two states."""
    kept, after = (congruent(own.transition, own.covariance) for own in (a, b))
    gained = _kronecker(a.disturbance, after + b.disturbance) + _kronecker(kept, b.disturbance)
    transition, covariance = (
        _kronecker(a.transition, b.transition),
        _kronecker(a.covariance, b.covariance),
    )
    return Dynamics(transition, gained, covariance, np.kron(a.reading, b.reading))


def _kronecker(a: Matrices, b: Matrices) -> Matrices:
    product, size = a[:, None, :, None] * b[None, :, None], len(a) * len(b)
    return product.reshape(size, size, *product.shape[4:])


def _matrices(rows: list[list[Array]]) -> Matrices:
    return jnp.stack([jnp.stack(row) for row in rows])

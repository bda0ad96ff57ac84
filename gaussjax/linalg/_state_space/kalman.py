"""The Kalman filter as the factorisation of a covariance, and the smoother as its inverse.

The state moves by x[i] = A[i] x[i-1] + w[i], with Cov w[i] = Q[i], and y[i] = h x[i] + e[i]. The
filter's innovations are independent, so their variances give the determinant. Blocks of steps
compose as in Särkkä and García-Fernández (2021). The smoother is that of Bryson and Frazier, which
inverts no covariance, and so allows exact observations and states without noise.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from gaussjax.linalg._factor import Factor, Rows
from gaussjax.linalg._state_space import small
from gaussjax.linalg._state_space.scans import (
    Blocks,
    before_each_block,
    in_blocks,
    in_sequence,
    linear_recurrence,
)
from gaussjax.linalg._state_space.small import Matrices, congruent, times, transposed


class Chain(NamedTuple):
    """The first step has no past: its A is zero, and its Q is the covariance of the first state."""

    transition: Float[Array, "d d n"]
    disturbance: Float[Array, "d d n"]
    # The row h.
    reading: Float[Array, "1 d 1"]
    # The direction, if any, in which nothing is known of the first state: a diffuse start.
    level: Float[Array, "d 1 1"] | None = None

    def draw(self, normals: Float[Array, "d k n"]) -> Float[Array, "k n"]:
        """h x, given standard normal numbers."""
        transition = in_blocks(self.transition)
        shocks = in_blocks(times(small.square_root(self.disturbance), normals))
        states = jax.vmap(times)(transition, linear_recurrence(transition, shocks)) + shocks
        return times(self.reading, in_sequence(states, normals.shape[-1]))[0]


class _Stretch(NamedTuple):
    """Several steps, given the state before them."""

    # How the last state's filtered mean depends on that state, and its filtered covariance.
    transition: Matrices
    covariance: Matrices
    # What the observations tell of that state.
    information: Matrices

    def then(self, later: "_Stretch") -> "_Stretch":
        size, (transition, covariance, information) = len(self.transition), self
        system = small.identity(covariance) + times(covariance, later.information)
        solved = small.solve(system, jnp.concatenate([transition, covariance], axis=1))
        carried, updated = solved[:, :size], solved[:, size:]
        learnt = times(transposed(transition), times(later.information, carried))
        return _Stretch(
            times(later.transition, carried),
            small.symmetric(congruent(later.transition, updated) + later.covariance),
            small.symmetric(learnt + information),
        )


class _Update(NamedTuple):
    """One step of the filter."""

    # The filtered mean moves by m ← transition m + gain y, and y is predicted by `ahead` m.
    transition: Matrices
    gain: Matrices
    ahead: Matrices
    # Of the innovation. It is zero where nothing is observed, and -1 where it would be infinite.
    precision: Matrices
    covariance: Matrices


def _update(reading: Matrices, covariance: Matrices, step: tuple) -> _Update:
    transition, disturbance, noise, is_seen = step
    predicted = congruent(transition, covariance) + disturbance
    cross = times(reading, predicted)
    variance = times(cross, transposed(reading)) + noise
    terms = sum(
        reading[:, k, None] ** 2 * predicted[k, None, k, None] for k in range(len(predicted))
    )
    is_regular = variance > 8 * jnp.finfo(variance.dtype).eps * terms
    safe = jnp.where(is_regular, variance, 1)
    gain = jnp.where(is_seen & is_regular, transposed(cross) / safe, 0)
    precision = jnp.where(is_seen, jnp.where(is_regular, 1 / safe, -1), 0)
    ahead, covariance = times(reading, transition), small.symmetric(predicted - gain * cross)
    return _Update(transition - gain * ahead, gain, ahead, precision, covariance)


def _filter(reading: Matrices, steps: tuple) -> tuple[_Update, Bool[Array, ""]]:
    def extend(stretch: _Stretch, step: tuple) -> tuple[_Stretch, Array]:
        update = _update(reading, stretch.covariance, step)
        slope = times(update.ahead, stretch.transition)
        information = stretch.information + transposed(slope) * update.precision * slope
        transition = times(update.transition, stretch.transition)
        return _Stretch(transition, update.covariance, information), update.precision >= 0

    def advance(covariance: Matrices, step: tuple) -> tuple[Matrices, _Update]:
        update = _update(reading, covariance, step)
        return update.covariance, update

    zero = jnp.zeros_like(steps[0][0])
    nothing = _Stretch(small.identity(zero), zero, zero)
    totals, is_regular = lax.scan(extend, nothing, steps)
    starts = before_each_block(_Stretch.then, totals, nothing).covariance
    updates = lax.scan(advance, starts, steps)[1]
    return updates, jnp.all(is_regular & (updates.precision >= 0))


class Smoothed(NamedTuple):
    """At each step, for k rows of data."""

    # The mean of the state, given the observations so far.
    filtered: Float[Array, "d k n"]
    innovation: Float[Array, "1 k n"]
    # The gradient in that mean of the later observations' log-density.
    later: Float[Array, "d k n"]


class KalmanFactor(Factor):
    """With a diffuse start, the first observation only fixes the level, and has no density."""

    logdet: Float[Array, ""]
    updates: _Update
    length: int = eqx.field(static=True)

    def __init__(self, chain: Chain, noise: Float[Array, " n"], real: Bool[Array, " n"]):
        transition, disturbance, reading, level = chain
        if level is not None:
            error = small.identity(disturbance[..., :1]) - level * reading
            first = congruent(error, disturbance[..., :1]) + noise[0] * level * transposed(level)
            is_first = jnp.arange(len(noise)) == 0
            disturbance, real = (
                jnp.where(is_first[None, None], first, disturbance),
                real & ~is_first,
            )
        steps = transition, disturbance, noise[None, None], real[None, None]
        updates, self.valid = _filter(reading, tuple(map(in_blocks, steps)))
        if level is not None:
            updates = updates._replace(gain=updates.gain.at[0, ..., :1].set(level))
        self.updates, self.length = updates, len(noise)
        self.logdet = -jnp.log(jnp.where(updates.precision > 0, updates.precision, 1)).sum()

    @property
    def size(self) -> int:
        return self.length

    def _innovations(self, rows: Rows) -> tuple[Blocks, Blocks]:
        """And the filtered means before them."""
        updates, values = self.updates, in_blocks(rows[None])
        means = linear_recurrence(updates.transition, updates.gain * values)
        return values - jax.vmap(times)(updates.ahead, means), means

    def _later(self, innovations: Blocks) -> Blocks:
        updates = self.updates
        slopes = jax.vmap(transposed)(updates.ahead) * updates.precision * innovations
        return linear_recurrence(updates.transition, slopes, adjoint=True)

    def whiten(self, rows: Rows) -> Rows:
        precision = self.updates.precision
        scale = jnp.where(precision > 0, jnp.sqrt(jnp.where(precision > 0, precision, 1)), 0)
        return in_sequence(scale * self._innovations(rows)[0], self.size)[0]

    def gram(self, rows: Rows) -> Float[Array, "k k"]:
        innovations = jnp.moveaxis(self._innovations(rows)[0][:, 0], 1, 0).reshape(len(rows), -1)
        return (innovations * self.updates.precision.reshape(1, -1)) @ innovations.T

    def quadratic(self, rows: Rows) -> Float[Array, " k"]:
        return jnp.sum(self.updates.precision * self._innovations(rows)[0] ** 2, axis=(0, 1, 3))

    def solve(self, rows: Rows) -> Rows:
        innovations = self._innovations(rows)[0]
        moved = jax.vmap(times)(jax.vmap(transposed)(self.updates.gain), self._later(innovations))
        return in_sequence(self.updates.precision * innovations - moved, self.size)[0]

    def smoothed_means(self, rows: Rows) -> Smoothed:
        innovations, means = self._innovations(rows)
        means = jax.vmap(times)(self.updates.transition, means) + self.updates.gain * in_blocks(
            rows[None]
        )
        parts = means, innovations, self._later(innovations)
        return Smoothed(*(in_sequence(part, self.size) for part in parts))

    def later_information(self) -> Float[Array, "d d n"]:
        """The covariance of `Smoothed.later`."""
        transition, _, ahead, precision, _ = self.updates
        information = jax.vmap(transposed)(ahead) * precision * ahead
        later = linear_recurrence(transition, information, congruent, adjoint=True)
        return in_sequence(later, self.size)

"""The Kalman filter as the factorisation of a covariance, and the smoother as its inverse.

The smoother is that of Bryson and Frazier. It inverts no covariance, and so allows exact
observations and states without noise.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gaussjax.linalg._factor import Factor, Rows
from gaussjax.linalg._state_space import small
from gaussjax.linalg._state_space.entrywise import Entrywise
from gaussjax.linalg._state_space.filter import Chain, Step, Update, log_variance, run_filter
from gaussjax.linalg._state_space.scans import Blocks, in_blocks, in_sequence, linear_recurrence
from gaussjax.linalg._state_space.small import Matrices, congruent, times, transposed


def draw(chain: Chain, normals: Float[Array, "d k n"]) -> Float[Array, "k n"]:
    """h x, given standard normal numbers."""

    def matrices(own: Any) -> tuple[Matrices, ...]:
        step = chain.at(own)
        transition, disturbance, reading = (_stacked(part, step) for part in step[:3])
        return transition, small.square_root(disturbance), reading

    transition, root, reading = jax.vmap(matrices)(chain.steps)
    shocks = jax.vmap(times)(root, in_blocks(normals))
    states = jax.vmap(times)(transition, linear_recurrence(transition, shocks)) + shocks
    return in_sequence(jax.vmap(times)(reading, states), normals.shape[-1])[0]


def _stacked(matrix: Entrywise, step: Step) -> Matrices:
    return matrix.stacked(step.noise)[:, :, 0]


class _Updates(NamedTuple):
    """The filtered mean moves by m ← transition m + gain y, and y is predicted by `ahead` m."""

    transition: Blocks
    gain: Blocks
    ahead: Blocks
    precision: Blocks
    covariance: Blocks


def _collect(step: Step, update: Update, _: Array) -> tuple[Array, tuple]:
    gain, precision, covariance = update
    ahead = step.reading @ step.transition
    parts = (
        step.transition - gain @ ahead,
        gain,
        ahead,
        Entrywise([[precision]]),
        covariance.symmetric(),
    )
    return log_variance(update), tuple(_stacked(part, step) for part in parts)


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
    updates: _Updates
    length: int = eqx.field(static=True)

    def __init__(self, chain: Chain, length: int):
        logdet, updates = run_filter(chain, jnp.zeros((0, length)), _collect)
        self.valid, self.length = jnp.isfinite(logdet), length
        self.logdet, self.updates = logdet, _Updates(*updates)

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

"""The Kalman filter, as a parallel scan (Särkkä and García-Fernández 2021).

The state moves by x[i] = A[i] x[i-1] + w[i], with Cov w[i] = Q[i], and y[i] = h x[i] + e[i]. The
filter's innovations are independent, so their variances give the determinant. The matrices of each
step are made inside the loops, so that a likelihood stores nothing.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from gaussjax._core.module import Module
from gaussjax.linalg._state_space import small
from gaussjax.linalg._state_space.entrywise import Entrywise
from gaussjax.linalg._state_space.scans import before_each_block, in_blocks
from gaussjax.linalg._state_space.small import Matrices, congruent, times, transposed


class Step(NamedTuple):
    """Of each block. The very first has an A of zero, and the covariance of the state as its Q."""

    transition: Entrywise
    disturbance: Entrywise
    reading: Entrywise
    # The variance of e.
    noise: Float[Array, "1 blocks"]
    is_seen: Bool[Array, "1 blocks"]
    # At a diffuse start, the direction in which nothing is known of the state. Zero elsewhere.
    level: Entrywise | None


class Chain(Module):
    """A linear Gaussian state-space model."""

    # What describes each step, in arrays of shape (steps, 1, blocks).
    steps: eqx.AbstractVar[PyTree]

    @abc.abstractmethod
    def at(self, own: PyTree) -> Step:
        """Given one row of `steps`."""


class Stored(Chain):
    """With every step made beforehand. In the loops, XLA makes a step again for each use of it."""

    steps: Step
    # The entries that are plain numbers.
    constants: Step

    def __init__(self, chain: Chain):
        self.steps, self.constants = eqx.partition(chain.at(chain.steps), _varies)

    def at(self, own: Step) -> Step:
        return eqx.combine(own, self.constants)


def _varies(entry: Any) -> bool:
    return jnp.ndim(entry) == 3


class Update(NamedTuple):
    gain: Entrywise
    # Of the innovation. It is zero where that has no density, and NaN where it has no variance.
    precision: Float[Array, "1 blocks"]
    # Of the filtered state.
    covariance: Entrywise


def _update(step: Step, covariance: Entrywise) -> Update:
    transition, disturbance, reading, noise, is_seen, level = step
    predicted = (transition @ covariance.symmetric() @ transition.T + disturbance).symmetric()
    cross = reading @ predicted
    variance = (cross @ reading.T).item + noise
    terms = sum(predicted.rows[k][k] for k, weight in enumerate(reading.rows[0]) if weight)
    is_regular = variance > 8 * jnp.finfo(variance.dtype).eps * terms
    if level is not None:
        is_seen &= (reading @ level).item == 0
    # An exact reading then has a gain of exactly 1, and leaves exactly no variance.
    divisor = jnp.where(is_seen, jnp.where(is_regular, variance, jnp.nan), jnp.inf)
    gain = cross.T.map(lambda entry: entry / divisor)
    covariance = predicted - gain @ cross
    if level is not None:
        # The first observation fixes the level, and says nothing of the rest of the state.
        covariance += (level * variance - cross.T) @ level.T - level @ cross
        gain += level
    return Update(gain, 1 / divisor, covariance.upper().filled(variance))


def _moved(step: Step, update: Update, mean: Entrywise, values: Entrywise) -> tuple[Entrywise, ...]:
    """The next filtered mean, and the innovation."""
    predicted = step.transition @ mean
    innovation = values - step.reading @ predicted
    return predicted + update.gain @ innovation, innovation


class _Stretch(NamedTuple):
    """Several steps, given the state before them. Further columns belong to rows of data."""

    # The last state's filtered mean, as a linear function of that state, and its covariance.
    mean: Matrices
    covariance: Matrices
    # Minus the gradient in that state of the observations' log-density, as such a function.
    information: Matrices

    def then(self, later: "_Stretch") -> "_Stretch":
        size, (mean, covariance, information) = len(self.mean), self
        (transition, shift), (curvature, slope) = (_parts(own) for own in later[::2])
        system = small.identity(covariance) + times(covariance, curvature)
        sides = jnp.concatenate([covariance, mean - times(covariance, slope)], axis=1)
        updated, carried = jnp.split(small.solve(system, sides), [size], axis=1)
        learnt = times(transposed(mean[:, :size]), times(curvature, carried) + slope)
        covariance = small.symmetric(congruent(transition, updated) + later.covariance)
        return _Stretch(times(transition, carried) + shift, covariance, learnt + information)


def _parts(function: Matrices) -> tuple[Matrices, Matrices]:
    """The square matrix, and the whole with zeros in its place."""
    return function[:, : len(function)], function.at[:, : len(function)].set(0)


def _starts(chain: Chain, values: Float[Array, "steps k blocks"]) -> tuple[Entrywise, Entrywise]:
    """The filtered mean and covariance before each block."""
    size = len(jax.eval_shape(chain.at, jax.tree.map(lambda leaf: leaf[0], chain.steps)).transition)

    def extend(state: tuple, own: tuple) -> tuple[tuple, None]:
        (carried, mean, covariance, curvature, slope), step = state, chain.at(own[0])
        update = _update(step, covariance)
        carried, change = _moved(step, update, carried, Entrywise([[0] * size]))
        mean, innovation = _moved(step, update, mean, Entrywise([[own[1]]]))
        weighted = change.T * update.precision
        curvature = (curvature.symmetric() + weighted @ change).upper()
        state = (
            carried.filled(one),
            mean,
            update.covariance,
            curvature,
            slope + weighted @ innovation,
        )
        return state, None

    one, unit = jnp.ones((1, values.shape[2]), values.dtype), Entrywise.identity(size)
    square, column = (unit * 0).upper().filled(one), Entrywise([[0]] * size).filled(values[0])
    start = unit.filled(one), column, square, square, column
    totals = lax.scan(jax.checkpoint(extend, prevent_cse=False), start, (chain.steps, values))[0]

    def stretch(state: tuple) -> _Stretch:
        carried, mean, covariance, curvature, slope = state
        squares = carried, covariance.symmetric(), curvature.symmetric()
        a, c, j = (own.stacked(one)[:, :, 0] for own in squares)
        b, g = (own.stacked(values[0])[:, 0] for own in (mean, slope))
        return _Stretch(jnp.concatenate([a, b], axis=1), c, jnp.concatenate([j, g], axis=1))

    before = before_each_block(_Stretch.then, stretch(totals), stretch(start))
    covariance = Entrywise.of(size, size, lambda i, j: before.covariance[i, j, None])
    return Entrywise.of(size, 1, lambda i, _: before.mean[i, size:]), covariance.upper()


def run_filter(
    chain: Chain,
    rows: Float[Array, "k n"],
    collect: Callable[[Step, Update, Array], tuple[Any, Any]],
) -> tuple[Any, Any]:
    """`collect` takes each step's innovations too, and returns what to sum and what to keep."""
    steps = chain.steps, in_blocks(jnp.asarray(rows))

    def advance(state: tuple, own: tuple) -> tuple[tuple, Any]:
        (mean, covariance, total), step = state, chain.at(own[0])
        update = _update(step, covariance)
        mean, innovation = _moved(step, update, mean, Entrywise([[own[1]]]))
        terms, kept = collect(step, update, innovation.item)
        total = terms if total is None else jax.tree.map(jnp.add, total, terms)
        return (mean, update.covariance, total), kept

    start, first = _starts(chain, steps[1]), jax.tree.map(lambda leaf: leaf[0], steps)
    sums = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, (*start, None), first)[0][2])
    state, kept = lax.scan(jax.checkpoint(advance, prevent_cse=False), (*start, sums), steps)
    return jax.tree.map(lambda leaf: leaf.sum(axis=-1), state[2]), kept


def log_variance(update: Update) -> Float[Array, " blocks"]:
    """NaN where the covariance is singular."""
    return -jnp.log(jnp.where(update.precision == 0, 1, update.precision))[0]


def likelihood_terms(
    chain: Chain, rows: Float[Array, "k n"], *, diagonal: bool
) -> tuple[Float[Array, ""], Float[Array, "k *k_again"], Bool[Array, ""]]:
    """log det Σ, rows Σ⁻¹ rows' or its diagonal, and whether Σ is positive definite."""

    def collect(_: Step, update: Update, innovations: Array) -> tuple[tuple, None]:
        weighted = update.precision * innovations
        products = weighted * innovations if diagonal else weighted[:, None] * innovations[None]
        return (log_variance(update), products), None

    logdet, gram = run_filter(chain, rows, collect)[0]
    return logdet, gram, jnp.isfinite(logdet)

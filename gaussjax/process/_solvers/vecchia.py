"""Vecchia's approximation: each point is conditioned on a few earlier points near it.

See Vecchia (1988), and Guinness (2018) for the effect of the order.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled
from gaussjax._model.likelihood import Scores
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.linalg._factor import Factor, Masked
from gaussjax.linalg._fft.embedding import clipped_sqrt
from gaussjax.process._covariance import Family, Sites
from gaussjax.process._neighbours import axis_units, coarse_to_fine, earlier_neighbours, nearest
from gaussjax.process._solvers.base import Draws, Plan, Sampler, Solver, Task
from gaussjax.process._solvers.neighbourhoods import local_regressions, summed_scores

# Up to this size, compiling the scores takes longer than all the evaluations of a fit.
_SMALL = 2**19


def with_own_component(neighbours: Int[np.ndarray, "t m"], sites: Sites) -> Int[np.ndarray, "t m"]:
    """For the last t sites: the furthest gives way to one of their own component, if none is."""
    if (component := sites.component) is None:
        return neighbours
    neighbours, first = neighbours.copy(), len(component) - len(neighbours)
    is_own = (component[neighbours] == component[first:, None]) & (neighbours >= 0)
    lacking = first + np.flatnonzero(~is_own.any(axis=1) & (neighbours[:, -1] >= 0))
    for own in np.unique(component[lacking]):
        # New targets are kriged from observations, and observations from earlier ones.
        members, those = np.flatnonzero(component == own), lacking[component[lacking] == own]
        if first:
            found = nearest(sites.x[members[members < first]], sites.x[those], 1)[:, 0]
        else:
            found = earlier_neighbours(sites.x[members], 1)[np.searchsorted(members, those), 0]
        neighbours[those[found >= 0] - first, -1] = members[found[found >= 0]]
    return neighbours


@compiled
def simulate_in_turn(
    known: Float[Array, "n k"],
    neighbours: Int[Array, "t m"],
    weights: Float[Array, "t m"],
    variances: Float[Array, " t"],
    noise: Float[Array, "t k"],
) -> Float[Array, "t k"]:
    """Draw t more points one by one, each given its neighbours among all that came before."""
    first = len(known)

    def draw(k: Array, values: Array) -> Array:
        return values.at[first + k].add(weights[k] @ values[neighbours[k]])

    start = jnp.concatenate([known, clipped_sqrt(variances)[:, None] * noise])
    return lax.fori_loop(0, len(noise), draw, start)[first:]


class VecchiaFactor(Factor):
    """B' B, where B takes the standardised error of predicting each point from its neighbours."""

    logdet: Float[Array, ""]
    neighbours: Int[AnyArray, "n m"]
    weights: Float[Array, "t m"]
    variances: Float[Array, " t"]

    def __init__(self, neighbours: AnyArray, weights: AnyArray, variances: AnyArray):
        self.neighbours, self.valid = neighbours, jnp.all(variances > 0)
        self.weights = jnp.where(self.valid, weights, 0)
        self.variances = jnp.where(self.valid, variances, 1)
        self.logdet = jnp.log(self.variances).sum()

    @property
    def size(self) -> int:
        return len(self.neighbours)

    def whiten(self, rows: Float[Array, "k n"]) -> Float[Array, "k t"]:
        # The first point of an intrinsic process has no error, since its level is unknown.
        skipped = self.size - len(self.variances)
        predicted = jnp.sum(self.weights[None] * rows[:, self.neighbours[skipped:]], axis=-1)
        return (rows[:, skipped:] - predicted) / jnp.sqrt(self.variances)[None]

    def solve(self, rows: Array) -> Array:
        return jax.linear_transpose(self.whiten, rows)(self.whiten(rows))[0]

    def gram(self, rows: Array) -> Array:
        white = self.whiten(rows)
        return white @ white.T


class Vecchia(Solver):
    names = ("vecchia",)
    whitens = takes_errors = by_differences = True

    sites: Sites
    # None if it only serves predictions, which have neighbours of their own.
    neighbours: Any
    count: int = eqx.field(static=True)
    # If it is padded, which points are not padding.
    real: Bool[AnyArray, " n"] | None = None

    @classmethod
    def of(cls, task: Task, neighbours: int) -> tuple["Vecchia", np.ndarray]:
        """The solver, and its order among the task's entries."""
        sites = task.sites(task.entries)
        order = _spread_out(sites, task.kernel, task.entries // task.stride)
        sites, count = sites.take(order), max(min(neighbours, len(order) - 1), 1)
        # Only without noise is it worth a factorisation to learn that the covariance is singular.
        if task.for_prediction and task.noisy:
            return cls(sites, None, count), order
        return cls(sites, _earlier(sites, task.kernel, count), count), order

    @classmethod
    def plan(cls, task: Task) -> Plan | None:
        # An approximation is never chosen unasked.
        return task.plan(*cls.of(task, task.neighbours)) if task.name in cls.names else None

    @classmethod
    def draw(cls, task: Task, key: PRNGKeyArray, count: int, sample: Sampler) -> Draws | None:
        if task.name not in cls.names:
            return None
        return task.from_distinct(functools.partial(_draw_in_turn, task, key, count))

    def in_given_order(self, plan: Plan) -> Plan:
        """With the points as they were given, and not from coarse to fine."""
        order = np.argsort(plan.entries)
        order = order[_firsts_in_front(self.sites.take(order), plan.kernel)]
        sites = self.sites.take(order)
        solver = Vecchia(sites, _earlier(sites, plan.kernel, self.count), self.count)
        return dataclasses.replace(plan, solver=solver, order=plan.entries[order])

    @property
    def name(self) -> str:
        return f"Vecchia's approximation ({self.count} neighbours)"

    @property
    def matrix_size(self) -> int:
        return self.sites.x.shape[-2] * self.count**2

    @property
    def most_by_values(self) -> int:
        return 3 if self.matrix_size <= _SMALL else 0

    @property
    def scored_from(self) -> float:
        return self.most_by_values + 1

    def padded(self, size: int) -> tuple[Solver, int]:
        if self.neighbours is None:
            return self, size
        index = np.arange(size + -size % max(2 ** (size.bit_length() - 5), 256))
        last = np.minimum(index, size - 1)
        longer = Vecchia(self.sites.take(last), self.neighbours[last], self.count, index < size)
        return longer, len(index)

    @compiled
    def factorise(self, kernel: Kernel, noise: Array | None) -> Factor:
        factor = self._factor(kernel, noise)
        return factor if self.real is None else Masked(factor, self.real)

    def scores(self, family: Family, at: Float[Array, " s"], rows: Float[Array, "r n"]) -> Scores:
        n, skipped = len(self.neighbours), _skipped(family(at)[0])
        members = jnp.concatenate(
            [self.neighbours, jnp.arange(n, dtype=jnp.int32)[:, None]], axis=1
        )
        real = jnp.ones(n, bool) if self.real is None else jnp.asarray(self.real)
        return summed_scores(family, at, self.sites, members[skipped:], real[skipped:], rows)

    def _factor(self, kernel: Kernel, noise: Array | None) -> VecchiaFactor:
        n, skipped = len(self.neighbours), _skipped(kernel)
        given = self.sites.noise_variance(noise), jnp.arange(skipped, n), self.neighbours[skipped:]
        weights, variances = local_regressions(kernel, self.sites, *given)
        if self.real is not None:
            real = self.real[skipped:]
            weights, variances = jnp.where(real[:, None], weights, 0), jnp.where(real, variances, 1)
        return VecchiaFactor(self.neighbours, weights, variances)

    def whiten(self, kernel: Kernel, noise: Array | None, row: Array) -> Array:
        factor = self._factor(kernel, noise)
        return jnp.where(factor.valid, factor.whiten(row[None])[0], jnp.nan)


def _skipped(kernel: Kernel) -> int:
    """The first value of each component of an intrinsic process only fixes its level."""
    return (kernel._kind is Kind.INTRINSIC) * (kernel._components or 1)


def _firsts_in_front(sites: Sites, kernel: Kernel) -> Int[np.ndarray, " n"]:
    is_later = np.ones(len(sites.x), bool)
    if sites.component is not None and _skipped(kernel):
        is_later[np.unique(sites.component, return_index=True)[1]] = False
    return np.argsort(is_later, kind="stable")


def _spread_out(sites: Sites, kernel: Kernel, point: np.ndarray) -> Int[np.ndarray, " n"]:
    """From coarse to fine, with the components of one point together."""
    _, first, which = np.unique(point, return_index=True, return_inverse=True)
    rank = np.argsort(coarse_to_fine(sites.x[first] / axis_units(sites.x, kernel)))
    order = np.argsort(rank[which], kind="stable")
    return order[_firsts_in_front(sites._replace(errors=None).take(order), kernel)]


def _earlier(sites: Sites, kernel: Kernel, count: int) -> Int[np.ndarray, "n count"]:
    scaled = sites._replace(x=sites.x / axis_units(sites.x, kernel))
    return with_own_component(earlier_neighbours(scaled.x, count), scaled)


def _draw_in_turn(task: Task, key: PRNGKeyArray, count: int, points: np.ndarray) -> Draws:
    size, apply = colouring(task, points)
    return apply(jax.random.normal(key, (size, count)))


def colouring(task: Task, points: np.ndarray) -> tuple[int, Callable[[Array], Draws]]:
    """How many standard normal numbers give a draw at distinct points, and how: one a column."""
    kernel, p = task.kernel, task.stride
    units = axis_units(points, kernel)
    order = coarse_to_fine(points / units)
    # An intrinsic process without a stationary part is drawn outward from its zero at the origin.
    known = p * all(part._kind is Kind.INTRINSIC for part in kernel._summands())
    drawn = order[np.any(points[order] != 0, axis=1)] if known else order
    sites = Sites.of_all(np.pad(points[drawn], ((known // p, 0), (0, 0))), kernel._components)
    scaled, n = sites._replace(x=sites.x / units), len(sites.x)
    earlier = with_own_component(earlier_neighbours(scaled.x, task.neighbours), scaled)[known:]
    given = kernel, sites, np.zeros(n), np.arange(known, n), earlier
    entries = (p * drawn[:, None] + np.arange(p)).ravel()

    def apply(white: Array) -> Draws:
        weights, variances = local_regressions(*given, with_level=not known, for_draws=True)
        count = (noise := white.reshape(n - known, -1) if white.ndim == 1 else white).shape[1]
        values = simulate_in_turn(jnp.zeros((known, count)), earlier, weights, variances, noise)
        return jnp.zeros((count, len(points) * p)).at[:, entries].set(values.T)

    return n - known, apply

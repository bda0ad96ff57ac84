"""Vecchia's approximation: each point is conditioned on a few earlier points near it.

See Vecchia (1988), and Guinness (2018) for the effect of the order.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from gaussjax._core.chunks import map_in_blocks, map_in_chunks
from gaussjax._core.eager import array_module, is_eager, local
from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.linalg._dense import is_rounding
from gaussjax.linalg._factor import Factor, Masked
from gaussjax.linalg._fft.embedding import clipped_sqrt
from gaussjax.process._covariance import Sites
from gaussjax.process._neighbours import axis_units, coarse_to_fine, earlier_neighbours
from gaussjax.process._solvers.base import Draws, Plan, Sampler, Solver, Task

_TARGETS_AT_ONCE = 256


def local_regressions(
    kernel: Kernel,
    points: Float[AnyArray, "n d"],
    variances: Float[AnyArray, " n"],
    targets: Int[AnyArray, " t"],
    neighbours: Int[AnyArray, "t m"],
    *,
    with_level: bool = False,
    for_draws: bool = False,
) -> tuple[Float[AnyArray, "t m"], Float[AnyArray, " t"]]:
    """The kriging weights of each target on its neighbours, and the variance that is left.

    Neighbours come nearest first, padded with -1. `variances` is the noise at each point. The level
    of an intrinsic process counts as unknown, but `with_level` it is distributed as in a draw.
    Neighbours that were drawn have no noise, so `for_draws` their covariance may be singular.
    """
    xp, points, variances = array_module(), local(points), local(variances)
    members = xp.concatenate([neighbours, targets[:, None]], axis=1)
    if not is_eager():
        points, variances = jnp.asarray(points), jnp.asarray(variances)

    def regress(members: Int[AnyArray, "k members"]) -> tuple[Array, Array]:
        near = points[members], variances[members], members >= 0
        return _regress(kernel, *near, with_level=with_level, for_draws=for_draws)

    if is_eager():
        return map_in_blocks(regress, members, _TARGETS_AT_ONCE)
    return map_in_chunks(regress, members, 8 * members.shape[1] ** 2)


@compiled
def _regress(
    kernel: Kernel,
    x: Float[Array, "k members d"],
    noise: Float[Array, "k members"],
    present: Bool[Array, "k members"],
    *,
    with_level: bool,
    for_draws: bool,
) -> tuple[Array, Array]:
    """The last member of each set, on the others."""
    m, has_neighbour = x.shape[1] - 1, present[:, 0]
    joint = noise[..., None] * jnp.eye(m + 1)[None]
    if kernel._kind is Kind.INTRINSIC:
        # Work with increments from the nearest neighbour. Its own place is left for the level.
        joint += noise[:, :1, None] + _of_increments(kernel, x)
        if with_level:
            joint = _with_level(kernel, x, has_neighbour, joint)
        present = present.at[:, 0].set(has_neighbour & with_level)
    else:
        joint += kernel._between(x[:, :, None], x[:, None])
    if for_draws:
        variance = jnp.diagonal(joint, axis1=1, axis2=2).at[:, m].set(0)
        present = (present & (variance != 0)).at[:, m].set(True)
        # Rounding would leave it with eigenvalues just below zero.
        rounding = 4 * m * jnp.finfo(joint.dtype).eps * variance
        joint += rounding[..., None] * jnp.eye(m + 1)[None]
    joint = jnp.where(present[:, :, None] & present[:, None], joint, jnp.eye(m + 1))
    weights = _solve_each(joint[:, :m, :m], joint[:, m, :m])
    left = joint[:, m, m] - jnp.sum(weights * joint[:, m, :m], axis=1)
    if kernel._kind is Kind.INTRINSIC:
        rest = jnp.where(has_neighbour, 1 - weights[:, 1:].sum(axis=1), 0)
        weights = weights.at[:, 0].add(rest)
    # What is left at rounding level belongs to a point that its neighbours determine.
    return weights, jnp.where(is_rounding(left, joint[:, m, m]), 0, left)


def _of_increments(kernel: Kernel, x: Float[Array, "k m d"]) -> Float[Array, "k m m"]:
    """The covariance of X(x) - X(x[0]). With a stationary part, that is not the kernel's own."""
    at_lag = kernel._at_lag(x[:, None] - x[:, :, None])
    return at_lag - at_lag[:, :, :1] - at_lag[:, :1] + at_lag[:, :1, :1]


def _with_level(kernel: Kernel, x: Array, has_neighbour: Array, joint: Array) -> Array:
    """Puts X(x[0]) before the increments. A target without neighbours is a level itself."""
    first = jnp.where(has_neighbour[:, None, None], x[:, :1], x[:, -1:])
    with_first = kernel._between(first, x.at[:, :1].set(first))
    edge = with_first.at[:, 1:].add(-with_first[:, :1])
    alone = jnp.where(has_neighbour, joint[:, -1, -1], edge[:, 0])
    return joint.at[:, 0].set(edge).at[:, :, 0].set(edge).at[:, -1, -1].set(alone)


def _solve_each(matrices: Float[Array, "k m m"], vectors: Float[Array, "k m"]) -> Array:
    # Independent batched LAPACK calls can deadlock on few cores. With the inverse factor in hand,
    # derivatives of any order need products alone.
    lower = jnp.linalg.cholesky(lax.stop_gradient(matrices))
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    inverse = solve_triangular(lower, identity, lower=True)

    def apply(matrices: Array, vectors: Array) -> Array:
        return jnp.sum(matrices * vectors[:, None], axis=2)

    def divide(_: Callable, right: Array) -> Array:
        return jnp.sum(inverse * apply(inverse, right)[..., None], axis=1)

    return lax.custom_linear_solve(lambda x: apply(matrices, x), vectors, divide, symmetric=True)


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
    whitens = True

    points: Float[AnyArray, "n d"]
    neighbours: Int[AnyArray, "n m"]
    # If it is padded, which points are not padding.
    real: Bool[AnyArray, " n"] | None = None

    @classmethod
    def of(cls, task: Task, neighbours: int) -> tuple["Vecchia", np.ndarray]:
        """The solver, and its order among the task's entries."""
        if task.kernel._components is not None:
            raise ValueError('solver="vecchia" takes kernels of one component only.')
        points = np.asarray(Sites.of(task.x, task.kernel, task.entries).x)
        scaled = points / axis_units(points, task.kernel)
        order = coarse_to_fine(scaled)
        count = max(min(neighbours, len(points) - 1), 1)
        return cls(points[order], earlier_neighbours(scaled[order], count)), order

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
        points, count = np.asarray(self.points)[np.argsort(plan.entries)], self.neighbours.shape[1]
        earlier = earlier_neighbours(points / axis_units(points, plan.kernel), count)
        return Plan(Vecchia(points, earlier), plan.kernel, plan.x, np.sort(plan.entries))

    @property
    def name(self) -> str:
        return f"Vecchia's approximation ({self.neighbours.shape[1]} neighbours)"

    @property
    def matrix_size(self) -> int:
        return self.neighbours.size * self.neighbours.shape[1]

    @property
    def most_by_values(self) -> int:
        return 4

    def padded(self, size: int) -> tuple[Solver, int]:
        index = np.arange(size + -size % max(2 ** (size.bit_length() - 5), 256))
        last = np.minimum(index, size - 1)
        return Vecchia(self.points[last], self.neighbours[last], index < size), len(index)

    @compiled
    def factorise(self, kernel: Kernel, noise: Array | None) -> Factor:
        factor = self._factor(kernel, noise)
        return factor if self.real is None else Masked(factor, self.real)

    def _factor(self, kernel: Kernel, noise: Array | None) -> VecchiaFactor:
        n, skipped = len(self.points), int(kernel._kind is Kind.INTRINSIC)
        noises = jnp.full(n, 0.0 if noise is None else noise**2)
        targets, earlier = jnp.arange(skipped, n), self.neighbours[skipped:]
        weights, variances = local_regressions(kernel, self.points, noises, targets, earlier)
        if self.real is not None:
            real = self.real[skipped:]
            weights, variances = jnp.where(real[:, None], weights, 0), jnp.where(real, variances, 1)
        return VecchiaFactor(self.neighbours, weights, variances)

    def whiten(self, kernel: Kernel, noise: Array | None, row: Array) -> Array:
        factor = self._factor(kernel, noise)
        return jnp.where(factor.valid, factor.whiten(row[None])[0], jnp.nan)


def _draw_in_turn(task: Task, key: PRNGKeyArray, count: int, points: np.ndarray) -> Draws:
    kernel = task.kernel
    scaled = points / axis_units(points, kernel)
    order = coarse_to_fine(scaled)
    # An intrinsic process without a stationary part is drawn outward from its zero at the origin.
    known = int(all(part._kind is Kind.INTRINSIC for part in kernel._summands()))
    drawn = order[np.any(points[order] != 0, axis=1)] if known else order
    ordered, scaled = (np.pad(array[drawn], ((known, 0), (0, 0))) for array in (points, scaled))
    earlier = earlier_neighbours(scaled, task.neighbours, first=known)
    given = kernel, ordered, np.zeros(len(ordered)), np.arange(known, len(ordered)), earlier
    weights, variances = local_regressions(*given, with_level=not known, for_draws=True)
    noise = jax.random.normal(key, (len(drawn), count))
    values = simulate_in_turn(jnp.zeros((known, count)), earlier, weights, variances, noise)
    return jnp.zeros((count, len(points))).at[:, drawn].set(values.T)

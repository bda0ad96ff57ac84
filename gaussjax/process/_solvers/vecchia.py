"""Vecchia's approximation: each point is conditioned on a few earlier points near it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from gaussjax._core.chunks import map_in_chunks
from gaussjax._core.module import compiled
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.linalg._dense import is_rounding
from gaussjax.linalg._fft.embedding import clipped_sqrt
from gaussjax.linalg._precision import Precision
from gaussjax.process._solvers.exact import Solver


@compiled
def local_regressions(
    kernel: Kernel,
    points: Float[Array, "n d"],
    variances: Float[Array, " n"],
    targets: Int[Array, " t"],
    neighbours: Int[Array, "t m"],
    *,
    with_level: bool = False,
    for_draws: bool = False,
) -> tuple[Float[Array, "t m"], Float[Array, " t"]]:
    """The kriging weights of each target on its neighbours, and the variance that is left.

    Neighbours come nearest first, padded with -1. `variances` is the noise at each point. The level
    of a path counts as unknown, but `with_level` it has the kernel's own law, as in a draw.
    Neighbours that were drawn have no noise, so `for_draws` their covariance may be singular.
    """
    m = neighbours.shape[1]

    def regress(members: Int[Array, "k m+1"]) -> tuple[Array, Array]:
        x, present = points[members], members >= 0
        noise = variances[members]
        joint = noise[..., None] * jnp.eye(m + 1)[None]
        if kernel._kind is Kind.INTRINSIC:
            # Work with increments from the nearest neighbour. Its own place is left for the level.
            joint += noise[:, :1, None] + _of_increments(kernel, x)
            if with_level:
                joint = _with_level(kernel, x, present[:, 0], joint)
            present = present.at[:, 0].set(present[:, 0] & with_level)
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
            rest = jnp.where(members[:, 0] >= 0, 1 - weights[:, 1:].sum(axis=1), 0)
            weights = weights.at[:, 0].add(rest)
        # What is left at rounding level belongs to a point that its neighbours determine.
        return weights, jnp.where(is_rounding(left, joint[:, m, m]), 0, left)

    return map_in_chunks(
        regress, jnp.concatenate([neighbours, targets[:, None]], axis=1), 8 * (m + 1) ** 2
    )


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


def _solve_each(
    matrices: Float[Array, "k m m"], vectors: Float[Array, "k m"]
) -> Float[Array, "k m"]:
    # Independent batched LAPACK calls can deadlock on few cores. With the inverse factor in hand,
    # derivatives of any order need products alone.
    lower = jnp.linalg.cholesky(lax.stop_gradient(matrices))
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    inverse = solve_triangular(lower, identity, lower=True)

    def apply(matrices: Array, vectors: Array) -> Array:
        return jnp.sum(matrices * vectors[:, None], axis=2)

    return lax.custom_linear_solve(
        lambda x: apply(matrices, x),
        vectors,
        lambda _, b: jnp.sum(inverse * apply(inverse, b)[..., None], axis=1),
        symmetric=True,
    )


@jax.jit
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


class VecchiaFactor(Precision):
    """B' B, where B takes the standardised error of predicting each point from its neighbours."""

    neighbours: Int[Array, "n m"]
    weights: Float[Array, "t m"]
    variances: Float[Array, " t"]

    def __init__(self, neighbours: Array, weights: Array, variances: Array):
        self.neighbours, self.valid = neighbours, jnp.all(variances > 0)
        self.weights = jnp.where(self.valid, weights, 0)
        self.variances = jnp.where(self.valid, variances, 1)
        self.logdet = jnp.log(self.variances).sum()

    @property
    def size(self) -> int:
        return len(self.neighbours)

    def whiten(self, rows: Float[Array, "k n"]) -> Float[Array, "k t"]:
        # The first point of a path has no error, since its level is unknown.
        skipped = self.size - len(self.variances)
        predicted = jnp.sum(self.weights[None] * rows[:, self.neighbours[skipped:]], axis=-1)
        return (rows[:, skipped:] - predicted) / jnp.sqrt(self.variances)[None]

    def solve(self, rows: Array) -> Array:
        return jax.linear_transpose(self.whiten, rows)(self.whiten(rows))[0]

    def gram(self, rows: Array) -> Array:
        white = self.whiten(rows)
        return white @ white.T


class Vecchia(Solver):
    points: Float[Any, "n d"]
    neighbours: Int[Any, "n m"]

    @property
    def name(self) -> str:
        return f"Vecchia's approximation ({self.neighbours.shape[1]} neighbours)"

    @property
    def matrix_size(self) -> int:
        return self.neighbours.size * self.neighbours.shape[1]

    def precision(self, kernel: Kernel, noise: Array | None) -> VecchiaFactor:
        n, skipped = len(self.points), int(kernel._kind is Kind.INTRINSIC)
        noises = jnp.full(n, 0.0 if noise is None else noise**2)
        targets = jnp.arange(skipped, n)
        weights, variances = local_regressions(
            kernel, self.points, noises, targets, self.neighbours[skipped:]
        )
        return VecchiaFactor(self.neighbours, weights, variances)

    def whiten(self, kernel: Kernel, noise: Array | None, row: Array) -> Array:
        factor = self.precision(kernel, noise)
        return jnp.where(factor.valid, factor.whiten(row[None])[0], jnp.nan)

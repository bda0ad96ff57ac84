"""The advection-diffusion equation in space and time (Clarotto, Allard, Romary, Desassis 2024)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from gaussjax._data.types import Data
from gaussjax.latent._meshes.mesh import Mesh, as_mesh
from gaussjax.latent._operators.base import (
    Matrices,
    Operator,
    Rows,
    Scalar,
    Variances,
    general_logdet,
)
from gaussjax.latent._places import row_products, split
from gaussjax.linalg import SparseMatrix
from gaussjax.linalg._indexing import same_rank
from gaussjax.linalg._sparse.matrix import from_blocks, identity
from gaussjax.linalg._sparse.pattern import Indices
from gaussjax.params import Guesses, Value, parameter, unmarked


class AdvectionDiffusion(Operator):
    """∂u/∂t + ((kappa² - diffusion Δ)^(alpha/2) u + gamma · ∇u) / c = noise / √c.

    It takes implicit Euler steps between the times. The field drifts with the `velocity` gamma / c,
    which a fit reports too. Its `at` is a pair: times, and points.

    The first time holds a Gaussian field with the scheme's stationary covariance. That is exact
    without advection, and otherwise holds away from the edge of the mesh.

    Args:
        times: a number of steps, an array whose distinct values are the nodes, or a 1-D mesh.
        mesh: a `Mesh` of a line or a plane.
        kappa: an inverse length.
        gamma: shape (d,). It may be `Varying`, with a basis of shape (nodes, d, k), or
            (times - 1, nodes, d, k) to vary in time as well.
        c: the larger, the slower the field changes.
        diffusion: fixed unless it is wrapped in `gj.free`, because the others can absorb it.
        alpha: 2 or 4.
        stabilise: whether to add streamline diffusion, which damps the ripples that appear where
            advection outweighs diffusion across one cell, and fades elsewhere.

    Example:
        drifting = latent.AdvectionDiffusion(4, mesh, gamma=[1.0, 0.0])
        latent.Field(drifting, (np.arange(100) % 4, sites))
    """

    times: Any = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)
    kappa: Value = parameter(constraints.positive, 1.0)
    gamma: Value = parameter(default=None, ndim=(1,))
    c: Value = parameter(constraints.positive, 1.0)
    diffusion: Value = parameter(constraints.positive, 1.0, fixed=True)
    alpha: int = eqx.field(static=True, default=2, kw_only=True)
    stabilise: bool = eqx.field(static=True, default=True, kw_only=True)

    def __post_init__(self) -> None:
        self.times = as_mesh(self.times, "times")
        if not isinstance(self.mesh, Mesh):
            raise ValueError(f"mesh must be a Mesh, but is {self.mesh!r}.")
        if self.mesh._width > self.mesh.dimension:
            raise ValueError("Advection needs a mesh on a line or in a plane, not on the globe.")
        if self.alpha not in (2, 4):
            raise ValueError(f"alpha must be 2 or 4, but is {self.alpha!r}.")
        d, n = self.mesh.dimension, self.mesh.size
        self._unwrap_variations()
        self.gamma = np.zeros(d) if self.gamma is None else self.gamma
        if (shape := np.shape(unmarked(self.gamma))) != (d,):
            raise ValueError(f"gamma must have shape ({d},), but has {shape}.")
        super().__post_init__()
        self._check_basis("gamma", (n, d), (self.times.size - 1, n, d), of="node")

    _may_vary = ("gamma",)

    @property
    def _width(self) -> int:
        return 1 + self.mesh.dimension

    @property
    def _time_column(self) -> int | None:
        return 0

    def _reaching(self, times: np.ndarray) -> Operator:
        return self._with_later_times(self.times, times)

    def _steps(self) -> tuple[Float[Any, " s"], Float[Array, "s ..."]]:
        """The length and the advection of each step, or of one if all are the same."""
        gaps, gamma = self.times._measures, jnp.add(*same_rank(self.gamma, self._change("gamma")))
        if gamma.ndim == 3:
            return gaps, gamma
        gaps = gaps[:1] if np.ptp(gaps) <= 1e-12 * gaps[0] else gaps
        return gaps, jnp.broadcast_to(gamma, (len(gaps), *gamma.shape))

    def _helmholtz(self) -> SparseMatrix:
        return self.diffusion * self.mesh._laplacian + self.kappa**2 * self.mesh.mass()

    def _streamline(self, gamma: Array) -> Float[Array, "cells corners"]:
        """Slopes along the flow, weighted so that their Gram matrix is the streamline diffusion."""
        mesh = self.mesh
        flow = mesh._at_corners(gamma).mean(axis=1)
        square = (mesh.dimension * mesh._measures) ** (2 / mesh.dimension)
        diffusion = self.diffusion
        if self.alpha == 4:
            diffusion *= 2 * self.kappa**2 + 4 * self.diffusion / square
        # A smooth form of the weight h (coth Pe - 1 / Pe) / (2 |gamma|) (Brooks and Hughes 1982).
        weight = square / (2 * jnp.sqrt(36 * diffusion**2 + square * jnp.sum(flow**2, axis=-1)))
        slopes = (mesh._gradients * flow[:, None]).sum(axis=-1)
        return jnp.sqrt(weight * mesh._measures)[:, None] * slopes

    def _generator(self, gamma: Array) -> SparseMatrix:
        total = self._helmholtz()
        if self.alpha == 4:
            total = total @ SparseMatrix.diagonal(1 / self.mesh._lumped) @ total
        total += self.mesh.advection(gamma)
        if self.stabilise:
            slopes = self._streamline(gamma)
            total += self.mesh._assemble(slopes[:, :, None] * slopes[:, None, :])
        return total

    def _step(self, gap: Array, gamma: Array) -> SparseMatrix:
        return jnp.sqrt(self.c) * (self.mesh.mass() + gap / self.c * self._generator(gamma))

    def _start(self) -> SparseMatrix:
        """Rows whose Gram matrix is J + J' + τ J' C⁻¹ J, less advection's flux over the edge."""
        mesh, (gaps, gammas), cells = self.mesh, self._steps(), slice(None)
        whiten = SparseMatrix.diagonal(mesh._lumped**-0.5)
        if self.alpha == 4:
            parts = [whiten @ self._helmholtz()]
        else:
            slopes = np.sqrt(mesh._measures)[:, None] * np.moveaxis(mesh._gradients, -1, 0)
            parts = [self.kappa * SparseMatrix.diagonal(mesh._lumped**0.5)]
            parts += [jnp.sqrt(self.diffusion) * mesh._from_corners(cells, s) for s in slopes]
        if self.stabilise:
            parts.append(mesh._from_corners(cells, self._streamline(gammas[0])))
        parts.append(jnp.sqrt(gaps[0] / (2 * self.c)) * (whiten @ self._generator(gammas[0])))
        ends = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
        blocks = [(row, 0, part) for row, part in zip(ends, parts, strict=False)]
        return math.sqrt(2) * from_blocks(blocks, (ends[-1], mesh.size))

    def build_matrices(self, variances: Variances) -> Matrices:
        n, count, start = self.mesh.size, self.times.size - 1, self._start()
        steps, offsets = jax.vmap(self._step)(*self._steps()), n * np.arange(count)[:, None]
        shape = n * count, n * (count + 1)
        values = jnp.broadcast_to(steps.values, (count, len(steps.rows)))
        rows, columns = offsets + steps.rows, offsets + n + steps.columns
        now = SparseMatrix.from_entries(values, rows, columns, shape)
        before = from_blocks([(0, 0, identity(count).kron(self.mesh.mass()))], shape)
        extra = from_blocks([(0, 0, start)], (start.shape[0], shape[1]))
        return Matrices(now - jnp.sqrt(self.c) * before, extra=extra)

    def compute_logdet(self, variances: Variances) -> Scalar:
        each = lax.map(lambda step: general_logdet(self._step(*step)), self._steps())
        return (self.times.size - 1) * each.mean() + general_logdet(self._start())

    def build_rows(self) -> Rows:
        rows = Rows.plain(np.outer(self.times._measures, self.mesh._lumped).ravel())
        return rows.at_nodes(rows.site + self.mesh.size, self.times.size * self.mesh.size)

    def build_design(self, at: Data, component: Indices | None) -> SparseMatrix:
        times, points = split(at, (1, self.mesh.dimension))
        return row_products(self.times.interpolation(times), self.mesh.interpolation(points))

    def guess_parameters(self) -> Guesses:
        lengths = np.geomspace(3 * self.mesh._spacing, self.mesh._extent / 2, 3)[[1, 0, 2]]
        kappas = 2 * np.sqrt(float(self.diffusion)) / lengths
        return [{"kappa": k, "c": 3 * self.times._spacing * k**self.alpha} for k in kappas]

    def guess_variance(self) -> float | np.ndarray:
        kappa = float(self.kappa)
        density = (kappa / np.sqrt(4 * np.pi * float(self.diffusion))) ** self.mesh.dimension
        return density / (2 * kappa**self.alpha)

    def _units(self) -> dict[str, Any]:
        unit = float(self.kappa) ** (self.alpha - 1) * np.sqrt(float(self.diffusion))
        return {name: unit * size for name, size in (self._basis_units() | {"gamma": 1}).items()}

    def _summaries(self, sd: Array | None) -> dict[str, Array]:
        return {"velocity": self.gamma / self.c}

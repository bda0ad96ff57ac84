"""Solvers of a fixed shape for series of many lengths, which then share one program."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.linalg._dense import DenseFactor
from gaussjax.linalg._precision import Differenced, Precision
from gaussjax.process._solvers.exact import Dense, Series, Solver


def _padded_factor(covariance: Float[Array, "m m"], real: Bool[Array, " m"]) -> DenseFactor:
    """Padding is independent and of unit variance, so with zeros as its data it adds nothing."""
    return DenseFactor(jnp.where(real[:, None] & real[None], covariance, jnp.eye(len(real))))


class PaddedDense(Solver):
    whole: Dense
    # For each observation, or each increment of a path.
    real: Bool[Any, " m"]

    @property
    def name(self) -> str:
        return self.whole.name

    @property
    def matrix_size(self) -> int:
        return self.real.shape[-1] ** 2

    def precision(self, kernel: Kernel, noise: Array | None) -> Precision:
        inverse, pairs = (
            _padded_factor(self.whole.covariance(kernel, noise), self.real),
            self.whole.pairs,
        )
        return inverse if pairs is None else Differenced(inverse, kernel._components or 1, pairs)


class Tabulated(Solver):
    """Cells of a 1-D grid, in order, of which the last repeats as padding.

    The kernel is evaluated once for each lag, rather than for each pair.
    """

    step: Float[Any, " 1"]
    cells: Int[Any, " m"]
    lags: int = eqx.field(static=True)

    @property
    def name(self) -> str:
        return "dense Cholesky"

    @property
    def matrix_size(self) -> int:
        return self.cells.shape[-1] ** 2

    def precision(self, kernel: Kernel, noise: Array | None) -> Precision:
        table = kernel._at_lag(jnp.arange(self.lags)[:, None] * self.step[None])
        table = table if noise is None else table.at[0].add(noise**2)
        levels = table.at[jnp.abs(self.cells[:, None] - self.cells[None])].get(
            mode="promise_in_bounds"
        )
        real = jnp.diff(self.cells, prepend=-1) > 0
        if kernel._kind is Kind.STATIONARY:
            return _padded_factor(levels, real)
        return Differenced(_padded_factor(jnp.diff(jnp.diff(levels), axis=0), real[1:]), 1)


class PaddedSeries(Solver):
    """A whole 1-D grid, whose missing cells include those beyond the end of the series."""

    whole: Series
    # Those that are not real are padding.
    missing: Int[Any, " m"]
    real: Bool[Any, " m"]

    @property
    def name(self) -> str:
        return f"{self.whole.name}, padded"

    @property
    def matrix_size(self) -> int:
        return self.missing.shape[-1] ** 2 + 8 * self.whole.length

    def precision(self, kernel: Kernel, noise: Array | None) -> Precision:
        return _Filled(self.whole.precision(kernel, noise), self.missing, self.real)


class _Filled(Precision):
    """As `Marginal`, for rows that hold any rough value in each gap."""

    whole: Precision
    missing: Int[Array, " m"]
    real: Bool[Array, " m"]
    block: DenseFactor

    def __init__(self, whole: Precision, missing: Array, real: Array):
        block = whole.submatrix(missing)
        self.whole, self.missing, self.real = whole, missing, real
        self.block = _padded_factor((block + block.T) / 2, real)
        self.logdet, self.valid = whole.logdet + self.block.logdet, whole.valid & self.block.valid

    @property
    def size(self) -> int:
        return self.whole.size

    def solve(self, rows: Array) -> Array:
        return self.whole.solve(self._filled(rows))

    def gram(self, rows: Array) -> Array:
        return self.whole.gram(self._filled(rows))

    def _filled(self, rows: Array) -> Array:
        correction = self.block.solve(self.whole.solve(rows)[:, self.missing] * self.real[None])
        return rows.at[:, self.missing].add(-correction)

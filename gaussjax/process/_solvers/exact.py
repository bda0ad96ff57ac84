"""Exact solvers. Each holds the geometry of some observations, and factorises their covariance."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gaussjax._core.chunks import map_in_chunks
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.linalg._dense import DenseFactor, whiten_dense
from gaussjax.linalg._fft.lattice import (
    ConjugateGradients,
    LatticeCovariance,
    embedding_halves,
    lattice_lags,
)
from gaussjax.linalg._gaps import Gaps, Marginal
from gaussjax.linalg._indexing import product
from gaussjax.linalg._kronecker import KroneckerFactor, KroneckerToeplitzFactor
from gaussjax.linalg._precision import Differenced, Precision
from gaussjax.linalg._toeplitz.block_factor import BlockFactor
from gaussjax.linalg._toeplitz.block_schur import block_sweep
from gaussjax.linalg._toeplitz.cholesky import whiten
from gaussjax.linalg._toeplitz.factor import factorise, resolve_method
from gaussjax.process._covariance import Sites, matrix, noise_variance, with_increment


class Solver(eqx.Module):
    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @property
    def matrix_size(self) -> int:
        """The number of entries in the dense matrices that it forms."""
        return 0

    @abc.abstractmethod
    def precision(self, kernel: Kernel, noise: Array | None) -> Precision: ...

    def whiten(self, kernel: Kernel, noise: Array | None, row: Float[Array, " n"]) -> Array:
        """Standardised one-step errors: one for each observation, or for each increment."""
        raise NotImplementedError


def _variance(noise: Array | None) -> Array:
    return jnp.zeros(()) if noise is None else noise**2


def series_acf(kernel: Kernel, lags: Array, step: Float[Array, " 1"]) -> Float[Array, "n *blocks"]:
    """The autocovariance at whole lags of a stationary series, or of a path's increments."""
    lags = jnp.asarray(lags, step.dtype)
    if kernel._kind is Kind.STATIONARY:
        return kernel._at_lag(lags[:, None] * step[None])
    return kernel._increment_covariance(lags, step)


class Series(Solver):
    """Every point of a 1-D grid: a Toeplitz matrix, of blocks if there are several components."""

    step: Float[Any, " 1"]
    # The number of times, or of increments for a path.
    length: int = eqx.field(static=True)
    components: int | None = eqx.field(static=True)
    method: str = eqx.field(static=True)

    @property
    def name(self) -> str:
        if self.components is not None:
            return "block Toeplitz (superfast Schur)"
        methods = {
            "certified": "certified FFT",
            "schur": "superfast Schur",
            "levinson": "Durbin-Levinson",
        }
        return f"Toeplitz ({methods[resolve_method(self.method, self.length)]})"

    def acf(self, kernel: Kernel, noise: Array | None) -> Array:
        lags = jnp.arange(self.length)
        acf = series_acf(kernel, lags, self.step)
        if noise is None:
            return acf
        # The increments of white noise are a moving average, so the matrix stays Toeplitz.
        pattern = 2.0 * (lags == 0) - (lags == 1) if kernel._kind is Kind.INTRINSIC else lags == 0
        if self.components is None:
            return acf + pattern * noise**2
        return acf + product(pattern[:, None, None], noise**2, jnp.eye(self.components))

    def precision(self, kernel: Kernel, noise: Array | None) -> Precision:
        acf = self.acf(kernel, noise)
        inverse = factorise(acf, self.method) if self.components is None else BlockFactor(acf)
        return (
            Differenced(inverse, self.components or 1)
            if kernel._kind is Kind.INTRINSIC
            else inverse
        )

    def whiten(self, kernel: Kernel, noise: Array | None, row: Array) -> Array:
        acf, series = self.acf(kernel, noise), row.reshape(1, -1, self.components or 1)
        if kernel._kind is Kind.INTRINSIC:
            series = jnp.diff(series, axis=1)
        if self.components is None:
            return whiten(acf, series[..., 0])[0]
        return block_sweep(jnp.moveaxis(acf, 0, -1), series, inverse=True).ravel()


class WithGaps(Solver):
    whole: Solver
    gaps: Gaps

    @property
    def name(self) -> str:
        return f"{self.whole.name} with {len(self.gaps.missing):,} missing"

    @property
    def matrix_size(self) -> int:
        return self.whole.matrix_size + len(self.gaps.missing) ** 2 + 8 * len(self.gaps.source)

    def precision(self, kernel: Kernel, noise: Array | None) -> Precision:
        return Marginal(self.whole.precision(kernel, noise), self.gaps)


class Dense(Solver):
    sites: Sites
    # For a path, the observations at the start and at the end of each increment.
    pairs: Int[Any, "2 m"] | None

    @property
    def name(self) -> str:
        return "dense Cholesky"

    @property
    def matrix_size(self) -> int:
        return len(self.sites.x) ** 2

    def covariance(self, kernel: Kernel, noise: Array | None) -> Float[Array, "m m"]:
        variance = noise_variance(noise, self.sites)
        if self.pairs is None:
            return matrix(kernel, self.sites) + jnp.diag(variance)
        start, end = self.pairs
        position = jnp.arange(len(variance))[None]

        def rows(pairs: Array) -> Array:
            a, b = pairs[:, :1], pairs[:, 1:]
            levels = with_increment(kernel, self.sites, self.sites.take(a), self.sites.take(b))
            levels = levels + variance[None] * (1.0 * (position == b) - (position == a))
            return levels[:, end] - levels[:, start]

        covariance = map_in_chunks(rows, self.pairs.T, 4 * len(variance))
        return (covariance + covariance.T) / 2

    def precision(self, kernel: Kernel, noise: Array | None) -> Precision:
        inverse = DenseFactor(self.covariance(kernel, noise))
        return (
            inverse
            if self.pairs is None
            else Differenced(inverse, kernel._components or 1, self.pairs)
        )

    def whiten(self, kernel: Kernel, noise: Array | None, row: Array) -> Array:
        contrasts = row if self.pairs is None else row[self.pairs[1]] - row[self.pairs[0]]
        return whiten_dense(self.covariance(kernel, noise), contrasts[None])[0]


class Kronecker(Solver):
    """Every combination of some points for each factor of a separable kernel."""

    points: tuple[Float[Array, "n d"], ...]
    # A long, evenly spaced axis that is treated as Toeplitz. In the data it runs fastest.
    series: Series | None = None
    series_factor: int | None = eqx.field(static=True, default=None)

    @property
    def name(self) -> str:
        sizes = " x ".join(f"{len(points):,}" for points in self.points)
        return f"Kronecker ({sizes}{'' if self.series is None else ', Toeplitz along the longest'})"

    @property
    def matrix_size(self) -> int:
        return sum(len(x) ** 2 for k, x in enumerate(self.points) if k != self.series_factor)

    def precision(self, kernel: Kernel, noise: Array | None) -> Precision:
        factors = [factor for _, factor in kernel._factors(sum(x.shape[1] for x in self.points))]
        matrices = [
            matrix(factor, Sites(points))
            for k, (factor, points) in enumerate(zip(factors, self.points, strict=True))
            if k != self.series_factor
        ]
        if self.series is None or self.series_factor is None:
            return KroneckerFactor(matrices, _variance(noise))
        acf = self.series.acf(factors[self.series_factor], None)
        return KroneckerToeplitzFactor(functools.reduce(jnp.kron, matrices), acf, _variance(noise))


class Lattice(eqx.Module):
    step: Float[Array, " d"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def covariance(self, kernel: Kernel) -> LatticeCovariance:
        lags = lattice_lags(embedding_halves(self.shape), self.step)
        return LatticeCovariance(kernel._at_lag(lags), self.shape)


class Iterative(Solver):
    """Any cells of a large grid, under a stationary kernel. It predicts, but has no likelihood."""

    lattice: Lattice
    cells: Int[Any, " n"]
    # An approximation of the same observations. The usual inverse of the embedding fails on masks.
    preconditioner: Solver

    @property
    def name(self) -> str:
        return "conjugate gradients"

    def precision(self, kernel: Kernel, noise: Array | None) -> Precision:
        rough = self.preconditioner.precision(kernel, noise)
        return ConjugateGradients(
            self.lattice.covariance(kernel), self.cells, _variance(noise), rough
        )

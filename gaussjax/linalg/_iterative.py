"""Preconditioned conjugate gradients, for a covariance that is known by its products alone."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Int

from gaussjax.linalg._factor import Factor
from gaussjax.linalg._fft.lattice import LatticeCovariance

_ITERATIONS = 2000


class ConjugateGradients(Factor):
    """Solves with the covariance of some cells of a lattice, plus noise.

    It has no log-determinant. A solve that does not converge is NaN.
    """

    logdet: Float[Array, ""]
    covariance: LatticeCovariance
    cells: Int[Array, " n"]
    variance: Float[Array, " n"]
    preconditioner: Factor

    def __init__(self, covariance: LatticeCovariance, cells: Array, nugget: Array, rough: Factor):
        self.covariance, self.cells, self.variance = covariance, cells, nugget
        self.preconditioner = lax.stop_gradient(rough)
        self.logdet, self.valid = jnp.array(jnp.nan), rough.valid

    @property
    def size(self) -> int:
        return len(self.cells)

    def solve(self, rows: Array) -> Array:
        def multiply(row: Array) -> Array:
            return self.covariance.multiply(row, self.cells, self.cells) + self.variance * row

        def precondition(row: Array) -> Array:
            return self.preconditioner.solve(row[None])[0]

        def iterate(_: Callable, target: Array) -> Array:
            tolerance = float(jnp.finfo(target.dtype).eps) ** 0.7
            solution = cg(multiply, target, tol=tolerance, maxiter=_ITERATIONS, M=precondition)[0]
            error = jnp.linalg.norm(multiply(solution) - target)
            return jnp.where(error <= 1e3 * tolerance * jnp.linalg.norm(target), solution, jnp.nan)

        solve = functools.partial(lax.custom_linear_solve, multiply, solve=iterate, symmetric=True)
        return lax.map(solve, rows)

    quadratic = Factor.quadratic_by_solve

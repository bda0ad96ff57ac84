"""The Toeplitz solver of a mean-reverting process that starts from a given value."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from gaussjax.linalg._precision import Precision
from gaussjax.linalg._toeplitz.cholesky import whiten
from gaussjax.linalg._toeplitz.factor import factorise
from gaussjax.process._solvers.exact import Series, series_acf


class _Filtered(Precision):
    """The precision of x, given that of x[k] - memory x[k-1], with nothing before the first."""

    innovations: Precision
    memory: Float[Array, ""]

    def __init__(self, innovations: Precision, memory: Array):
        self.innovations, self.memory = innovations, memory
        self.logdet, self.valid = innovations.logdet, innovations.valid

    @property
    def size(self) -> int:
        return self.innovations.size

    def solve(self, rows: Array) -> Array:
        solved = self.innovations.solve(_filter(rows, self.memory))
        return _filter(solved[:, ::-1], self.memory)[:, ::-1]

    def gram(self, rows: Array) -> Array:
        return self.innovations.gram(_filter(rows, self.memory))


def _filter(rows: Array, memory: Array) -> Array:
    return rows - memory * jnp.pad(rows[:, :-1], ((0, 0), (1, 0)))


class StartedSeries(Series):
    """Steps 1 to n, without noise.

    The start drops out of x[k] - memory x[k-1], which is stationary.
    """

    def acf(self, kernel: Any, noise: Array | None) -> Array:
        memory = kernel._memory(self.step[0])
        acf = series_acf(kernel._stationary(), jnp.arange(-1, self.length + 1), self.step)
        return (1 + memory**2) * acf[1:-1] - memory * (acf[:-2] + acf[2:])

    def precision(self, kernel: Any, noise: Array | None) -> Precision:
        return _Filtered(
            factorise(self.acf(kernel, noise), self.method), kernel._memory(self.step[0])
        )

    def whiten(self, kernel: Any, noise: Array | None, row: Array) -> Array:
        return whiten(self.acf(kernel, noise), _filter(row[None], kernel._memory(self.step[0])))[0]

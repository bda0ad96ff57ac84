"""Mean-reverting processes that start from a given value at time 0."""

from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._checks import is_concrete
from gaussjax.kernels import Kernel
from gaussjax.kernels._fou import MeanReverting
from gaussjax.linalg._cholesky import whiten
from gaussjax.linalg._factor import factorise
from gaussjax.linalg._precision import Precision
from gaussjax.process._layout import Layout
from gaussjax.process._solvers import Series, series_acf


def starts_from_value(kernel: Any) -> TypeGuard[MeanReverting]:
    return isinstance(kernel, MeanReverting) and kernel.initial is not None


def check_start(kernel: Kernel, x: Any) -> None:
    if not starts_from_value(kernel):
        if any(map(starts_from_value, jax.tree.leaves(kernel, is_leaf=starts_from_value))):
            raise ValueError(
                "A kernel with an initial value sets the mean too, so it cannot be part of another."
            )
        return
    times = getattr(x, "points", x)
    if is_concrete(times) and times.min() < 0:
        raise ValueError(
            "A process with an initial value starts at time 0, but a point lies at "
            f"{times.min():g}."
        )


def without_initial(
    mask: np.ndarray | None, values: Any, kernel: Any, x: Layout, check: bool
) -> np.ndarray | None:
    """Without noise the value at time 0 is not random, so it is no part of the likelihood."""
    at_zero = x.points[:, 0] == 0
    if not at_zero.any():
        return mask
    if check and values is not None and is_concrete((values, kernel.initial)):
        first, initial = values[..., at_zero], kernel.initial.item()
        wrong = np.abs(first - initial) > 1e-6 * np.nanmax(np.abs(values))
        if wrong.any():
            raise ValueError(
                f"y is {first[wrong][0]:g} at time 0, but the kernel has initial={initial:g}."
            )
    return ~at_zero if mask is None else mask & ~at_zero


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

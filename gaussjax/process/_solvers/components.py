"""Any solver of one component, for all those of `kernels.Independent` at once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._core.checks import is_concrete
from gaussjax._core.eager import local, on_device
from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled_lightly
from gaussjax._model.likelihood import Terms
from gaussjax.kernels import Kernel
from gaussjax.linalg._factor import Factor, Rows
from gaussjax.process._solvers.base import Plan, Solver, Task
from gaussjax.process._solvers.wrapper import Wrapper


def _apart(rows: Float[AnyArray, "k entries"], p: int) -> Float[AnyArray, "p k n"]:
    return rows.reshape(len(rows), rows.shape[1] // p, p).transpose(2, 0, 1)


def interleaved(columns: Float[Array, "p k n"]) -> Float[Array, "k entries"]:
    p, k, n = columns.shape
    return columns.transpose(1, 2, 0).reshape(k, n * p)


def _each(function: Callable[[Any, AnyArray], Any], owners: tuple, rows: Any, p: int) -> list:
    """One call for each owner, with the rows of its components. One owner has all of them."""
    columns = _apart(rows, p)
    groups = columns.reshape(len(owners), p // len(owners) * len(rows), columns.shape[-1])
    return [function(owner, group) for owner, group in zip(owners, groups, strict=True)]


class _Componentwise(Factor):
    """One factor for all the components or, if their noises differ, one for each."""

    logdet: Float[Array, ""]
    factors: tuple[Factor, ...]
    components: int = eqx.field(static=True)

    def __init__(self, factors: tuple[Factor, ...], components: int):
        self.factors, self.components = factors, components
        parts = [(own.logdet, own.valid) for own in factors]
        self.logdet, self.valid = _totals(parts, components // len(factors))

    @property
    def size(self) -> int:
        return self.factors[0].size * self.components

    def solve(self, rows: Rows) -> Rows:
        solved = _each(lambda own, some: own.solve(some), self.factors, rows, self.components)
        return interleaved(jnp.stack(solved).reshape(_apart(rows, self.components).shape))

    def gram(self, rows: Rows) -> Float[Array, "k k"]:
        grams = _each(lambda own, some: own.gram(some), self.factors, rows, self.components)
        return _summed(grams, len(rows))

    def quadratic(self, rows: Rows) -> Float[Array, " k"]:
        sums = _each(lambda own, some: own.quadratic(some), self.factors, rows, self.components)
        return _summed(sums, len(rows))

    def diagonal(self, index: Int[AnyArray, " m"]) -> Float[Array, " m"]:
        each = jnp.stack([own.diagonal(index // self.components) for own in self.factors])
        return each[index % len(self.factors), jnp.arange(len(index))]


@compiled_lightly
def _totals(parts: list[tuple[Array, Array]], copies: int) -> tuple[Array, Array]:
    logdets, valid = map(jnp.stack, zip(*parts, strict=True))
    return copies * logdets.sum(), valid.all()


@compiled_lightly
def _summed(grams: list[Array], k: int) -> Array:
    """Products of rows, or their diagonals, added over the components."""
    total = sum(grams[1:], grams[0])
    if total.ndim == 1:
        return total.reshape(-1, k).sum(axis=0)
    return jnp.einsum("aiaj->ij", total.reshape(len(total) // k, k, -1, k))


class EachComponent(Wrapper):
    """It takes the points in the order of `inner`, and all the components at each."""

    inner: Solver
    components: int = eqx.field(static=True)

    @classmethod
    def around(cls, task: Task, plan_one: Callable[[Task], Plan | None]) -> Plan | None:
        """None unless the components are independent, and have the same gaps and error bars."""
        kernel, p, errors = task.kernel._of_each_component, task.stride, task.errors
        if kernel is None or not is_concrete(errors):
            return None
        given = task.observed, errors if errors is not None and errors.ndim else None
        if any(
            own is not None and np.ptp(1.0 * np.reshape(own, (-1, p)), 1).any() for own in given
        ):
            return None
        observed = None if task.observed is None else task.observed[::p]
        errors = errors[::p] if errors is not None and errors.ndim else errors
        one = plan_one(dataclasses.replace(task, kernel=kernel, observed=observed, errors=errors))
        if one is None:
            return None
        order = None if one.order is None else (p * one.order[:, None] + np.arange(p)).ravel()
        rest = p * one.padding, task.each_error, one.remark
        return Plan(cls(one.solver, p), task.kernel, task.x, order, *rest)

    @property
    def name(self) -> str:
        return f"{self.inner.name}, for {self.components} components"

    def padded(self, size: int) -> tuple[Solver, int]:
        inner, points = self.inner.padded(size // self.components)
        return EachComponent(inner, self.components), points * self.components

    def factorise(self, kernel: Any, noise: Array | None) -> Factor:
        each = (self.inner.factorise(kernel._of_each_component, own) for own in _noises(noise))
        return _Componentwise(tuple(each), self.components)

    def terms(
        self, kernel: Any, noise: Array | None, rows: Any, *, diagonal: bool = False
    ) -> Terms:
        def one(own: Array | None, some: AnyArray) -> Terms:
            return self.inner.terms(kernel._of_each_component, own, some, diagonal=diagonal)

        each = _each(one, _noises(noise), local(rows), self.components)
        logdet, valid = _totals([t[::2] for t in each], self.components // len(each))
        return Terms(logdet, _summed([t.gram for t in each], len(rows)), valid)

    def whiten(self, kernel: Kernel, noise: Array | None, row: Array) -> Array:
        own: Any = kernel._of_each_component
        noises, columns = _noises(noise), _apart(row[None], self.components)[:, 0]
        each = [self.inner.whiten(own, noises[k % len(noises)], c) for k, c in enumerate(columns)]
        return jnp.stack(each, axis=1).ravel()


def _noises(noise: Array | None) -> tuple:
    return (noise,) if noise is None or not noise.ndim else tuple(map(on_device, local(noise)))

"""Sorting series into buckets whose solvers have one shape."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from gaussjax.kernels._base import Kind
from gaussjax.process._initial_value import starts_from_value
from gaussjax.process._solvers.choice import (
    DENSE_LIMIT,
    Plan,
    as_step,
    sites_of,
    successive_pairs,
    too_large,
)
from gaussjax.process._solvers.exact import Dense, Series, Solver
from gaussjax.process._solvers.padded import PaddedDense, PaddedSeries, Tabulated
from gaussjax.process._specification import Specification

# So many series with the same gaps are worth a program of their own.
_OWN_PROGRAM_FROM = 16
_DENSE_UP_TO = 320
_MOST_PADDING = 512


class Member(NamedTuple):
    """One series. Its plan says which values count, in the order that `arranged` expects."""

    plan: Plan
    solver: Solver
    # From rows with a column for each observation to the rows that the solver takes.
    arranged: Callable[[Float[np.ndarray, "k n"]], Float[np.ndarray, "k size"]]
    # Members of one bucket have the same key. If they are `alike`, they have the same solver too.
    key: Any
    alike: bool = False


def planner(
    models: Sequence[Specification], masks: Sequence[Bool[np.ndarray, " n"] | None]
) -> Callable[[int], Member]:
    """A function from the number of a series to its member. It raises for one that has no plan."""
    keys = [
        (id(model), None if mask is None else mask.tobytes())
        for model, mask in zip(models, masks, strict=True)
    ]
    counts, known = collections.Counter(keys), {}

    def member(index: int) -> Member:
        model, mask, key = models[index], masks[index], keys[index]
        if key not in known:
            if counts[key] >= _OWN_PROGRAM_FROM or not _can_pad(model):
                plan = model.plan(mask)
                known[key] = Member(plan, plan.solver, lambda rows: rows, key, alike=True)
            else:
                known[key] = _padded(model, mask)
        return known[key]

    return member


def _can_pad(model: Specification) -> bool:
    layout = model.where
    is_small_field = layout.grid is None and layout.size <= DENSE_LIMIT
    suits = layout.dimension == 1 or is_small_field
    return suits and model.solver == "auto" and not starts_from_value(model.kernel)


def _rounded(n: int, most: int = DENSE_LIMIT) -> tuple[int, int]:
    """The next size on a ladder whose rungs are about a quarter apart, and the rung's height."""
    rung = 32 if n <= 64 else min(max(2 ** (n.bit_length() - 3), 64), most)
    return n + -n % rung, rung


def _padded(model: Specification, mask: np.ndarray | None) -> Member:
    model.check_observed(mask)
    kernel, layout, p = model.kernel, model.where, model.kernel._components or 1
    entries = np.arange(layout.size * p) if mask is None else np.flatnonzero(mask)
    entries = entries[np.argsort(layout.points[entries // p, 0], kind="stable")]
    plan, n = functools.partial(Plan, kernel=kernel, x=layout, order=entries), len(entries)
    is_series = layout.dimension == 1 and layout.grid is not None and not layout.has_repeats
    if is_series and kernel._kind is not Kind.GENERAL and kernel._components is None:
        cells, is_intrinsic = (
            layout.cells[entries] - layout.cells[entries[0]],
            kernel._kind is Kind.INTRINSIC,
        )
        span = int(cells[-1]) + 1
        if n > _DENSE_UP_TO and span - n < min(n, DENSE_LIMIT):
            solver, source = _series(as_step(layout), cells, is_intrinsic)
            return Member(plan(solver), solver, lambda rows: rows[:, source], _shapes(solver))
        if span <= 64 * n + 512:
            size = _dense_size(n)
            last = np.minimum(np.arange(size), n - 1)
            lags = max(1 << (span - 1).bit_length(), 1 << (2 * size - 1).bit_length(), 512)
            table = Tabulated(as_step(layout), cells[last], lags)
            kept = np.ones(size) if is_intrinsic else np.arange(size) < n
            return Member(plan(table), table, lambda rows: rows[:, last] * kept, _shapes(table))

    size, pairs = _dense_size(n), None
    last, real = np.minimum(np.arange(size), n - 1), np.arange(size) < n
    if kernel._kind is Kind.INTRINSIC:
        pairs = np.pad(successive_pairs(entries, kernel._components), ((0, 0), (0, size - n)))
        real = real[p:]
    sites = jax.tree.map(lambda leaf: leaf[last], sites_of(layout, kernel, entries))
    dense = PaddedDense(Dense(sites, pairs), real)
    return Member(
        plan(dense), dense, lambda rows: np.pad(rows, ((0, 0), (0, size - n))), _shapes(dense)
    )


def _dense_size(n: int) -> int:
    if n > DENSE_LIMIT:
        raise too_large(n, f"An exact model of these {n:,} observations")
    return _rounded(n)[0]


def _series(step: np.ndarray, cells: np.ndarray, is_intrinsic: bool) -> tuple[Solver, np.ndarray]:
    """The solver, and for each of its cells the observation that stands there."""
    size, rung = _rounded(int(cells[-1]) + 1, _MOST_PADDING)
    missing = np.setdiff1d(np.arange(size), cells)
    count = max(rung, 1 << max(len(missing) - 1, 0).bit_length())
    count = count if count <= 1024 else _rounded(len(missing))[0]
    whole = Series(step, size - is_intrinsic, None, "auto")
    solver = PaddedSeries(
        whole, np.pad(missing, (0, count - len(missing))), np.arange(count) < len(missing)
    )
    return solver, np.searchsorted(cells, np.arange(size), side="right") - 1


def _shapes(solver: Solver) -> tuple:
    leaves, tree = jax.tree.flatten(solver)
    return tree, tuple(leaf.shape for leaf in leaves)


def in_buckets(members: dict[int, Member]) -> list[list[int]]:
    buckets = collections.defaultdict(list)
    for index, member in members.items():
        buckets[member.key].append(index)
    return list(buckets.values())


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)

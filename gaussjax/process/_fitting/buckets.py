"""Sorting series into buckets whose solvers have one shape."""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax

from gaussjax.process._initial_value import starts_from_value
from gaussjax.process._layout import Mask
from gaussjax.process._solvers.base import Plan, Task
from gaussjax.process._solvers.choice import padded_plan
from gaussjax.process._specification import Specification

# So many series with the same gaps are worth a program of their own.
_OWN_PROGRAM_FROM = 16


class Member(NamedTuple):
    """One series."""

    plan: Plan
    # Members of one bucket have the same key. If they are `alike`, they have the same solver too.
    key: Hashable
    alike: bool = False


def planner(models: Sequence[Specification], masks: Sequence[Mask]) -> Callable[[int], Member]:
    """A function from the number of a series to its member. It raises for one that has no plan."""
    patterns = [None if mask is None else mask.tobytes() for mask in masks]
    keys = list(zip(map(id, models), patterns, strict=True))
    counts, known = collections.Counter(keys), {}

    def member(index: int) -> Member:
        model, mask, key = models[index], masks[index], keys[index]
        if key not in known:
            known[key] = _member(model, mask, key, counts[key])
        return known[key]

    return member


def _member(model: Specification, mask: Mask, key: Hashable, count: int) -> Member:
    model.check_observed(mask)
    task = Task(
        model.kernel,
        model.where,
        mask,
        model.solver,
        noisy=model.is_noisy,
        errors=model.error_variances,
    )
    # A bucket shares the times from which the mean remembers an initial value.
    may_share = count < _OWN_PROGRAM_FROM and not starts_from_value(model.kernel)
    if may_share and (padded := padded_plan(task)):
        leaves, tree = jax.tree.flatten(padded.solver)
        return Member(padded, (tree, tuple(leaf.shape for leaf in leaves)))
    return Member(model.plan(mask), key, alike=True)


def in_buckets(members: dict[int, Member]) -> list[list[int]]:
    buckets = collections.defaultdict(list)
    for index, member in members.items():
        buckets[member.key].append(index)
    return list(buckets.values())

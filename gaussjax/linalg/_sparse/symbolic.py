"""The analysis of a sparse Cholesky factorisation: which nodes meet in each dense front.

A front holds a block of `own` nodes, which it eliminates, and the `boundary` of later nodes that
they touch. What it leaves on its boundary goes on to the next front of its group, and from the
last one to a front of the next stage. Fronts of a stage are padded to one shape.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int
from scipy import sparse

from gaussjax._core.checks import outside_jit
from gaussjax.linalg._indexing import narrow
from gaussjax.linalg._sparse.ordering import Level, candidate_orders, front_cost
from gaussjax.linalg._sparse.pattern import Indices, Pattern, ranges


class Stage(NamedTuple):
    """An index one past the end of its axis is padding."""

    own: Int[Any, "steps batch own"]
    # Where each boundary node lies in the next front, and the reverse of that for the one before.
    onward: Int[Any, "steps batch boundary"]
    origin: Int[Any, "steps batch front"]
    # The front of the next stage that each group goes on to, counted through steps and batch.
    parent: Int[Any, " batch"]
    # Where each entry of a group's last boundary block lies in the flattened fronts of that stage.
    # It is stored, since working it out would take longer than the arithmetic of a factorisation.
    moves: Int[Any, " moved"]
    # The matrix entries that enter here, and their places in the flattened own rows.
    entries: Int[Any, " e"]
    places: Int[Any, " e"]


class Elimination(NamedTuple):
    """The analysis of a lower triangle. It is an argument of compiled functions."""

    stages: tuple[Stage, ...]
    rows: Int[Any, " entries"]
    columns: Int[Any, " entries"]
    # The place of each node among the own nodes of all stages, and of each entry among theirs.
    node_places: Int[Any, " n"]
    entry_places: Int[Any, " entries"]

    @property
    def working_size(self) -> int:
        return sum(stage.own.size * stage.origin.shape[-1] for stage in self.stages)


@functools.lru_cache(maxsize=8)
def analyse(lower: Pattern, last: tuple[range, ...] = ()) -> Elimination:
    """The cheapest of a few orders. `last` suggests nodes to keep for the end."""
    n = lower.shape[0]
    half = lower.to_scipy(np.ones(len(lower)))
    graph = sparse.csr_array(half + half.T + sparse.eye_array(n))
    graph.data[:] = 1
    hint = np.concatenate([np.arange(r.start, r.stop) for r in last]) if last else None
    plans = (_Fronts(lower, levels) for levels in candidate_orders(graph, hint))
    elimination = min(plans, key=lambda plan: plan.cost).elimination()
    with outside_jit():
        return jax.device_put(jax.tree.map(narrow, elimination))


class _Spans(NamedTuple):
    """Each node stays on the boundary of a group from step `start` until before step `end`."""

    group: Indices
    node: Indices
    start: Indices
    end: Indices
    steps: int
    boundary: int
    # The step of the next stage at which each group's remainder arrives.
    arrival: Indices


class _Fronts:
    def __init__(self, lower: Pattern, levels: list[Level]):
        self.lower, self.levels, n = lower, levels, lower.shape[0]
        self.level, self.group, self.step, self.slot, rank = np.zeros((5, n), int)
        rank[np.concatenate([level.nodes for level in levels])] = np.arange(n)
        for k, (nodes, group, _, block) in enumerate(levels):
            self.level[nodes], self.group[nodes] = k, group
            index = np.arange(len(nodes)) - np.searchsorted(group, group)
            self.step[nodes], self.slot[nodes] = np.divmod(index, block)
        swap = rank[lower.rows] > rank[lower.columns]
        self.first = np.where(swap, lower.columns, lower.rows)
        self.second = np.where(swap, lower.rows, lower.columns)

        self.spans: list[_Spans] = []
        inherited: Any = np.zeros((3, 0), int)
        for k, level in enumerate(levels):
            spans = self._spans(k, *inherited)
            left = self.level[spans.node] > k
            group, node = spans.group[left], spans.node[left]
            inherited = level.parent[group], node, spans.arrival[group]
            self.spans.append(spans)
        self.cost = sum(
            spans.steps * len(level.parent) * front_cost(level.block, spans.boundary)
            for spans, level in zip(self.spans, levels, strict=True)
        )

    def _steps(self, k: int) -> int:
        is_level = k < len(self.levels)
        return int(self.step[self.levels[k].nodes].max(initial=0)) + 1 if is_level else 1

    def _spans(self, k: int, group: Indices, node: Indices, start: Indices) -> _Spans:
        n, steps, batch = len(self.level), self._steps(k), len(self.levels[k].parent)
        here = self.level[self.first] == k
        first = self.first[here]
        keys = np.append(group, self.group[first]) * n + np.append(node, self.second[here])
        keys, start = np.divmod(np.sort(keys * steps + np.append(start, self.step[first])), steps)
        earliest = np.diff(keys, prepend=-1) > 0
        (group, node), start = np.divmod(keys[earliest], n), start[earliest]
        end = np.where(self.level[node] == k, self.step[node], steps)
        cells = (steps + 1) * batch
        joins, leaves = (np.bincount(t * batch + group, minlength=cells) for t in (start, end))
        boundary = np.cumsum((joins - leaves).reshape(-1, batch), axis=0).max()
        arrival, following = np.full(batch, self._steps(k + 1) - 1), self.level[node] == k + 1
        np.minimum.at(arrival, group[following], self.step[node[following]])
        return _Spans(group, node, start, end, steps, max(int(boundary), 1), arrival)

    @functools.cached_property
    def _boundaries(self) -> list[Pattern]:
        """For each stage, a row of boundary nodes for each front."""
        patterns = []
        for spans, level in zip(self.spans, self.levels, strict=True):
            step, which = ranges(spans.start, spans.end - spans.start)
            batch = len(level.parent)
            shape = spans.steps * batch, len(self.level)
            keys = (step * batch + spans.group[which]) * shape[1] + spans.node[which]
            patterns.append(Pattern(np.sort(keys), shape))
        return patterns

    def _locate(self, k: int, front: Indices, node: Indices) -> Indices:
        boundary = self._boundaries[k]
        place = boundary.find(front, node)
        on_boundary = self.levels[k].block + place - boundary.starts[front]
        return np.where(place < 0, self.slot[node], on_boundary)

    def _stage(self, k: int) -> Stage:
        level, spans, boundary = self.levels[k], self.spans[k], self._boundaries[k]
        batch, size = len(level.parent), level.block + spans.boundary
        fronts, nodes = spans.steps * batch, level.nodes
        own = np.full((fronts, level.block), len(self.level))
        own[self.step[nodes] * batch + level.group, self.slot[nodes]] = nodes

        front, node = boundary.rows, boundary.columns
        index, inner = np.arange(len(front)) - boundary.starts[front], front < fronts - batch
        onward = np.full((fronts, spans.boundary), size)
        origin = np.full((fronts, size), spans.boundary)
        place = self._locate(k, front[inner] + batch, node[inner])
        onward[front[inner], index[inner]] = place
        origin[front[inner] + batch, place] = index[inner]
        parent, above = level.parent, 1
        if k + 1 < len(self.levels):
            parent = spans.arrival * len(self.levels[k + 1].parent) + parent
            onward[-batch:] = above = self.levels[k + 1].block + self.spans[k + 1].boundary
            place = self._locate(k + 1, parent[front[~inner] % batch], node[~inner])
            onward[front[~inner], index[~inner]] = place

        entries = np.flatnonzero(self.level[self.first] == k)
        first = self.first[entries]
        front = self.step[first] * batch + self.group[first]
        places = (front * level.block + self.slot[first]) * size
        places += self._locate(k, front, self.second[entries])
        by_step = [index.reshape(spans.steps, batch, -1) for index in (own, onward, origin)]
        # Padding moves zeros, so any place will do for it.
        last = np.minimum(onward[-batch:], above - 1)
        starts = (parent[:, None] * above + last) * above
        moves = (narrow(starts)[:, :, None] + narrow(last)[:, None]).ravel()
        return Stage._make([*by_step, parent, moves, entries, places])

    def elimination(self) -> Elimination:
        pairs = zip(self.spans, self.levels, strict=True)
        largest = max(s.steps * len(own.parent) * (own.block + s.boundary) ** 2 for s, own in pairs)
        if largest >= 2**31:
            raise ValueError(
                f"The Cholesky factor of this matrix needs over {math.floor(largest / 2**27)} GB: "
                "its graph has no small cuts. Use a coarser mesh, or fewer crossed fields."
            )
        stages = tuple(map(self._stage, range(len(self.levels))))
        own = np.concatenate([stage.own.ravel() for stage in stages])
        entries = np.concatenate([stage.entries for stage in stages])
        node_places = np.argsort(own, kind="stable")[: len(self.level)]
        rows, columns = self.lower.rows, self.lower.columns
        return Elimination(stages, rows, columns, node_places, np.argsort(entries))

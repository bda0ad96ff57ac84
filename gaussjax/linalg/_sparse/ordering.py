"""Choosing the order in which a sparse Cholesky factorisation eliminates its nodes.

An order is a list of levels. A level holds groups of nodes that do not touch one another, so they
are eliminated side by side, each a block at a time. There are three kinds:

- a sweep: one group that crosses the graph. Its program is one short loop, so it compiles at once;
- segments of a narrow sweep, side by side, and then the nodes between them;
- nested dissection (George 1973), whose cost grows more slowly, and whose program grows with depth.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy import sparse

from gaussjax._core.devices import is_cpu
from gaussjax.linalg._sparse.pattern import Indices

_ONE_BLOCK_UP_TO = 48
_NARROW = 6
_SEGMENTS_FROM = 400
_LEAF = 96
# In floating-point operations: a sweep that is not worth a longer compilation, and moving an entry.
_CHEAP = 1e9
_MOVE = 60


class Level(NamedTuple):
    """Nodes in order of elimination within their groups, and the parent of each group."""

    nodes: Indices
    group: Indices
    parent: Indices
    block: int


def candidate_orders(graph: sparse.csr_array, last: Indices | None) -> Iterator[list[Level]]:
    """Orders that are worth costing, for a symmetric graph that includes its diagonal.

    `last` suggests nodes whose removal leaves a graph that is easy to cut.
    """
    n, degree = graph.shape[0], np.diff(graph.indptr)
    if n <= _ONE_BLOCK_UP_TO:
        yield [_single_group(np.arange(n), n)]
        return
    dense = degree > max(6 * np.median(degree), math.sqrt(n))
    choices = [dense]
    if last is not None and 0 < len(last) < n:
        choices.append(dense | np.isin(np.arange(n), last))
    for deferred in choices:
        yield from _orders(graph, deferred)


def front_cost(own: int, boundary: int) -> float:
    """The work of eliminating a block that touches so many later nodes."""
    return own**2 * (1.5 * own + boundary) + 2 * own * boundary**2 + _MOVE * (own + boundary) ** 2


def _orders(whole: sparse.csr_array, deferred: Bool[np.ndarray, " n"]) -> Iterator[list[Level]]:
    # Slow to import.
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    kept, root = np.flatnonzero(~deferred), np.flatnonzero(deferred)
    graph, n = whole[kept][:, kept] if len(root) else whole, len(kept)
    sweeps = [reverse_cuthill_mckee(graph, symmetric_mode=True).astype(int)]
    widths = [_width(graph, sweeps[0])]
    if widths[0] > _NARROW:
        sweeps += _sweeps(graph, np.zeros(n, int))
        widths += [_width(graph, order) for order in sweeps[1:]]
    order, width = sweeps[np.argmin(widths)], min(widths) + len(root)

    def on_whole(levels: list[Level]) -> list[Level]:
        *lower, top = (level._replace(nodes=kept[level.nodes]) for level in levels)
        return [*lower, _single_group(np.append(top.nodes, root), max(top.block, 32))]

    if not is_cpu() and n > 4 * _LEAF:  # A sweep is a long scan, which accelerators run slowly.
        yield on_whole(_dissect(graph))
        return
    if width <= _NARROW and n >= _SEGMENTS_FROM:
        yield on_whole(_segments(graph, order, width))
        return
    block = int(np.clip(8 * round(width / 16), 32, 256))
    yield on_whole([_single_group(order, block)])
    if n / block * front_cost(block, width) > _CHEAP and n > 4 * _LEAF:
        yield on_whole(_dissect(graph))


def _single_group(nodes: Indices, block: int) -> Level:
    steps = max(math.ceil(len(nodes) / block), 1)
    size = max(math.ceil(len(nodes) / steps), 1)
    return Level(nodes, np.zeros(len(nodes), int), np.zeros(1, int), size)


def _ranks(order: Indices) -> Indices:
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank


def _reach(graph: sparse.csr_array, rank: Indices) -> Indices:
    """The highest rank among each node and its neighbours."""
    return np.maximum.reduceat(rank[graph.indices], graph.indptr[:-1])


def _width(graph: sparse.csr_array, order: Indices) -> int:
    """The most later nodes that the eliminated ones touch at any moment."""
    touched = np.bincount(-_reach(graph, -_ranks(order)), minlength=len(order))
    return int(np.max(np.cumsum(touched - 1)))


def _segments(graph: sparse.csr_array, order: Indices, width: int) -> list[Level]:
    length = max(round(len(order) ** 0.4), 8 * width)
    rank = _ranks(order)
    segment = rank // length
    between = (_reach(graph, rank) // length > segment)[order]
    inside = order[~between]
    lower = Level(inside, segment[inside], np.zeros(segment.max() + 1, int), 1)
    return [lower, _single_group(order[between], 32)]


def _sweeps(graph: sparse.csr_array, part: Indices) -> list[Indices]:
    """Orders along four directions of each part, found from distances to far-apart nodes."""
    from scipy.sparse.csgraph import connected_components, dijkstra

    count, piece = connected_components(graph, connection="strong")

    def distance_from_largest(score: np.ndarray) -> np.ndarray:
        best = np.full(count, -np.inf)
        np.maximum.at(best, piece, score)
        sources, tops = np.zeros(count, int), np.flatnonzero(score == best[piece])
        sources[piece[tops]] = tops
        return dijkstra(graph, indices=sources, min_only=True)

    first = distance_from_largest(distance_from_largest(np.zeros(len(part))))
    second = distance_from_largest(first)
    third = distance_from_largest(np.minimum(first, second))
    axes = np.stack([first - second, third - distance_from_largest(third)], axis=1)
    for _ in range(3):  # Whole numbers of hops would give ragged cuts.
        axes = graph @ axes / np.diff(graph.indptr)[:, None]
    x, y = axes.T
    pieces = _ranks(np.argsort(part * count + piece, kind="stable"))
    start = np.full(count, len(part))
    np.minimum.at(start, piece, pieces)
    return [np.argsort(start[piece] + c / (2 * np.abs(c).max() + 1)) for c in (x, y, x + y, x - y)]


def _dissect(graph: sparse.csr_array) -> list[Level]:
    """Halves every part at each level, so that the fronts of a level are about the same size."""
    nodes, part = np.arange(graph.shape[0]), np.zeros(graph.shape[0], int)
    levels: list[Level] = []
    count = 1
    while np.bincount(part, minlength=1).max() > _LEAF:
        cuts = [_cut(graph, order, part, count) for order in _sweeps(graph, part)]
        sizes = [np.bincount(part[side == 2], minlength=count) for side in cuts]
        side = np.choose(np.argmin(sizes, axis=0)[part], cuts)
        levels.append(_level(nodes[side == 2], part[side == 2], count))
        rest = np.flatnonzero(side < 2)
        graph, nodes, part = graph[rest][:, rest], nodes[rest], (2 * part + side)[rest]
        count *= 2
    return [_level(nodes, part, count), *levels[::-1]]


def _cut(graph: sparse.csr_array, order: Indices, part: Indices, count: int) -> Indices:
    """0 and 1 for two equal halves of each part, and 2 for the nodes that separate them."""
    rank = _ranks(order)
    reach, sizes = _reach(graph, rank), np.bincount(part, minlength=count)
    middle = np.sort(np.concatenate([rank, reach]))[(2 * np.cumsum(sizes) - sizes)[part]]
    return np.where(rank >= middle, 1, np.where(reach >= middle, 2, 0))


def _level(nodes: Indices, group: Indices, count: int) -> Level:
    order, largest = np.argsort(group, kind="stable"), np.bincount(group, minlength=1).max()
    return Level(nodes[order], group[order], np.arange(count) // 2, max(int(largest), 1))

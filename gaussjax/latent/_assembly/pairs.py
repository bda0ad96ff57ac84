"""Pairs of measurements whose errors are correlated."""

from typing import Any

import numpy as np

from gaussjax._core.checks import is_number
from gaussjax._data.labels import factorise
from gaussjax._data.rows import refuse
from gaussjax._data.types import Data
from gaussjax.latent._assembly.placement import read_row_labels
from gaussjax.latent._places import read_points
from gaussjax.linalg._sparse.pattern import Indices


def pairs_by_distance(points: Data, within: float) -> Indices:
    """Labels for a model's `pairs`: two points no further apart than `within` get the same one.

    The closest points pair first, and no point has two partners.

    Args:
        points: shape (n,) or (n, d).
        within: a distance, in their units.

    Returns:
        A label for each point.

    Example:
        latent.pairs_by_distance([0.0, 0.01, 5.0], within=0.1)
    """
    from scipy.spatial import KDTree  # Slow to import.

    known = read_points(points, (*np.shape(points), 1, 1)[1], "points")
    if not (is_number(within) and within >= 0):
        raise ValueError(f"within must be a distance, but is {within!r}.")
    near = KDTree(known).query_pairs(within, output_type="ndarray")
    distances = np.linalg.norm(known[near[:, 0]] - known[near[:, 1]], axis=1)
    labels, taken = np.arange(len(known)), np.zeros(len(known), bool)
    for first, second in near[np.lexsort((*near.T[::-1], distances))]:
        if not (taken[first] or taken[second]):
            labels[second], taken[[first, second]] = first, True
    return labels


def read_partners(pairs: object, count: int) -> Indices:
    """For each row, the first one that has its label."""
    labels: Any = read_row_labels(pairs, "pairs", count)
    codes = factorise(labels, "pairs")[1]
    _, first, which = np.unique(codes, return_index=True, return_inverse=True)
    sizes = np.bincount(which)
    refuse(sizes[which] > 2, "more than two rows have the same label in pairs.")
    if sizes.max() < 2:
        raise ValueError("No two rows have the same label in pairs, so none is correlated.")
    return first[which]

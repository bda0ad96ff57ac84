"""The outline of a polygon less its holes, as sides that meet only at their ends."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from gaussjax.linalg._sparse.pattern import Indices, ranges

Points = Float[np.ndarray, "_ 2"]
Sides = Float[np.ndarray, "_ 2 2"]

_ROUNDS = 10


def sides_of(ring: Points) -> Sides:
    return np.stack([ring, np.roll(ring, -1, axis=0)], axis=1)


def outline(rings: Sequence[Points], tolerance: float) -> tuple[Sides, Indices]:
    """The sides of what lies in the first ring and in no other, and the ring that each is from.

    Holes may touch, overlap and reach outside. What is within `tolerance` counts as touching.
    """
    owners = np.repeat(np.arange(len(rings)), list(map(len, rings)))
    sides, owners = _cut(np.concatenate(list(map(sides_of, rings))), owners, tolerance)
    # No other side comes this near to the middle of one, so the probes lie in the faces beside it.
    along = sides[:, 1] - sides[:, 0]
    aside = along[:, ::-1] * np.array([[-1, 1]]) * (tolerance / 4 / np.hypot(*along.T))[:, None]
    probes = np.concatenate([sides.mean(axis=1) + aside, sides.mean(axis=1) - aside])
    probe, side = _passed(probes, sides)
    pairs, counts = np.unique(probe * len(rings) + owners[side], return_counts=True)
    probe, ring = np.divmod(pairs[counts % 2 == 1], len(rings))
    is_within = np.bincount(probe[ring == 0], minlength=len(probes)) > 0
    depth = np.bincount(probe, minlength=len(probes))
    left, right = (is_within & (depth == 1)).reshape(2, -1)
    if not (left | right).any():
        raise ValueError("The boundary less its holes has no area.")
    cutting = ring[is_within[probe] & (depth[probe] == 2)]
    if len(idle := np.setdiff1d(np.arange(1, len(rings)), cutting)):
        raise ValueError(
            f"{_name(idle[0])} leaves nothing out: it lies outside the boundary, or within other "
            "holes. Check its coordinates, or drop it."
        )
    # Of two that coincide, one is enough.
    ends = np.unique(sides.reshape(-1, 2), axis=0, return_inverse=True)[1].reshape(-1, 2)
    first = np.sort(np.unique(np.sort(ends, axis=1), axis=0, return_index=True)[1])
    kept = first[(left != right)[first]]
    return sides[kept], owners[kept]


def inside(points: Points, sides: Sides) -> Bool[np.ndarray, " n"]:
    return np.bincount(_passed(points, sides)[0], minlength=len(points)) % 2 == 1


def distance(points: Points, sides: Sides, at_most: float) -> np.ndarray:
    point, side = _beside(points, sides, at_most)
    nearest = np.full(len(points), at_most)
    np.minimum.at(nearest, point, _projected(points[point], sides[side])[1])
    return nearest


def place(point: np.ndarray) -> str:
    return f"({point[0]:.10g}, {point[1]:.10g})"


def _name(ring: int | np.integer) -> str:
    return f"holes[{ring - 1}]" if ring else "The boundary"


def _cut(sides: Sides, owners: Indices, tolerance: float) -> tuple[Sides, Indices]:
    """Sides that are divided wherever another touches or crosses them."""
    for _ in range(_ROUNDS):
        sides = _snapped(sides.reshape(-1, 2), tolerance).reshape(sides.shape)
        has_length = (sides[:, 0] != sides[:, 1]).any(axis=1)
        sides, owners = sides[has_length], owners[has_length]
        side, points = _touches(sides, tolerance)
        if not len(side):
            side, points = _crossings(sides, owners, tolerance)
        if not len(side):
            return sides, owners
        # Each side's start, and then the points on it in their order.
        shares = np.append(np.full(len(sides), -1), _projected(points, sides[side])[0])
        side = np.append(np.arange(len(sides)), side)
        order = np.lexsort((shares, side))
        starts, side = np.concatenate([sides[:, 0], points])[order], side[order]
        is_last = np.append(side[1:] != side[:-1], True)
        ends = np.where(is_last[:, None], sides[side, 1], np.roll(starts, -1, axis=0))
        sides, owners = np.stack([starts, ends], axis=1), owners[side]
    raise ValueError(
        f"Sides of the boundary or of holes tangle near {place(points[0])}, within rounding error. "
        "Simplify them there."
    )


def _snapped(points: Points, tolerance: float) -> Points:
    """Each point moved onto the first that is within the tolerance of it."""
    from scipy.spatial import KDTree  # Slow to import.

    earlier, later = KDTree(points).query_pairs(tolerance, output_type="ndarray").T
    first = np.arange(len(points))
    np.minimum.at(first, later, earlier)
    while (first != first[first]).any():
        first = first[first]
    return points[first]


def _touches(sides: Sides, tolerance: float) -> tuple[Indices, Points]:
    """The sides that have a corner of another along them, and those corners."""
    corners = np.unique(sides[:, 0], axis=0)
    corner, side = _beside(corners, sides, 2 * tolerance)
    shares, gaps = _projected(corners[corner], sides[side])
    is_end = (corners[corner][:, None] == sides[side]).all(axis=2).any(axis=1)
    found = (gaps <= tolerance) & (shares > 0) & (shares < 1) & ~is_end
    return side[found], corners[corner[found]]


def _crossings(sides: Sides, owners: Indices, tolerance: float) -> tuple[Indices, Points]:
    """The sides that cross another, and where."""
    lowest = sides[np.arange(len(sides)), sides[:, :, 1].argmin(axis=1)]
    one, other = _beside(lowest, sides, tolerance)
    ours, theirs = _heights(sides[one], sides[other]), _heights(sides[other], sides[one])
    found = (np.sign(ours).prod(axis=1) < 0) & (np.sign(theirs).prod(axis=1) < 0)
    # Pieces of one straight line have heights that are mere rounding error.
    found &= np.abs(ours).max(axis=1) > tolerance / 4
    one, other, (before, after) = one[found], other[found], ours[found].T
    starts, ends = sides[one].swapaxes(0, 1)
    points = starts + (before / (before - after))[:, None] * (ends - starts)
    if len(own := np.flatnonzero(owners[one] == owners[other])):
        raise ValueError(
            f"{_name(owners[one[own[0]]])} crosses itself at {place(points[own[0]])}. List its "
            "corners in their order around it."
        )
    return np.append(one, other), np.concatenate([points, points])


def _heights(sides: Sides, bases: Sides) -> Float[np.ndarray, "sides 2"]:
    """How far each end of a side lies to the left of its base."""
    (x, y), (run, rise) = (sides - bases[:, :1]).T, (bases[:, 1] - bases[:, 0]).T
    return ((run * y - rise * x) / np.hypot(run, rise)).T


def _projected(points: Points, sides: Sides) -> tuple[np.ndarray, np.ndarray]:
    """How far along its side each point lies, from 0 to 1, and how far from it."""
    offsets, along = points - sides[:, 0], sides[:, 1] - sides[:, 0]
    shares = np.clip((offsets * along).sum(axis=1) / (along**2).sum(axis=1), 0, 1)
    return shares, np.hypot(*(offsets - shares[:, None] * along).T)


def _beside(points: Points, sides: Sides, reach: float) -> tuple[Indices, Indices]:
    """Each point with each side whose heights come within `reach` of its own."""
    order = np.argsort(points[:, 1])
    low = np.searchsorted(points[order, 1], sides[:, :, 1].min(axis=1) - reach)
    high = np.searchsorted(points[order, 1], sides[:, :, 1].max(axis=1) + reach)
    position, side = ranges(low, high - low)
    return order[position], side


def _passed(points: Points, sides: Sides) -> tuple[Indices, Indices]:
    """Each point with each side that a ray from it to the left crosses."""
    point, side = _beside(points, sides, 0)
    (x, y), (run, rise) = (points[point] - sides[side, 0]).T, (sides[:, 1] - sides[:, 0])[side].T
    is_passed = x > y * run / rise
    return point[is_passed], side[is_passed]

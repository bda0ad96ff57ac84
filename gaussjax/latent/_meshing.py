"""Quality triangulations of points and polygons, on pythoncdt's constrained Delaunay refinement."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from gaussjax._checks import import_extra
from gaussjax.latent._rows import read_points, refuse
from gaussjax.linalg._pattern import ranges

Points = Float[np.ndarray, "n 2"]

_MOST_VERTICES = 5_000_000
_ROUNDS = 40
# A honeycomb with this share of the longest edge has no gap wide enough to refine into.
_SPACING = 0.85
_LARGEST_ANGLE = 33


def triangulate(
    points: Any,
    boundary: Any,
    holes: Sequence[Any],
    max_edge: float | None,
    min_angle: float,
    merge: float | None,
    extension: float | None,
    outer_edge: float | None,
) -> tuple[Points, Int[np.ndarray, "m 3"]]:
    """See `Mesh.build`."""
    if points is None and boundary is None:
        raise ValueError("A mesh needs points, a boundary, or both.")
    sites = np.zeros((0, 2)) if points is None else read_points(points, 2, "points")
    shore = None if boundary is None else _read_polygon(boundary, "boundary")
    islands = [_read_polygon(hole, f"holes[{k}]") for k, hole in enumerate(holes)]
    outline = sites if shore is None else shore
    if not (diameter := float(np.hypot(*np.ptp(outline, axis=0))) if len(outline) else 0):
        raise ValueError("points must hold at least two distinct points.")
    edge = _length(max_edge, "max_edge", diameter / 20)
    coarse = _length(outer_edge, "outer_edge", 3 * edge)
    merge = _length(merge, "merge", edge / 5, may_be_zero=True)
    margin = _length(extension, "extension", diameter / 5 * (shore is None), may_be_zero=True)
    if not 0 <= min_angle <= _LARGEST_ANGLE:
        raise ValueError(f"min_angle must be from 0 to {_LARGEST_ANGLE} degrees, not {min_angle}.")
    if np.prod(np.ptp(outline, axis=0) / edge + 1) > _MOST_VERTICES / 2:
        raise ValueError(
            f"max_edge={edge:g} would need millions of vertices for a domain {diameter:g} across. "
            "It is in the units of the coordinates."
        )

    inner = _offset(sites, edge / 2) if shore is None else shore
    rings = [_divided(_offset(inner, margin), coarse) if margin else _divided(inner, edge)]
    rings += [_divided(island, edge) for island in islands]
    if shore is not None:
        beyond = ~_inside(sites, rings) & (_distance(sites, rings, edge) > 1e-9 * diameter)
        refuse(beyond, "points has a point outside the boundary, or in a hole.")
    sites = _thinned(sites[_distance(sites, rings, edge) > max(merge / 2, 1e-9 * diameter)], merge)
    if margin:
        rim = _thinned(_divided(inner, _SPACING * edge), edge / 3)
        sites = np.concatenate([sites, _away_from(rim, np.concatenate([sites, *rings]), edge / 3)])
    filling = _honeycomb(inner, _SPACING * edge)
    filling = filling[_inside(filling, [inner, *rings[1:]])]
    filling = _away_from(filling, np.concatenate([sites, *rings]), 0.4 * edge)
    filling = filling[_distance(filling, rings, edge) > 0.3 * edge]

    def limit(places: Points) -> np.ndarray:
        return (
            np.where(_inside(places, [inner]), edge, coarse)
            if margin
            else np.full(len(places), edge)
        )

    return _refined(rings, np.concatenate([sites, filling]), limit, min_angle, 1e-9 * diameter)


def _length(value: float | None, name: str, default: float, *, may_be_zero: bool = False) -> float:
    if value is not None and not (0 < value < math.inf or (may_be_zero and value == 0)):
        raise ValueError(f"{name} must be a positive length, but is {value!r}.")
    return default if value is None else float(value)


def _read_polygon(corners: Any, name: str) -> Points:
    ring = read_points(corners, 2, name)
    ring = ring[(ring != np.roll(ring, 1, axis=0)).any(axis=1)]
    if len(ring) < 3 or np.linalg.matrix_rank(ring - ring[0]) < 2:
        raise ValueError(f"{name} must be a polygon with at least three corners and some area.")
    return ring


def _offset(points: Points, width: float) -> Points:
    """A convex polygon with few corners, at least `width` from all the points."""
    angles = np.arange(16) * np.pi / 8
    normals, centre = np.stack([np.cos(angles), np.sin(angles)], axis=1), points.mean(axis=0)
    support = ((points - centre) @ normals.T).max(axis=0) + width
    sides = np.stack([normals, np.roll(normals, 1, axis=0)], axis=1)
    heights = np.stack([support, np.roll(support, 1)], axis=1)
    return centre + np.linalg.solve(sides, heights[..., None])[..., 0]


def _divided(ring: Points, longest: float) -> Points:
    sides = np.roll(ring, -1, axis=0) - ring
    counts = np.ceil(np.hypot(*sides.T) / longest).astype(int)
    piece, side = ranges(0 * counts, counts)
    return ring[side] + (piece / counts[side])[:, None] * sides[side]


def _honeycomb(ring: Points, spacing: float) -> Points:
    (left, bottom), (right, top) = ring.min(axis=0), ring.max(axis=0)
    x, y = np.meshgrid(np.arange(left, right, spacing), np.arange(bottom, top, spacing * 0.75**0.5))
    x[1::2] += spacing / 2
    return np.stack([x.ravel(), y.ravel()], axis=1)


def _sides(rings: Sequence[Points]) -> tuple[Points, Points]:
    return np.concatenate(rings), np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])


def _beside(points: Points, starts: Points, ends: Points, reach: float) -> tuple[Any, Any]:
    """Each point with each side whose heights come within `reach` of its own."""
    order = np.argsort(points[:, 1])
    low = np.searchsorted(points[order, 1], np.minimum(starts, ends)[:, 1] - reach)
    high = np.searchsorted(points[order, 1], np.maximum(starts, ends)[:, 1] + reach)
    place, side = ranges(low, high - low)
    return order[place], side


def _inside(points: Points, rings: Sequence[Points]) -> Bool[np.ndarray, " n"]:
    """By the parity of the sides that a ray to the left crosses."""
    starts, ends = _sides(rings)
    point, side = _beside(points, starts, ends, 0)
    (x, y), (run, rise) = (points[point] - starts[side]).T, (ends - starts)[side].T
    return np.bincount(point, x > y * run / rise, len(points)) % 2 == 1


def _distance(points: Points, rings: Sequence[Points], at_most: float) -> np.ndarray:
    starts, ends = _sides(rings)
    point, side = _beside(points, starts, ends, at_most)
    offsets, sides = points[point] - starts[side], (ends - starts)[side]
    along = np.clip((offsets * sides).sum(axis=1) / (sides**2).sum(axis=1), 0, 1)
    distance = np.full(len(points), at_most)
    np.minimum.at(distance, point, np.hypot(*(offsets - along[:, None] * sides).T))
    return distance


def _thinned(points: Points, merge: float) -> Points:
    from scipy.spatial import KDTree  # Slow to import.

    tree, dropped, kept = KDTree(points), np.zeros(len(points), bool), []
    for index, point in enumerate(points):
        if not dropped[index]:
            kept.append(index)
            dropped[tree.query_ball_point(point, merge)] = True
    return points[kept]


def _away_from(points: Points, others: Points, distance: float) -> Points:
    from scipy.spatial import KDTree

    return points[KDTree(others).query(points)[0] > distance]


def _refined(
    rings: list[Points],
    seeds: Points,
    limit: Callable[[Points], np.ndarray],
    min_angle: float,
    shortest: float,
) -> tuple[Points, np.ndarray]:
    """Takes turns to mend sharp angles and to split triangles with long edges."""
    # Without a frame, slivers form outside the straight sides and keep them from being split.
    frame = _offset(rings[0], np.ptp(rings[0], axis=0).max())
    vertices = np.concatenate([*rings, seeds, frame])
    ends = np.cumsum([0, *map(len, rings)])
    loops = [np.arange(ends[k], ends[k + 1]) for k in range(len(rings))]
    fixed = np.stack(_sides(loops), axis=1)
    vertices, renumbered = _without_repeats(vertices)
    fixed = renumbered[fixed]
    for _ in range(_ROUNDS):
        vertices, triangles, fixed = _delaunay(vertices, fixed, min_angle, shortest)
        corners = vertices[triangles]
        sides, centres = np.roll(corners, -1, axis=1) - corners, corners.mean(axis=1)
        lengths = np.linalg.norm(sides, axis=-1)
        probes = (0.9 * corners + 0.1 * centres[:, None]).reshape(-1, 2)
        limits = np.minimum(limit(probes).reshape(-1, 3).min(axis=1), limit(centres))
        long = np.flatnonzero(lengths.max(axis=1) > limits * (1 + 1e-9))
        if not len(long):
            used, triangles = np.unique(triangles, return_inverse=True)
            return vertices[used], triangles.reshape(-1, 3)
        long, gap = long[np.argsort(-lengths[long].max(axis=1))], limits[long].min() / 2
        added = _circumcentres(corners[long])
        is_clear = _inside(added, rings) & (_distance(added, rings, gap) > gap / 2)
        middles = (corners + sides / 2)[long, lengths[long].argmax(axis=1)]
        added = _thinned(np.where(is_clear[:, None], added, middles), gap)
        vertices = np.concatenate([vertices, added])
    raise ValueError("The mesh could not be refined. Lower min_angle, or raise merge.")


def _circumcentres(corners: Float[np.ndarray, "m 3 2"]) -> Points:
    sides = corners[:, 1:] - corners[:, :1]
    halves = np.sum(sides**2, axis=-1, keepdims=True) / 2
    return corners[:, 0] + np.linalg.solve(sides, halves)[..., 0]


def _without_repeats(vertices: Points) -> tuple[Points, np.ndarray]:
    _, first, which = np.unique(vertices, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return vertices[first[order]], np.argsort(order)[which.ravel()]


def _delaunay(
    vertices: Points, fixed: np.ndarray, min_angle: float, shortest: float
) -> tuple[Points, np.ndarray, np.ndarray]:
    cdt = import_extra("pythoncdt", "mesh")
    mesh = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    mesh.insert_vertices(np.ascontiguousarray(vertices))
    try:
        mesh.insert_edges(np.ascontiguousarray(fixed, np.uint32))
    except RuntimeError:
        raise ValueError("The boundary or a hole crosses itself, or one crosses another.") from None
    outside = mesh.collect_outer_triangles_and_holes()
    criterion = cdt.RefinementCriterion.SMALLEST_ANGLE
    mesh.refine_triangles(_MOST_VERTICES, criterion, math.radians(min_angle), outside, shortest)
    mesh.erase_outer_triangles_and_holes()
    points = mesh.vertices_array()
    return (
        np.stack([points["x"], points["y"]], axis=1),
        mesh.triangles_array()["vertices"].astype(int),
        np.array(sorted((edge.v1, edge.v2) for edge in mesh.fixed_edges)),
    )

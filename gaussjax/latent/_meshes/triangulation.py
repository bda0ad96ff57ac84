"""Quality triangulations of points and polygons, on pythoncdt's constrained Delaunay refinement."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float, Int

from gaussjax._core.checks import as_numbers, import_extra
from gaussjax._data.names import in_one_order
from gaussjax._data.rows import refuse
from gaussjax._data.types import Data
from gaussjax.latent._meshes.outline import (
    Points,
    Sides,
    distance,
    inside,
    outline,
    place,
    sides_of,
)
from gaussjax.latent._places import read_points
from gaussjax.linalg._sparse.pattern import ranges

MOST_VERTICES = 5_000_000
# Good angles in a gap take about its length over its width in vertices, which has no bound.
_MOST_FOR_ANGLES = 200_000
_ROUNDS = 40
# A honeycomb with this share of the longest edge has no gap wide enough to refine into.
_SPACING = 0.85
_LARGEST_ANGLE = 33


def triangulate(
    points: Data | None,
    boundary: Data | None,
    holes: Iterable[Data] | None,
    max_edge: float | None,
    min_angle: float,
    merge: float | None,
    extension: float | None,
    outer_edge: float | None,
) -> tuple[Points, Int[np.ndarray, "m 3"]]:
    """See `Mesh.build`."""
    if points is None and boundary is None:
        raise ValueError("A mesh needs points, a boundary, or both.")
    if not isinstance(holes, Iterable | None) or hasattr(holes, "columns"):
        raise ValueError("holes must be a list of polygons. For a single one, pass [polygon].")
    points, boundary, *holes = in_one_order([points, boundary, *(() if holes is None else holes)])
    sites = np.zeros((0, 2)) if points is None else read_points(points, 2, "points")
    shore = None if boundary is None else _read_polygon(boundary, "boundary")
    islands = [_read_polygon(hole, f"holes[{k}]") for k, hole in enumerate(holes)]
    extent = sites if shore is None else shore
    if not (diameter := float(np.hypot(*np.ptp(extent, axis=0))) if len(extent) else 0):
        raise ValueError("points must hold at least two distinct points.")
    edge = read_length(max_edge, "max_edge", diameter / 20)
    coarse = read_length(outer_edge, "outer_edge", 3 * edge)
    merge = read_length(merge, "merge", edge / 5, may_be_zero=True)
    margin = read_length(extension, "extension", diameter / 5 * (shore is None), may_be_zero=True)
    angle = read_angle(min_angle)
    if np.prod(np.ptp(extent, axis=0) / edge + 1) > MOST_VERTICES / 2:
        raise ValueError(
            f"max_edge={edge:g} would need millions of vertices for a domain {diameter:g} across. "
            "It is in the units of the coordinates."
        )
    if np.prod((np.ptp(extent, axis=0) + 2 * margin) / coarse + 1) > MOST_VERTICES / 2 and margin:
        raise ValueError(
            f"extension={margin:g} with outer_edge={coarse:g} would need millions of vertices. "
            "Both are in the units of the coordinates."
        )
    # Far from the origin, rounding alone moves a corner by more than this share of the diameter.
    tolerance = max(1e-9 * diameter, 32 * float(np.spacing(np.abs(extent).max())))
    if edge < 100 * tolerance:
        raise ValueError(
            f"Edges of {edge:g} are lost in the rounding of coordinates as large as "
            f"{np.abs(extent).max():g}. Subtract an origin from them."
        )

    inner = _offset(sites, edge / 2) if shore is None else shore
    outer = _offset(inner, margin) if margin else inner
    sides, owners = outline([outer, *islands], tolerance)
    sides = _divided(sides, np.where((owners == 0) & (margin > 0), coarse, edge))
    corners, core = sides.reshape(-1, 2), sides_of(inner)
    if shore is not None:
        beyond = ~inside(sites, sides) & (distance(sites, sides, edge) > tolerance)
        refuse(beyond, "points has a point outside the boundary, or in a hole.")
    is_clear = distance(sites, sides, max(edge, merge)) > max(merge / 2, tolerance)
    sites = thinned(sites[is_clear], max(merge, tolerance))
    if margin:
        rim = thinned(_divided(core, _SPACING * edge)[:, 0], edge / 3)
        rim = away_from(rim, np.concatenate([sites, corners]), edge / 3)
        # One that all but lies on the side of a hole would leave a sliver.
        sites = np.concatenate([sites, rim[distance(rim, sides, edge) > edge / 100]])
    filling = _honeycomb(inner, _SPACING * edge)
    filling = filling[inside(filling, core) & inside(filling, sides)]
    filling = away_from(filling, np.concatenate([sites, corners]), 0.4 * edge)
    filling = filling[distance(filling, sides, edge) > 0.3 * edge]

    def limit(places: Points) -> np.ndarray:
        is_fine = inside(places, core) if margin else np.ones(len(places), bool)
        return np.where(is_fine, edge, coarse)

    # Without a frame, slivers form outside the straight sides and keep them from being split.
    around = _divided(sides_of(outer), coarse if margin else edge)[:, 0]
    frame = _offset(around, np.ptp(around, axis=0).max())
    seeds = np.concatenate([sites, filling, frame])
    return _refined(sides, seeds, limit, angle, tolerance)


def read_angle(min_angle: float) -> float:
    if (angle := as_numbers(min_angle, "min_angle")).ndim or not 0 <= angle <= _LARGEST_ANGLE:
        raise ValueError(f"min_angle must be from 0 to {_LARGEST_ANGLE} degrees, not {min_angle}.")
    return float(angle)


def read_length(value: object, name: str, default: float, *, may_be_zero: bool = False) -> float:
    if value is None:
        return default
    length = as_numbers(value, name)
    if length.ndim or not (0 < length < math.inf or (may_be_zero and length == 0)):
        raise ValueError(f"{name} must be a positive length, but is {value!r}.")
    return float(length)


def _read_polygon(corners: Data, name: str) -> Points:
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


def _divided(sides: Sides, longest: float | np.ndarray) -> Sides:
    along = sides[:, 1] - sides[:, 0]
    counts = np.ceil(np.hypot(*along.T) / longest).astype(int)
    piece, side = ranges(0 * counts, counts)
    starts = sides[side, 0] + (piece / counts[side])[:, None] * along[side]
    is_last = piece == counts[side] - 1
    ends = np.where(is_last[:, None], sides[side, 1], np.roll(starts, -1, axis=0))
    return np.stack([starts, ends], axis=1)


def _honeycomb(ring: Points, spacing: float) -> Points:
    (left, bottom), (right, top) = ring.min(axis=0), ring.max(axis=0)
    x, y = np.meshgrid(np.arange(left, right, spacing), np.arange(bottom, top, spacing * 0.75**0.5))
    x[1::2] += spacing / 2
    return np.stack([x.ravel(), y.ravel()], axis=1)


def thinned(points: np.ndarray, merge: float | np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree  # Slow to import.

    tree, dropped, kept = KDTree(points), np.zeros(len(points), bool), []
    for index, (point, reach) in enumerate(
        zip(points, np.broadcast_to(merge, len(points)), strict=True)
    ):
        if not dropped[index]:
            kept.append(index)
            dropped[tree.query_ball_point(point, reach)] = True
    return points[kept]


def away_from(points: np.ndarray, others: np.ndarray, gap: float) -> np.ndarray:
    from scipy.spatial import KDTree

    return points[KDTree(others).query(points)[0] > gap]


def _refined(
    border: Sides,
    seeds: Points,
    limit: Callable[[Points], np.ndarray],
    min_angle: float,
    shortest: float,
) -> tuple[Points, np.ndarray]:
    """Takes turns to mend sharp angles and to split triangles with long edges."""
    vertices, renumbered = _without_repeats(np.concatenate([border[:, 0], seeds, border[:, 1]]))
    fixed = np.stack([renumbered[: len(border)], renumbered[-len(border) :]], axis=1)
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
        is_clear = inside(added, border) & (distance(added, border, gap) > gap / 2)
        middles = (corners + sides / 2)[long, lengths[long].argmax(axis=1)]
        added = thinned(np.where(is_clear[:, None], added, middles), gap)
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
    order, crossings = cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED
    mesh = cdt.Triangulation(order, crossings, 0.0)
    mesh.insert_vertices(np.ascontiguousarray(vertices))
    try:
        mesh.insert_edges(np.ascontiguousarray(fixed, np.uint32))
    except RuntimeError:
        raise ValueError("Sides of the boundary or of holes cross within rounding error.") from None
    outside = mesh.collect_outer_triangles_and_holes()
    criterion = cdt.RefinementCriterion.SMALLEST_ANGLE
    most = min(_MOST_FOR_ANGLES + 20 * len(fixed) + 4 * len(vertices), MOST_VERTICES)
    mesh.refine_triangles(most, criterion, math.radians(min_angle), outside, shortest)
    mesh.erase_outer_triangles_and_holes()
    found = mesh.vertices_array()
    points = np.stack([found["x"], found["y"]], axis=1)
    if len(points) >= len(vertices) + most:
        raise ValueError(
            f"The mesh would need over {most:,} more vertices near {place(points[-1])}, where "
            "sides or points almost touch. Join them, move them apart, or lower min_angle."
        )
    triangles = mesh.triangles_array()["vertices"].astype(int)
    return points, triangles, np.array(sorted((edge.v1, edge.v2) for edge in mesh.fixed_edges))

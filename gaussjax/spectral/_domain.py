"""Where the fields were observed, in coordinates that have no units."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gaussjax._core.checks import as_finite, is_concrete
from gaussjax._core.chunks import map_in_chunks
from gaussjax._core.module import AnyArray, Module
from gaussjax._core.programs import compiled
from gaussjax._data.names import Names


class Domain(Module):
    """The D points in use, and the map of their bounding box onto [-1, 1] along each axis.

    Its arrays stay with NumPy, which keeps a distant origin exact while float64 is off.
    """

    points: Float[AnyArray, "D d"]
    mask: Bool[Any, "*grid"]  # The shape of one field as it was given, and its D cells in use.
    centre: Float[AnyArray, " d"]
    stretch: Float[AnyArray, " d"]
    # Those of a data frame's columns, to which new points are matched.
    names: Names = eqx.field(static=True)

    def to_unit(self, points: Float[AnyArray, "P d"]) -> Float[Any, "P d"]:
        return (points - self.centre[None]) * self.stretch[None]

    def nearest(self, unit: Float[AnyArray, "P d"]) -> Int[Any, " P"]:
        """The index of the observed point that is closest to each of these, in the unit box."""
        observed = self.to_unit(self.points)
        if not is_concrete((observed, unit)):
            return _nearest_by_comparison(observed, unit)
        from scipy.spatial import KDTree

        return KDTree(observed, balanced_tree=False).query(unit)[1]


def make_domain(
    points: Float[AnyArray, "D d"], mask: Bool[np.ndarray, "*grid"], names: Names
) -> Domain:
    xp: Any = np if is_concrete(points) else jnp
    points = points.astype(float)
    low, high = points.min(axis=0), points.max(axis=0)
    # An axis along which nothing varies is ignored.
    stretch = xp.where(high > low, 2 / xp.where(high > low, high - low, 1), 0)
    return Domain(points, mask, (low + high) / 2, stretch, names)


@compiled
def _nearest_by_comparison(observed: Array, queries: Array) -> Array:
    def search(some: Array) -> Array:
        return jnp.argmin(jnp.sum((some[:, None] - observed[None]) ** 2, axis=-1), axis=1)

    return map_in_chunks(search, queries, observed.size)


def as_pairs(
    u: Any, v: Any, dimension: int | None
) -> tuple[Float[AnyArray, "P d"], Float[AnyArray, "P d"]]:
    """Two sets of equally many points. A single point is paired with each of the other set."""
    first, second = _as_query(u, "u", dimension), _as_query(v, "v", dimension)
    try:
        shape = np.broadcast_shapes(first.shape[:1], second.shape[:1]) + first.shape[1:]
    except ValueError:
        shape = None
    if shape is None or first.shape[1] != second.shape[1]:
        raise ValueError(
            f"u and v are paired row by row, but have shapes {first.shape} and {second.shape}. "
            "Give both the same shape, or make one of them a single point."
        )
    xp: Any = np if is_concrete((first, second)) else jnp
    return xp.broadcast_to(first, shape), xp.broadcast_to(second, shape)


def _as_query(value: Any, name: str, dimension: int | None) -> Float[AnyArray, "P d"]:
    given = as_finite(getattr(value, "points", value), name)
    points = given
    if given.ndim < 2:
        points = given.reshape(-1, 1) if dimension in (1, None) else given.reshape(1, -1)
    if points.ndim != 2 or points.size == 0 or dimension not in (None, points.shape[1]):
        raise ValueError(
            f"{name} must have shape (P, {dimension or 'd'}), one row for each of P > 0 points, "
            f"but has shape {given.shape}."
        )
    return points

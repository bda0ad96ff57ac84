"""Meshes, networks, and values on them or on grids."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from gaussjax._core.checks import as_finite, import_extra
from gaussjax._data.sphere import LonLat, in_degrees
from gaussjax._data.types import Data
from gaussjax.latent import Mesh, Network
from gaussjax.plot._axes import DATA_COLOUR, Axes, add_colorbar, literal, one_panel, set_aspect
from gaussjax.plot._series import paths
from gaussjax.process import Grid


def mesh(mesh: Mesh | Network, points: ArrayLike | None = None, *, ax: Axes | None = None) -> Axes:
    """The edges of a mesh or a network, and perhaps the coordinates of some `points` on it.

    Args:
        mesh: a `Mesh` or a `Network`.
        points: shape (m, 2).
        ax: where to draw. By default, a new figure.

    Returns:
        The axes.

    Example:
        plot.mesh(mesh, sites)
    """
    if not isinstance(mesh, Mesh | Network):
        raise ValueError(f"mesh must be a latent.Mesh or Network, but is a {type(mesh).__name__}.")
    middle = _middle_longitude(mesh)
    vertices = _coordinates(mesh.vertices, "The vertices", middle)
    sites = None if points is None else _coordinates(points, "points", middle)
    if sites is not None and sites.shape[1] != vertices.shape[1]:
        raise ValueError(
            f"points must have {vertices.shape[1]} coordinate(s), as the vertices do, but have "
            f"{sites.shape[1]}."
        )
    ax, is_line = one_panel(ax), vertices.shape[1] == 1
    if isinstance(mesh, Mesh) and mesh.triangles is not None:
        ax.triplot(
            *vertices.T,
            mesh.triangles,
            mask=_cross_seam(mesh, vertices),
            color=DATA_COLOUR,
            linewidth=0.4,
        )
    else:
        _segments(ax, _in_plane(vertices)[mesh._cells], color=DATA_COLOUR, linewidth=0.8)
        ax.plot(*_in_plane(vertices).T, "|" if is_line else ".", color=DATA_COLOUR)
    if sites is not None:
        ax.plot(*_in_plane(sites).T, ".", color="C3", markersize=4)
    if is_line:
        ax.set_yticks([])
    set_aspect(ax, _in_plane(vertices))
    return ax


def field(
    x: Data | Mesh | Network,
    values: ArrayLike,
    *,
    label: str | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Values in a plane as colours, with the first coordinate across. On a line, a curve.

    Args:
        x: a `Grid`, a `latent.Mesh`, a `latent.Network`, a `LonLat`, or points of shape (n, 2).
            The globe is drawn in degrees.
        values: one for each cell, node or point. NaN is left blank.
        label: the name of the values.
        colorbar: whether to add one.
        ax: where to draw. By default, a new figure.
        style: passed to matplotlib, such as `cmap`, `vmin` and `vmax`.

    Returns:
        The axes.

    Example:
        plot.field(grid, X[0])
    """
    points = _coordinates(
        x.vertices if isinstance(x, Mesh | Network) else x, "x", _middle_longitude(x)
    )
    heights = as_finite(values, "values", allow_nan=True)
    shapes = dict.fromkeys([x.shape if isinstance(x, Grid) else (len(points),), (len(points),)])
    if heights.shape not in shapes:
        raise ValueError(
            f"values must have shape {' or '.join(map(str, shapes))}, one for each point or node "
            f"of x, but has {heights.shape}."
        )
    ax, heights = one_panel(ax), heights.ravel()
    if points.shape[1] == 1 and not isinstance(x, Network):
        ax.set_ylabel(literal(label or ""))
        return paths(points, heights, ax=ax, **style)
    artist = _colours(ax, x, _in_plane(points), heights, style)
    if colorbar:
        add_colorbar(ax, artist, label)
    set_aspect(ax, _in_plane(points))
    return ax


def _colours(
    ax: Any, x: Data | Mesh | Network, points: np.ndarray, values: np.ndarray, style: dict
) -> Any:
    if isinstance(x, Grid):
        edges = [
            np.append(axis, axis[-1] + step) - step / 2
            for axis, step in zip(x.axes, x.step, strict=True)
        ]
        return ax.pcolormesh(*edges, values.reshape(x.shape).T, **({"rasterized": True} | style))
    if isinstance(x, Mesh):
        blank = np.isnan(values[x.triangles]).any(axis=1) | _cross_seam(x, points)
        style = {"shading": "gouraud", "rasterized": True} | style
        return ax.tripcolor(*points.T, values, triangles=x.triangles, mask=blank, **style)
    if isinstance(x, Network):
        limits = style.pop("vmin", None), style.pop("vmax", None)
        style = {"linewidths": 3, "capstyle": "round"} | style
        lines = _segments(ax, points[x._cells], array=values[x._cells].mean(axis=1), **style)
        lines.set_clim(*limits)
        return lines
    return ax.scatter(*points.T, c=values, **({"s": 16} | style))


def _segments(ax: Axes, ends: np.ndarray, **style: Any) -> Any:
    lines = import_extra("matplotlib.collections", "plot").LineCollection(ends, **style)
    ax.add_collection(lines)
    ax.autoscale_view()
    return lines


def _middle_longitude(x: object) -> float | None:
    """Of a map in degrees, for what lies on the globe. It keeps a Pacific region whole."""
    if not (isinstance(x, LonLat) or (isinstance(x, Mesh) and x._width == 3)):
        return None
    lon = in_degrees(np.asarray(x.vertices if isinstance(x, Mesh) else x))[:, 0]
    return 180.0 if np.ptp(lon % 360) < np.ptp(lon) - 20 else 0.0


def _cross_seam(mesh: Any, points: np.ndarray) -> np.ndarray:
    return (mesh._width == 3) & (np.ptp(points[mesh.triangles, 0], axis=1) > 180)


def _coordinates(x: object, name: str, middle: float | None) -> np.ndarray:
    points = as_finite(x, name)
    if middle is not None and points.shape[1:] == (3,):
        return in_degrees(points, middle)
    if not points.ndim or not points.size or points.shape[1:] not in ((), (1,), (2,)):
        raise ValueError(
            f"{name} must lie on a line or in a plane, but the shape is {points.shape}. Draw a "
            "volume one slice at a time."
        )
    return points.reshape(len(points), -1)


def _in_plane(points: np.ndarray) -> np.ndarray:
    return np.pad(points, [(0, 0), (0, 2 - points.shape[1])])

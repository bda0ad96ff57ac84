"""Reading a series of fields, given as a table or on a grid, into the form that estimators use."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from gaussjax._core.checks import as_finite, as_numbers, is_concrete
from gaussjax._core.module import AnyArray
from gaussjax._data.names import names_of
from gaussjax.spectral._domain import Domain, make_domain


class Fields(NamedTuple):
    """X[t, j] = mean[j] + scale * series[j, t], where `series` has a mean square of 1.

    Norms hold fourth powers of the data, which would leave float32's range in many units.
    """

    series: Float[Any, "D times"]
    mean: Float[AnyArray, " D"]
    scale: Float[AnyArray, ""]
    domain: Domain


def read_fields(X: Any, points: Any, mask: Any) -> Fields:
    values, used = read_values(X, mask)
    domain = make_domain(_read_points(points, used), used, names_of(points))
    dtype = jax.dtypes.canonicalize_dtype(values.dtype)
    if not is_concrete(values):
        centred = values - values.mean(axis=0, keepdims=True)
        square = jax.lax.stop_gradient(jnp.mean(centred**2))
        scale = jnp.sqrt(jnp.where(square > 0, square, 1))
        return Fields(centred.T / scale, values.mean(axis=0), scale, domain)
    # In float64 and from the first field, so that a large level costs no digits, and a constant
    # series becomes exactly zero.
    series = np.subtract(values.T, values[0, :, None], dtype=np.float64, order="C")
    level = series.mean(axis=1)
    series -= level[:, None]
    size = math.sqrt(np.vdot(series, series) / series.size) or 1.0
    series /= size
    return Fields(
        series.astype(dtype, copy=False), values[0] + level, np.asarray(size, dtype), domain
    )


def read_values(X: Any, mask: Any) -> tuple[Float[AnyArray, "times D"], Bool[np.ndarray, "*grid"]]:
    """The cells of X that are in use, as columns in row-major order, and the mask of them."""
    array = as_numbers(X, "X")
    if not 2 <= array.ndim <= 4 or len(array) < 2 or array.size == 0:
        raise ValueError(
            "X must have shape (times, D), or (times, *grid) for a grid of 1 to 3 dimensions, "
            f"with at least 2 times, but has shape {array.shape}."
        )
    used = read_mask(mask, array.shape[1:])
    return select(array, used), used


def select(array: Float[AnyArray, "times *grid"], used: np.ndarray) -> Float[AnyArray, "times D"]:
    """The cells in use, which must be finite. The others may hold anything."""
    values = array.reshape(len(array), -1) if used.all() else array[:, used]
    if is_concrete(values) and not np.isfinite(values).all():
        bad = ~np.isfinite(values)
        time, column = np.unravel_index(bad.argmax(), bad.shape)
        kind = "NaN" if np.isnan(values[time, column]) else "an infinite value"
        raise ValueError(
            f"X must be finite, but holds {kind} at time {time} of {name_cell(column, used)} "
            f"({bad.sum()} in all). Fill the gaps, or leave those points out with "
            "mask=np.isfinite(X).all(axis=0)."
        )
    return values


def name_cell(column: Any, used: np.ndarray) -> str:
    index = np.argwhere(used)[column].tolist()
    return f"column {index[0]}" if used.ndim == 1 else f"voxel {tuple(index)}"


def read_mask(mask: Any, grid: tuple[int, ...]) -> Bool[np.ndarray, "*grid"]:
    if mask is None:
        return np.ones(grid, bool)
    if not is_concrete(mask):
        raise ValueError("mask sets the number of points, so it cannot be traced. Close over it.")
    # A mask that is computed from a masked array is one too.
    given = as_numbers(mask.filled(0) if np.ma.isMaskedArray(mask) else mask, "mask")
    if given.shape != grid:
        raise ValueError(
            f"mask must have the shape of one field, {grid}, but has shape {given.shape}."
        )
    if not np.isin(given, (0, 1)).all():
        raise ValueError("mask must hold only True and False. Threshold it, as in mask > 0.")
    if not given.any():
        raise ValueError("mask leaves no points. It must be True at the points to use.")
    return given.astype(bool)


def _read_points(points: Any, used: np.ndarray) -> Float[AnyArray, "D d"]:
    if points is None:
        return np.argwhere(used)
    is_grid = hasattr(points, "points")
    if is_grid and used.ndim > 1 and tuple(getattr(points, "shape", used.shape)) != used.shape:
        raise ValueError(
            f"points is a grid of shape {points.shape}, but each field of X has shape {used.shape}."
        )
    given = as_finite(points.points if is_grid else points, "points")
    rows = given
    if given.ndim == 1:
        rows = given[:, None]
    elif given.size and (used.ndim == 1 < given.ndim or given.shape[:-1] == used.shape):
        rows = given.reshape(-1, given.shape[-1])
    if rows.ndim == 2 and rows.size:
        if len(rows) == used.size:
            return rows[used.ravel()]
        if len(rows) == used.sum():
            return rows
    masked = "" if used.all() else f", or for each of the {used.sum()} in the mask"
    raise ValueError(
        f"points has shape {given.shape}, which does not match the {used.size} columns of X. It "
        f"needs shape ({used.size}, d): one row for each column{masked}. Time is the first axis "
        "of X."
    )

"""Removing each voxel's trend, and scaling it."""

import numpy as np
from jaxtyping import ArrayLike, Float

from gaussjax._core.checks import as_count, is_concrete
from gaussjax._data.types import Data
from gaussjax.spectral._fields import name_cell, read_values

_COLUMNS_AT_ONCE = 4096


def preprocess(
    X: ArrayLike, *, detrend: int = 0, scale: bool = False, mask: Data | None = None
) -> Float[np.ndarray, "times *grid"]:
    """Remove a polynomial trend from the series at each point, and optionally scale it.

    Args:
        X: of shape (times, D) or (times, *grid).
        detrend: the degree of the least-squares polynomial in time. 0 removes the mean alone.
        scale: whether to divide what is left by its standard deviation.
        mask: True at the points to use. The others come back as zero.

    Returns:
        A NumPy array with the shape and precision of X.

    Example:
        spectral.preprocess(X, detrend=2, scale=True)
    """
    if not is_concrete(X):
        raise ValueError("preprocess checks the values of X, so call it outside jit.")
    values, used = read_values(X, mask)
    times, degree = len(values), as_count(detrend, "detrend", 0)
    if degree > times - 2:
        raise ValueError(
            f"A polynomial of degree detrend={degree} leaves nothing of {times} times. Lower it."
        )
    trends = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, times), degree))[0]
    result = np.zeros((times, used.size), values.dtype)
    cells, flat = np.flatnonzero(used), np.zeros(values.shape[1], bool)
    for start in range(0, len(cells), _COLUMNS_AT_ONCE):
        some = slice(start, start + _COLUMNS_AT_ONCE)
        block = np.subtract(values[:, some], values[0, some], dtype=np.float64)
        # What an exact polynomial leaves behind: the rounding of its values, and that of the fit.
        rounding = np.finfo(values.dtype).eps / 2 * np.abs(values[:, some]).max(axis=0)
        rounding = rounding + 64 * np.finfo(float).eps * np.abs(block).max(axis=0)
        block -= trends @ (trends.T @ block)
        if scale:
            spread = block.std(axis=0)
            flat[some] = spread <= rounding
            block /= np.where(flat[some], 1, spread)
        result[:, cells[some]] = block
    if flat.any():
        after = f" once its trend of degree {degree} is removed" if degree else ""
        raise ValueError(
            f"X cannot be scaled: {name_cell(flat.argmax(), used)} is constant{after} "
            f"({flat.sum()} in all). Leave such points out with a mask, such as "
            "mask=np.ptp(X, axis=0) > 0, or pass scale=False."
        )
    return result.reshape(times, *used.shape)

"""The error in an estimated `mean` and `beta`, which universal kriging allows for."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from gaussjax._model.protocol import Shifts
from gaussjax.inference._coordinates import Coordinates

# The parameters that enter the mean linearly, in either family.
LINEAR = ("mean", "beta")


def as_shifts(columns: Float[np.ndarray, "k m"], shapes: Mapping[str, tuple[int, ...]]) -> Shifts:
    """Each column holds all these parameters, flattened one after another."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])[:-1]
    return tuple(
        {
            name: part.reshape(shapes[name])
            for name, part in zip(shapes, np.split(column, ends), strict=True)
        }
        for column in columns.T
    )


def error_shifts(
    coordinates: Coordinates, vector: np.ndarray, covariance: Float[np.ndarray, "size size"]
) -> Shifts:
    """Independent errors of the coefficients, of one sd each, were the other estimates right.

    Without priors their covariance is (X' Σ⁻¹ X)⁻¹, over all the data of the fit.
    """
    shapes = {part.name: part.shape for part in coordinates.parts if part.name in LINEAR}
    own, sd = coordinates.index(shapes), np.sqrt(np.diagonal(covariance))
    if not len(own) or not np.isfinite(covariance).all():
        return ()
    unit = np.where(sd > 0, sd, 1)
    correlation, others = covariance / np.outer(unit, unit), np.setdiff1d(np.arange(len(sd)), own)
    cross = correlation[np.ix_(own, others)]
    inverse = np.linalg.pinv(correlation[np.ix_(others, others)], rtol=1e-12, hermitian=True)
    values, vectors = np.linalg.eigh(correlation[np.ix_(own, own)] - cross @ inverse @ cross.T)
    root = unit[own, None] * vectors * np.sqrt(np.maximum(values, 0))
    if any(not part.is_real for part in coordinates.parts if part.name in LINEAR):
        # A prior has narrowed the range, so the vector is not on the natural scale.
        ends = [coordinates.to_values(vector + step * sd) for step in (-1e-3, 1e-3)]
        slopes = np.concatenate([np.ravel(np.subtract(ends[1][k], ends[0][k])) for k in shapes])
        root *= (slopes / (2e-3 * unit[own]))[:, None]
    return as_shifts(root, shapes)

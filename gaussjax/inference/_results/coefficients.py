"""The error in an estimated `mean` and `beta`, which universal kriging allows for."""

import numpy as np
from jaxtyping import Float

from gaussjax._model.protocol import Shifts
from gaussjax._model.regression import Coefficients
from gaussjax.inference._coordinates import Coordinates
from gaussjax.params import HasParameters

# The parameters that enter the mean linearly, in either family.
LINEAR = ("mean", "beta")


def as_shifts(columns: Float[np.ndarray, "k m"], coefficients: Coefficients) -> Shifts:
    return tuple(map(coefficients.named, columns.T))


def error_shifts(
    model: HasParameters,
    coordinates: Coordinates,
    vector: np.ndarray,
    covariance: Float[np.ndarray, "size size"],
) -> Shifts:
    """Independent errors of the coefficients, of one sd each, were the other estimates right.

    Without priors their covariance is (X' Σ⁻¹ X)⁻¹, over all the data of the fit.
    """
    free = Coefficients.of(model, LINEAR)
    own, sd = coordinates.index(free.names), np.sqrt(np.diagonal(covariance))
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
        slopes = free.vector(ends[1]) - free.vector(ends[0])
        root *= (slopes / (2e-3 * unit[own]))[:, None]
    return as_shifts(root, free)

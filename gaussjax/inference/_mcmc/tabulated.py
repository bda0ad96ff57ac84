"""A likelihood with one parameter of shape, as a Chebyshev series that equals it but for rounding.

The mean and the scale enter in closed form, so a few dozen factorisations replace the thousands
that a sampler would ask for.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._core.eager import local
from gaussjax._core.module import AnyArray
from gaussjax._model.likelihood import Likelihood, Terms
from gaussjax._model.problem import Problem
from gaussjax._model.regression import Regression
from gaussjax.inference._coordinates import Coordinates
from gaussjax.inference._exact.objective import Objective
from gaussjax.params import HasParameters
from gaussjax.special._series import chebyshev_coefficients, chebyshev_nodes

_NODES, _LAST_TERMS = 64, 6
# In the log-likelihood, for each observation: what the certified Toeplitz method allows itself.
_TOLERANCE = 1e-11


class Tabulated(Likelihood):
    """It is not valid beyond its `ends`."""

    parameters: HasParameters
    regression: Regression
    count: Any
    coordinates: Coordinates = eqx.field(static=True)
    # The products of these with the vector are the shape, and the logarithm of the scale.
    readers: Float[AnyArray, "2 size"]
    ends: Float[AnyArray, " 2"]
    # At a scale of 1: of the log-determinant for each value, of the logarithms of the rows' norms
    # in the Gram matrix, and of its correlations.
    coefficients: Float[AnyArray, "entries nodes"]

    @property
    def working_size(self) -> int:
        return self.coefficients.size

    def terms(self, parameters: HasParameters) -> Terms:
        shape, log_scale = self.readers @ self.coordinates.to_vector(parameters.parameters)
        x = (2 * shape - self.ends.sum()) / (self.ends[1] - self.ends[0])
        is_inside = jnp.abs(x) < 1
        polynomials = jnp.cos(jnp.arange(_NODES) * jnp.arccos(jnp.where(is_inside, x, 0)))
        entries, side = self.coefficients @ polynomials, len(self.regression.triangle) + 1
        sizes = jnp.exp(entries[1 : side + 1] - log_scale)
        gram = entries[side + 1 :].reshape(side, side) * jnp.outer(sizes, sizes)
        return Terms(self.count * (entries[0] + 2 * log_scale), gram, is_inside)


def tabulate(problem: Problem, reach: list[dict[str, Array]]) -> Tabulated | None:
    """Over all these values of the parameters. None if the series would not be exact."""
    objective = Objective.of(problem, {})
    coordinates, likelihood = objective.coordinates, problem.likelihood
    if len(searched := objective.searched) != 1 or jnp.result_type(float) != np.float64:
        return None
    unit, is_amplitude = np.eye(coordinates.size), np.isin(coordinates.owners, objective.amplitudes)
    scale = unit[is_amplitude.argmax()] * is_amplitude.any()
    readers = np.stack([unit[searched[0]] - scale * is_amplitude[searched[0]], scale])
    vectors = np.array([coordinates.to_vector(values) for values in reach])
    if not np.isfinite(vectors).all():
        return None
    shapes, log_scales = readers @ vectors.T
    ends, log_scale = np.array([shapes.min(), shapes.max()]), log_scales.mean()

    nodes = ends.mean() + np.diff(ends) / 2 * chebyshev_nodes(_NODES)
    vectors = nodes[:, None] * unit[searched] + log_scale * is_amplitude
    found = local([objective.parts(vector) for vector in vectors])
    logdets, grams, valid = map(np.array, zip(*(terms for terms, _, _ in found), strict=True))
    if not (valid.all() and np.isfinite([prior for _, _, prior in found]).all()):
        return None
    # The entries of a Gram matrix span many orders of magnitude, and its correlations do not.
    sizes = np.sqrt(np.linalg.diagonal(grams))
    correlations = (grams / sizes[:, None] / sizes[..., None]).reshape(_NODES, -1)
    per_value = logdets / likelihood.count - 2 * log_scale
    entries = np.column_stack([per_value, np.log(sizes) + log_scale, correlations])
    coefficients = chebyshev_coefficients(entries.T)
    if not np.all(np.abs(coefficients[:, -_LAST_TERMS:]) <= _TOLERANCE):
        return None
    shared = likelihood.parameters, likelihood.regression, likelihood.count
    return Tabulated(*shared, coordinates, readers, ends, coefficients)

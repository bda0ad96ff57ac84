"""From an unconstrained estimate and its covariance to the errors and intervals that users read."""

import math
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled_lightly
from gaussjax._model.protocol import Model
from gaussjax.inference._coordinates import Coordinates, in_batches
from gaussjax.params import HasParameters

Estimate = float | np.ndarray
# For each logarithm, the power in which ridges are straight: 2 for a scale, which may reach 0.
# It is 0 throughout for an exact fit.
Powers: TypeAlias = np.ndarray | int

# The standard error of a logarithm, up to which a symmetric interval suits it.
_BENDS = 0.2


def plain(value: Any) -> Estimate:
    array = np.asarray(value, float)
    return array if array.ndim else float(array)


def reach(score: float, of_vector: np.ndarray, powers: Powers) -> np.ndarray:
    """From the vector to an end of its interval.

    Below, that of the power. Above, a scale's turns from its logarithm's to its square's.
    """
    straight, is_scale = score * of_vector, np.equal(powers, 2)
    power = powers if score < 0 else is_scale * np.clip(8 * (of_vector - _BENDS), 0, 2)
    with np.errstate(all="ignore"):
        bent = np.where(power > 0, np.log1p(np.maximum(power * straight, -1)) / power, straight)
    # Only a scale may reach 0.
    return np.where(is_scale | (score > 0), bent, np.maximum(bent, 2 * straight))


def _near_zero(covariance: Float[np.ndarray, "*batch size size"], powers: Powers) -> np.ndarray:
    """Towards 0 the delta method's error of a scale grows without end. Its square's does not.

    Once it exceeds the estimate, the root of half of that takes its place.
    """
    shrinkage = (
        np.where(np.equal(powers, 2), np.fmax(np.linalg.diagonal(covariance), 1), 1) ** -0.25
    )
    return covariance * shrinkage[..., None] * shrinkage[..., None, :]


@compiled_lightly
def _reported(
    coordinates: Coordinates, parameters: HasParameters, vector: Array
) -> tuple[Any, Any]:
    """The slopes, and the values, of the estimates and of what is derived from them."""

    def both(vector: Array) -> tuple[Any, Any]:
        values = coordinates.to_values(vector)
        reported = values, parameters._with_values(values)._derived()
        return reported, reported

    return jax.jacfwd(both, has_aux=True)(vector)


def _delta_method(
    values: dict[str, Array],
    slopes: dict[str, Float[AnyArray, "... size"]],
    covariance: Float[np.ndarray, "*batch size size"],
    undetermined: Bool[np.ndarray, "*batch size"],
) -> tuple[Float[np.ndarray, "*batch k k"], dict[str, Estimate]]:
    """The covariance and the standard errors of functions of the vector, for one fit or a batch."""
    *batch, size = undetermined.shape
    counts = [math.prod(np.shape(value)[len(batch) :]) for value in values.values()]
    blocks = (
        np.asarray(slopes[k]).reshape(*batch, n, size) for k, n in zip(values, counts, strict=True)
    )
    jacobian = np.concatenate([np.zeros((*batch, 0, size)), *blocks], axis=-2)
    lost = np.any((jacobian != 0) & undetermined[..., None, :], axis=-1, keepdims=True)
    natural = np.where(lost | lost.mT, np.nan, jacobian @ covariance @ jacobian.mT)
    errors = np.split(np.sqrt(np.linalg.diagonal(natural)), np.cumsum(counts, dtype=int), axis=-1)
    pairs = zip(values.items(), errors, strict=False)
    return natural, {name: plain(e.reshape(np.shape(value))) for (name, value), e in pairs}


def estimated(
    model: Model,
    parameters: HasParameters,
    coordinates: Coordinates,
    vector: np.ndarray,
    covariance: np.ndarray,
    undetermined: np.ndarray,
    powers: Powers = 0,
) -> dict[str, Any]:
    """The fields of a `Fit` that follow from an unconstrained estimate and its covariance."""
    slopes, (found, derived) = _reported(coordinates, parameters, vector)
    values = {name: found[name] for name in coordinates.names}
    natural, errors = _delta_method(values, slopes[0], _near_zero(covariance, powers), undetermined)
    fitted = model._with_values(values)
    return {
        "model": fitted,
        "estimates": {name: plain(value) for name, value in values.items()},
        "stderr": errors,
        "covariance": natural,
        "derived": {name: plain(value) for name, value in derived.items()},
        "derived_stderr": _delta_method(derived, slopes[1], covariance, undetermined)[1],
        "fixed": {name: plain(v) for name, v in fitted.parameters.items() if name not in values},
        "num_parameters": coordinates.size,
        "_coordinates": coordinates,
        "_vector": vector,
        "_vector_covariance": covariance,
        "_vector_stderr": np.where(undetermined, np.nan, np.sqrt(np.diagonal(covariance))),
        "_powers": powers,
    }


def natural_errors(
    coordinates: Coordinates,
    vectors: np.ndarray,
    covariances: np.ndarray,
    undetermined: np.ndarray,
    powers: Powers,
) -> tuple[dict[str, np.ndarray], dict[str, Estimate]]:
    """The estimates and the standard errors of a batch of fits."""
    slopes, found = in_batches(_with_slopes, coordinates, vectors, vectors.shape[:1])
    values = {name: found[name] for name in coordinates.names}
    return values, _delta_method(values, slopes, _near_zero(covariances, powers), undetermined)[1]


def _with_slopes(coordinates: Coordinates, vector: Array) -> tuple[dict, dict]:
    return jax.jacfwd(coordinates.to_values)(vector), coordinates.to_values(vector)

"""Starting values that follow the units of the data."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from gaussjax.latent._assembly.parameters import FieldParameters, LatentParameters
from gaussjax.latent._assembly.structure import Structure
from gaussjax.latent._noises.by_component import ByComponent
from gaussjax.latent._operators.base import filter_or_identity, outline
from gaussjax.latent._operators.products import joint_guesses, prefixed
from gaussjax.linalg import SparseMatrix

# The shares of the residual variance that the measurement noise is tried at.
_NOISE_SHARES = (0.1, 0.5)


def candidates(
    parameters: LatentParameters,
    structure: Structure,
    residuals: Float[np.ndarray, " n"],
    observed: Bool[np.ndarray, " n"],
) -> list[LatentParameters]:
    slots = {slot.name: slot for slot in parameters._slots() if not slot.fixed}

    def with_free(base: LatentParameters, values: dict[str, Any]) -> LatentParameters:
        shaped = {
            name: np.broadcast_to(value if np.ndim(own) else np.mean(value), own.shape) * 1.0
            for name, value in values.items()
            if name in slots and (own := slots[name].get(base)).size
        }
        return base._with_values(shaped)

    squares, found = residuals**2, []
    groups = structure.drives[-1].component
    of_noise = _mean_ratio(np.bincount(groups, squares), np.bincount(groups, observed))
    pairs = zip(parameters.fields, structure.designs, strict=True)
    of_fields = [_node_variance(field, design, squares, observed) for field, design in pairs]
    guesses = {field.name: field.operator.guess_parameters() for field in parameters.fields}
    for guess in joint_guesses(guesses):
        shaped = with_free(parameters, guess)
        for share in _NOISE_SHARES:
            scales = prefixed("noise", _noise_scales(parameters.noise, np.sqrt(share * of_noise)))
            for field, variance in zip(shaped.fields, of_fields, strict=True):
                wanted = (1 - share) * variance / len(of_fields)
                scales |= prefixed(field.name, _field_scales(field, wanted))
            found.append(with_free(shaped, scales))
    return found


def _mean_ratio(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """totals / counts, and the overall ratio where there is nothing to go by."""
    known = (totals > 0) & (counts > 0)
    overall = totals.sum() / counts.sum() if known.any() else 1.0
    return np.where(known, totals / np.where(known, counts, 1), overall)


def _node_variance(
    field: FieldParameters, design: SparseMatrix, squares: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """The variance of each component at which it alone would explain the rows that read it."""
    count = field.operator._components or 1
    component = np.zeros(len(design.columns), int)
    if count > 1:
        smoother = filter_or_identity(outline(field.operator))._pattern
        node = smoother.columns[smoother.starts[design.columns]]
        of_rows = field.operator.build_rows().component
        component = of_rows[node.astype(int) * len(of_rows) // smoother.shape[1]]
    cells = design.rows * count + component
    gains = np.bincount(cells, np.abs(design.values), len(squares) * count)
    gains = gains.reshape(-1, count) * observed[:, None]
    return _mean_ratio(squares @ (gains > 0), np.sum(gains**2, axis=0))


def _noise_scales(noise: Any, sd: np.ndarray) -> dict[str, Any]:
    if isinstance(noise, ByComponent):
        own = zip(noise.named.items(), np.broadcast_to(sd, len(noise.parts)), strict=True)
        return {
            k: v for (n, part), s in own for k, v in prefixed(n, _noise_scales(part, s)).items()
        }
    return {slot.name: sd for slot in noise._slots() if slot.amplitude}


def _field_scales(field: FieldParameters, variance: np.ndarray) -> dict[str, Any]:
    factor, values = np.sqrt(variance / field.operator.guess_variance()), field.parameters
    if not (names := field.operator._amplitudes()):
        return _noise_scales(field.noise, factor)
    factor = factor / np.asarray(field.noise.sigma)
    return {name: np.asarray(values[name]) * factor**power for name, power in names.items()}

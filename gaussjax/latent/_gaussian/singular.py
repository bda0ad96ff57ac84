"""Why the likelihood of a latent model has no maximum that a fit can reach."""

import numpy as np
from jaxtyping import Float

from gaussjax._data.repeats import repeated_rows_advice
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.structure import Structure

# A measurement noise below this share of the data's spread has run off towards zero.
_VANISHED = 1e-4


def repeated_rows(
    parameters: LatentParameters, structure: Structure, y: Float[np.ndarray, " n"]
) -> str | None:
    rows = np.flatnonzero(~np.isnan(y) & (structure.errors is None or structure.errors == 0))
    if "sigma" in parameters.noise._fixed or len(np.unique(y[rows])) == len(rows):
        return None
    # Equal rows of the design have equal products with a random vector, and no others do.
    design = structure.joined(structure.designs, structure.count).to_scipy()
    places = design @ np.random.default_rng(0).normal(size=(design.shape[1], 1))
    return repeated_rows_advice(places[rows], y[rows], rows, has_noise=True)


def why_singular(parameters: LatentParameters, y: Float[np.ndarray, " n"]) -> str | None:
    spread, noise = np.nanstd(y), parameters.noise
    if "sigma" in noise._fixed or np.min(np.asarray(noise.sigma)) > _VANISHED * spread:
        return None
    return (
        "The measurement noise is next to zero: the model takes the data for a smooth function "
        "without noise. Give it a small fixed noise (a nugget), such as "
        f"noise=gj.fixed({_VANISHED * spread:.0e})."
    )

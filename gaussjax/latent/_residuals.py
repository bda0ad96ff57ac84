"""Standardised one-step prediction errors of a latent model.

Given the rows before it, a block of rows has the corner of the precision of all the rows up to its
end as its own. The sparse system gives that corner, and its Cholesky factor whitens the block.
"""

import numpy as np
from jaxtyping import Array, Float

from gaussjax._core.checks import is_concrete
from gaussjax._core.eager import on_device
from gaussjax._data.types import Data
from gaussjax.latent._assembly.diffuse import first_readings, system_given
from gaussjax.latent._assembly.queries import QueryReader
from gaussjax.latent._gaussian.kriging import least_squares_of, matched_kriging
from gaussjax.latent._time import row_times
from gaussjax.linalg._operator import check_positive_definite

_ENTRIES_AT_ONCE = 2**23


def one_step_residuals(reader: QueryReader, y: Data) -> Float[Array, " n"]:
    from scipy.linalg import solve_triangular  # Slow to import.

    parameters, structure, (values, observed) = reader.parameters, reader.structure, reader.read(y)
    if not is_concrete((parameters, values)):
        raise ValueError("The residuals of a latent model need concrete values: leave jit first.")
    times = row_times(structure, "residuals")[0] if structure.names else np.zeros(structure.count)
    order = np.argsort(times, kind="stable")
    order, whole = order[observed[order]], system_given(parameters, structure, observed)
    starts = [] if whole.diffuse is None else first_readings(structure, order)
    width = int(np.clip(_ENTRIES_AT_ONCE // len(whole.rows), 16, min(256, len(order) + 16)))
    errors = np.full(structure.count, np.nan)
    detrended = np.asarray(values - np.asarray(parameters.trend(reader.covariates, len(errors))))
    for first in range(0, len(order), width):
        block = order[first : first + width]
        if not len(block := block[~np.isin(block, starts)]):
            continue
        seen = np.isin(np.arange(len(errors)), order[: first + width])
        system = whole if whole.diffuse is None else system_given(None, structure, seen)
        rows = np.zeros((width + 1, len(errors)))
        rows[0], rows[np.arange(len(block), 0, -1), block] = np.where(seen, detrended, 0), 1
        kriging = matched_kriging(parameters, system, seen)
        gram = np.asarray(least_squares_of(kriging, rows, has_data=True)[1])
        check_positive_definite(kriging.valid, gram, "The precision of the latent nodes", "")
        own = slice(1, len(block) + 1)
        lower = np.linalg.cholesky(gram[own, own])
        errors[block[::-1]] = solve_triangular(lower, gram[own, 0], lower=True)
    return on_device(errors)

"""The matrix A Z that reads the latent nodes, where the filter Z may depend on parameters."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from gaussjax._core.module import AnyArray, Module
from gaussjax.linalg import SparseMatrix
from gaussjax.linalg._indexing import narrow, sum_into, take
from gaussjax.linalg._sparse.pattern import Indices, Pattern, ranges


class Design(Module):
    """Each entry is a sum of terms: a weight, times an entry of Z, times a coupling of two rows."""

    weights: Float[Any, " t"]
    filter: Int[Any, " t"] | None
    coupling: Int[Any, " t"] | None
    target: Int[Any, " t"] | None
    size: int = eqx.field(static=True)
    # Whether some row reads several nodes.
    mixes: bool = eqx.field(static=True)

    def values(
        self, filter: AnyArray | None, couplings: AnyArray | None = None
    ) -> Float[AnyArray, " size"]:
        """`couplings` holds a 1, and then how much of its partner each row takes in."""
        terms = self.weights
        for factors, index in ((filter, self.filter), (couplings, self.coupling)):
            terms = terms if index is None else terms * take(factors, index)
        return terms if self.target is None else sum_into(terms, self.target, self.size)


def plan_design(
    matrix: SparseMatrix, filter: Pattern | None, partner: Indices | None = None
) -> tuple[Design, Pattern]:
    if filter is None and partner is None:
        pattern = matrix._pattern
        return Design(matrix.values, None, None, None, len(pattern), _mixes(pattern)), pattern
    entry, rows, width = np.arange(len(matrix.values)), matrix.rows, matrix.shape[1]
    coupling = place = None
    if partner is not None:
        second, starts = np.flatnonzero(partner != np.arange(len(partner))), matrix._pattern.starts
        borrowed, which = ranges(starts[partner[second]], np.diff(starts)[partner[second]])
        coupling = np.append(0 * entry, 1 + second[which])
        entry, rows = np.append(entry, borrowed), np.append(rows, second[which])
    columns = matrix.columns[entry]
    if filter is not None:
        place, term = ranges(filter.starts[columns], np.diff(filter.starts)[columns])
        entry, rows = entry[term], rows[term]
        columns, width = filter.columns[place], filter.shape[1]
        coupling = None if coupling is None else coupling[term]
    pattern, target = Pattern.of(rows, columns, (matrix.shape[0], width))
    place, coupling = (None if index is None else narrow(index) for index in (place, coupling))
    parts = matrix.values[entry], place, coupling, narrow(target)
    return Design(*parts, len(pattern), _mixes(pattern)), pattern


def _mixes(pattern: Pattern) -> bool:
    return bool(np.any(pattern.rows[1:] == pattern.rows[:-1]))

"""The exact precision of part of a vector, from that of the whole.

With P the whole precision and R its block at the missing entries, the observed covariance has
log det = log det P⁻¹ + log det R. Filling the gaps with their conditional means gives a vector
on which P acts as the observed precision does.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from gaussjax._core.module import AnyArray
from gaussjax.linalg._dense import DenseFactor, padded_factor
from gaussjax.linalg._factor import Factor, Transformed


class Gaps(eqx.Module):
    """Without `observed` and `source`, rows are whole already, with any rough value in each gap."""

    observed: Int[AnyArray, " n"] | None
    missing: Int[AnyArray, " m"]
    # For every entry, an observation that fills it at first. A near one keeps the correction small.
    source: Int[AnyArray, " whole"] | None
    # If `missing` is padded to a fixed length, which of its entries are not padding.
    real: Bool[AnyArray, " m"] | None = None

    @classmethod
    def among(cls, observed: np.ndarray, size: int, stride: int = 1) -> "Gaps":
        """From sorted positions in a vector of `stride` interleaved series."""
        source = np.full(size, -1)
        source[observed] = np.arange(len(observed))
        missing = np.flatnonzero(source < 0)
        columns = source.reshape(-1, stride)
        first = columns[np.argmax(columns >= 0, axis=0), np.arange(stride)]
        filled = np.maximum(np.maximum.accumulate(columns, axis=0), first)
        return cls(observed, missing, filled.ravel())


class Marginal(Transformed):
    """The covariance of the observed entries, given the factor of the whole vector's."""

    gaps: Gaps
    block: DenseFactor

    def __init__(self, whole: Factor, gaps: Gaps):
        self.inner, self.gaps = whole, gaps
        block = whole.submatrix(gaps.missing)
        self.block = padded_factor((block + block.T) / 2, gaps.real)
        self.logdet, self.valid = whole.logdet + self.block.logdet, whole.valid & self.block.valid

    @property
    def size(self) -> int:
        return self.inner.size if self.gaps.observed is None else len(self.gaps.observed)

    def solve(self, rows: Array) -> Array:
        solved = self.inner.solve(self.transform(rows))
        return solved if self.gaps.observed is None else solved[:, self.gaps.observed]

    def transform(self, rows: Array) -> Array:
        """Whole rows, with their conditional means in the gaps."""
        gaps = self.gaps
        rough = rows if gaps.source is None else rows[:, gaps.source]
        slopes = self.inner.solve(rough)[:, gaps.missing]
        correction = self.block.solve(slopes if gaps.real is None else slopes * gaps.real[None])
        return rough.at[:, gaps.missing].add(-correction)

"""The exact precision of part of a vector, from that of the whole.

With P the whole precision and R its block at the missing entries, the observed covariance has
log det = log det P⁻¹ + log det R. Filling the gaps with their conditional means gives a vector
on which P acts as the observed precision does.
"""

import numpy as np
from jaxtyping import Array, Bool, Int

from gaussjax._core.module import AnyArray, Module
from gaussjax.linalg._dense import padded_factor
from gaussjax.linalg._factor import Factor, Transformed


class Gaps(Module):
    # Padding points past the end of the whole vector.
    observed: Int[AnyArray, " n"]
    missing: Int[AnyArray, " m"]
    # For every entry, an observation that fills it at first. A near one keeps the correction small.
    source: Int[AnyArray, " whole"]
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

    def padded(self, size: int, missing: int) -> "Gaps":
        """For so many gaps in a whole vector of this size, which the observations then have too."""
        observed = np.pad(self.observed, (0, size - len(self.observed)), constant_values=size)
        source = np.pad(self.source, (0, size - len(self.source)))
        real = np.arange(missing) < len(self.missing)
        return Gaps(observed, np.pad(self.missing, (0, missing - len(self.missing))), source, real)


class Marginal(Transformed):
    """The covariance of the observed entries, given the factor of the whole vector's."""

    gaps: Gaps
    block: Factor

    def __init__(self, whole: Factor, gaps: Gaps):
        self.inner, self.gaps = whole, gaps
        block = whole.submatrix(gaps.missing)
        self.block = padded_factor((block + block.T) / 2, gaps.real)
        self.logdet, self.valid = whole.logdet + self.block.logdet, whole.valid & self.block.valid

    @property
    def size(self) -> int:
        return len(self.gaps.observed)

    def solve(self, rows: Array) -> Array:
        solved = self.inner.solve(self.transform(rows))
        return solved.at[:, self.gaps.observed].get(mode="fill", fill_value=0)

    def transform(self, rows: Array) -> Array:
        """Whole rows, with their conditional means in the gaps."""
        gaps = self.gaps
        rough = rows[:, gaps.source]
        slopes = self.inner.solve(rough)[:, gaps.missing]
        return rough.at[:, gaps.missing].add(-self.block.solve(slopes))

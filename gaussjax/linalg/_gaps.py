"""The exact precision of part of a vector, from that of the whole.

With P the whole precision and R its block at the missing entries, the observed covariance has
log det = log det P⁻¹ + log det R. Filling the gaps with their conditional means gives a vector
on which P acts as the observed precision does.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax.linalg._dense import DenseFactor
from gaussjax.linalg._precision import Precision


class Gaps(eqx.Module):
    observed: Int[Array, " n"]
    missing: Int[Array, " m"]
    # For every entry, an observation to stand in for it. A near one keeps the correction small.
    source: Int[Array, " n+m"]

    @classmethod
    def among(cls, observed: np.ndarray, size: int, stride: int = 1) -> "Gaps":
        """From sorted positions in a vector of `stride` interleaved series."""
        source = np.full(size, -1)
        source[observed] = np.arange(len(observed))
        missing = np.flatnonzero(source < 0)
        columns = source.reshape(-1, stride)
        first = columns[np.argmax(columns >= 0, axis=0), np.arange(stride)]
        filled = np.maximum(np.maximum.accumulate(columns, axis=0), first)
        return cls(observed, missing, filled.ravel())  # type: ignore[arg-type]


class Marginal(Precision):
    whole: Precision
    gaps: Gaps
    block: DenseFactor

    def __init__(self, whole: Precision, gaps: Gaps):
        self.whole, self.gaps = whole, gaps
        block = whole.submatrix(gaps.missing)
        self.block = DenseFactor((block + block.T) / 2)
        self.logdet, self.valid = whole.logdet + self.block.logdet, whole.valid & self.block.valid

    @property
    def size(self) -> int:
        return len(self.gaps.observed)

    def solve(self, rows: Array) -> Array:
        return self.whole.solve(self._filled(rows))[:, self.gaps.observed]

    def gram(self, rows: Array) -> Array:
        return self.whole.gram(self._filled(rows))

    def quadratic(self, rows: Array) -> Array:
        return self.whole.quadratic(self._filled(rows))

    def _filled(self, rows: Float[Array, "k n"]) -> Float[Array, "k n+m"]:
        rough = rows[:, self.gaps.source]
        correction = self.block.solve(self.whole.solve(rough)[:, self.gaps.missing])
        return rough.at[:, self.gaps.missing].add(-correction)

"""The types of what users pass."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np


@runtime_checkable
class SupportsArray(Protocol):
    """A NumPy or JAX array, a pandas series or frame, or a `Grid`."""

    def __array__(self) -> np.ndarray: ...


@runtime_checkable
class SparseLike(Protocol):
    """A `linalg.SparseMatrix`, or one of SciPy's."""

    def __matmul__(self, other: np.ndarray, /) -> object: ...


# Numbers of any shape.
Data: TypeAlias = SupportsArray | Sequence | float
# One label for each row, or one for all.
Labels: TypeAlias = SupportsArray | Sequence | Hashable
# Points, steps or levels; a tuple of those; an observation matrix; or any of these by field.
Places: TypeAlias = Data | SparseLike | Mapping[str, Data | SparseLike]

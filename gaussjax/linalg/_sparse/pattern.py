"""Where a sparse matrix has entries, and the index plans of its algebra. All of it is host work."""

import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse

from gaussjax.linalg._indexing import narrow

Indices = Int[np.ndarray, " _"]


def ranges(starts: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """The ranges starts[i] : starts[i] + counts[i] end to end, and the i of each element."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(owner)) + (starts - (np.cumsum(counts) - counts))[owner], owner


class Pattern:
    """Distinct positions, in row-major order. Equal by content, so that it can be static."""

    def __init__(self, keys: Indices, shape: tuple[int | np.integer, ...]):
        self.keys, self.shape = keys.astype(np.int64, copy=False), (int(shape[0]), int(shape[1]))
        self.rows, self.columns = np.divmod(self.keys, max(self.shape[1], 1))

    @classmethod
    def of(cls, rows: Any, columns: Any, shape: tuple) -> tuple["Pattern", Indices]:
        """The pattern of entries in any order, perhaps repeated, and the place of each in it."""
        keys = np.asarray(rows, np.int64).ravel() * shape[1] + np.ravel(columns)
        if np.all(keys[1:] > keys[:-1]):
            return cls(keys, shape), np.arange(len(keys))
        keys, places = np.unique(keys, return_inverse=True)
        return cls(keys, shape), places

    def __len__(self) -> int:
        return len(self.keys)

    @functools.cached_property
    def _digest(self) -> tuple:
        return self.shape, hashlib.sha1(self.keys.data, usedforsecurity=False).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Pattern({self.shape[0]} x {self.shape[1]}, {len(self)} entries)"

    @functools.cached_property
    def starts(self) -> Indices:
        """Where each row begins, and then the end."""
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1))

    def find(self, rows: Indices, columns: Indices) -> Indices:
        """The places of these positions, with -1 for those that it lacks."""
        keys = np.asarray(rows, np.int64) * self.shape[1] + columns
        places = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, -1)[places] == keys, places, -1)

    def to_scipy(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self.columns, self.starts), self.shape)


class Products(NamedTuple):
    """Entry `target` of the result is a sum of products of entries `left` and `right`."""

    left: Int[Any, " t"]
    right: Int[Any, " t"]
    target: Int[Any, " t"]


@functools.lru_cache(maxsize=32)
def plan_sum(first: Pattern, second: Pattern) -> tuple[Pattern, Indices, Indices]:
    """The union, and where each of its entries lies in either term, or that term's length."""
    union = Pattern(np.union1d(first.keys, second.keys), first.shape)
    left, right = (term.find(union.rows, union.columns) for term in (first, second))
    return union, np.where(left < 0, len(first), left), np.where(right < 0, len(second), right)


@functools.lru_cache(maxsize=16)
def plan_product(first: Pattern, second: Pattern) -> tuple[Pattern, Products]:
    right, left = ranges(second.starts[first.columns], np.diff(second.starts)[first.columns])
    shape = first.shape[0], second.shape[1]
    pattern, target = Pattern.of(first.rows[left], second.columns[right], shape)
    return pattern, Products(*map(narrow, (left, right, target)))


def pairs_in_rows(pattern: Pattern) -> tuple[Indices, Indices]:
    """Each entry, beside itself and every entry to its left in the same row."""
    starts = pattern.starts[pattern.rows]
    right, left = ranges(starts, np.arange(len(pattern)) - starts + 1)
    return left, right


def plan_gram(pattern: Pattern) -> tuple[Pattern, Products]:
    """The lower triangle of M' M, with its whole diagonal."""
    (left, right), n = pairs_in_rows(pattern), pattern.shape[1]
    rows, columns = (np.append(pattern.columns[side], np.arange(n)) for side in (left, right))
    lower, target = Pattern.of(rows, columns, (n, n))
    return lower, Products(*map(narrow, (left, right, target[: len(left)])))

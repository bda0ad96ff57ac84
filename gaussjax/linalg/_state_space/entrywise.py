"""A small matrix written out entry by entry, for the inner loops.

Each entry is an array over a batch, or a Python number. Zeros then cost nothing, and XLA makes
simple vector loops of the rest, which run several times as fast as those of `small`.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def _is(entry: Any, number: int) -> bool:
    return isinstance(entry, int | float) and entry == number


def _product(a: Any, b: Any) -> Any:
    if _is(a, 0) or _is(b, 0):
        return 0
    return b if _is(a, 1) else a if _is(b, 1) else a * b


def _sum(*terms: Any) -> Any:
    return functools.reduce(operator.add, [term for term in terms if not _is(term, 0)] or [0])


@jax.tree_util.register_pytree_node_class
class Entrywise:
    def __init__(self, rows: Iterable[Iterable[Any]]):
        self.rows = tuple(map(tuple, rows))

    @classmethod
    def of(cls, height: int, width: int, entry: Callable[[int, int], Any]) -> "Entrywise":
        return cls([entry(i, j) for j in range(width)] for i in range(height))

    @classmethod
    def identity(cls, size: int) -> "Entrywise":
        return cls.of(size, size, lambda i, j: int(i == j))

    def tree_flatten(self) -> tuple[tuple, None]:
        return self.rows, None

    @classmethod
    def tree_unflatten(cls, _: None, rows: tuple) -> "Entrywise":
        return cls(rows)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def T(self) -> "Entrywise":
        return Entrywise(zip(*self.rows, strict=True))

    @property
    def item(self) -> Any:
        """The entry of a 1 x 1 matrix."""
        return self.rows[0][0]

    def map(self, function: Callable[..., Any], *others: "Entrywise") -> "Entrywise":
        rows = zip(self.rows, *(other.rows for other in others), strict=True)
        return Entrywise(map(function, *same) for same in rows)

    def __add__(self, other: "Entrywise") -> "Entrywise":
        return self.map(_sum, other)

    def __sub__(self, other: "Entrywise") -> "Entrywise":
        return self.map(lambda a, b: a if _is(b, 0) else a - b, other)

    def __mul__(self, factor: Any) -> "Entrywise":
        return self.map(lambda entry: _product(entry, factor))

    def __matmul__(self, other: "Entrywise") -> "Entrywise":
        columns = other.T.rows
        return Entrywise([_sum(*map(_product, row, own)) for own in columns] for row in self.rows)

    def kron(self, other: "Entrywise") -> "Entrywise":
        pairs = ((left, right) for left in self.rows for right in other.rows)
        return Entrywise([_product(a, b) for a in left for b in right] for left, right in pairs)

    def beside(self, other: "Entrywise") -> "Entrywise":
        """The block diagonal matrix of two square ones."""
        before, after = (0,) * len(self), (0,) * len(other)
        return Entrywise(
            [*(row + after for row in self.rows), *(before + row for row in other.rows)]
        )

    def where(self, condition: Array, other: "Entrywise") -> "Entrywise":
        """This matrix where the condition holds, and the other elsewhere."""
        return self.map(
            lambda a, b: 0 if _is(a, 0) and _is(b, 0) else jnp.where(condition, a, b), other
        )

    def upper(self) -> "Entrywise":
        """With None below the diagonal, so that a loop carries a symmetric matrix once."""
        return Entrywise.of(len(self), len(self), lambda i, j: self.rows[i][j] if i <= j else None)

    def symmetric(self) -> "Entrywise":
        """From the upper triangle."""
        return Entrywise.of(len(self), len(self), lambda i, j: self.rows[min(i, j)][max(i, j)])

    def filled(self, like: Array) -> "Entrywise":
        """With every entry an array of this shape."""
        return jax.tree.map(lambda own: jnp.broadcast_to(own, like.shape).astype(like.dtype), self)

    def stacked(self, like: Array) -> Float[Array, "_ _ *batch"]:
        return jnp.stack([jnp.stack(row) for row in self.filled(like).rows])

"""The one contract of a factorised matrix, whatever its structure."""

import abc
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gaussjax._core.chunks import map_in_chunks
from gaussjax._core.module import AnyArray, Module
from gaussjax.linalg._fft.displacement import displaced_diagonal, displaced_submatrix

Rows: TypeAlias = Float[Array, "k n"]


class Factor(Module):
    """A symmetric positive definite matrix Σ, ready for solves. Vectors are always rows.

    A padded factor takes longer rows, ignores their last entries, and solves with zeros there.
    If Σ is not positive definite, `valid` is false and the other results mean nothing. Nothing is
    checked and nothing raises here: `Operator` does that for users.
    """

    # log det Σ: a field, or a property where it is not a by-product of the factorisation.
    logdet: eqx.AbstractVar[Float[Array, ""]]
    valid: Bool[Array, ""]

    @property
    def has_generators(self) -> bool:
        return False

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def solve(self, rows: Rows) -> Rows:
        """rows Σ⁻¹."""

    def gram(self, rows: Rows) -> Float[Array, "k k"]:
        """rows Σ⁻¹ rows'."""
        return rows @ self.solve(rows).T

    def quadratic(self, rows: Rows) -> Float[Array, " k"]:
        """The diagonal of `gram`."""
        return jax.vmap(lambda row: self.gram(row[None])[0, 0])(rows)

    def quadratic_by_solve(self, rows: Rows) -> Float[Array, " k"]:
        """`quadratic`, for a factor that is quickest with all the rows in one solve."""
        return jnp.sum(rows * self.solve(rows), axis=1)

    def generators(self) -> Float[Array, "2 n"]:
        """g with Σ⁻¹ = L(g[0]) L(g[0])' - L(g[1]) L(g[1])' for triangular Toeplitz L."""
        raise NotImplementedError

    def submatrix(self, index: Int[AnyArray, " m"]) -> Float[Array, "m m"]:
        """These rows and columns of Σ⁻¹."""
        if self.has_generators:
            return displaced_submatrix(self.generators(), index)
        return map_in_chunks(lambda at: self.solve(self._units(at))[:, index], index, 4 * self.size)

    def diagonal(self, index: Int[AnyArray, " m"]) -> Float[Array, " m"]:
        """These entries of the diagonal of Σ⁻¹."""
        if self.has_generators:
            return displaced_diagonal(self.generators())[index]
        return map_in_chunks(lambda some: self.quadratic(self._units(some)), index, self.size)

    def _units(self, index: Int[AnyArray, " m"]) -> Float[Array, "m n"]:
        return jax.nn.one_hot(index, self.size, dtype=float)


class Transformed(Factor):
    """Σ⁻¹ = A' S⁻¹ A, for a linear map A of the data and the factor `inner` of S."""

    logdet: Float[Array, ""]
    inner: Factor

    def __init__(self, inner: Factor):
        self.inner, self.logdet, self.valid = inner, inner.logdet, inner.valid

    @abc.abstractmethod
    def transform(self, rows: Rows) -> Float[Array, "k m"]:
        """rows A'."""

    def gram(self, rows: Array) -> Array:
        return self.inner.gram(self.transform(rows))

    def quadratic(self, rows: Array) -> Array:
        return self.inner.quadratic(self.transform(rows))


class Masked(Transformed):
    """Pads a factor in which the entries that are not `real` are independent, with variance 1."""

    real: Bool[AnyArray, " n"]

    def __init__(self, inner: Factor, real: AnyArray):
        super().__init__(inner)
        self.real = real

    @property
    def size(self) -> int:
        return self.inner.size

    def transform(self, rows: Array) -> Array:
        return jnp.where(self.real[None], rows, 0)

    def solve(self, rows: Array) -> Array:
        return self.inner.solve(self.transform(rows))


class Differenced(Transformed):
    """An intrinsic process, whose level is unknown, given the factor of its increments.

    Increment j is entry `pairs[1, j]` minus entry `pairs[0, j]`. Without `pairs` it is entry
    j + stride minus entry j, for `stride` interleaved components.
    """

    stride: int = eqx.field(static=True)
    pairs: Int[AnyArray, "2 m"] | None

    def __init__(self, increments: Factor, stride: int, pairs: AnyArray | None = None):
        super().__init__(increments)
        self.stride, self.pairs = stride, pairs

    @property
    def size(self) -> int:
        return self.inner.size + self.stride

    def transform(self, rows: Array) -> Array:
        if self.pairs is None:
            return rows[:, self.stride :] - rows[:, : -self.stride]
        return rows[:, self.pairs[1]] - rows[:, self.pairs[0]]

    def solve(self, rows: Array) -> Array:
        solved = self.inner.solve(self.transform(rows))
        return jax.linear_transpose(self.transform, rows.astype(solved.dtype))(solved)[0]

    @property
    def has_generators(self) -> bool:
        return self.pairs is None and self.inner.has_generators

    def generators(self) -> Array:
        generators = self.inner.generators()
        # With one more row, the inverse keeps its form if the second generator runs on by one term.
        overhang = jnp.stack([jnp.zeros_like(generators[0, 0]), generators[0, 0]])
        return jnp.diff(jnp.concatenate([generators, overhang[:, None]], axis=1), prepend=0)

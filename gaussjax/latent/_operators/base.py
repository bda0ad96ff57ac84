"""What every operator has: the matrices of K W = noise, and where to read the field."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._core.module import compiled
from gaussjax.latent._varying import Varied
from gaussjax.linalg import SparseMatrix
from gaussjax.linalg._sparse.cholesky import factorise
from gaussjax.linalg._sparse.pattern import Indices

# The noise variance of each component, for a start that must match it. None stands for equal ones.
Variances = Float[Array, " p"] | None


class Matrices(NamedTuple):
    operator: SparseMatrix
    # The field is this times W.
    filter: SparseMatrix | None = None
    # Further rows, driven by Gaussian noise of unit mass. They give a stationary start or, if
    # the operator has constraints, are as many stand-ins for those.
    extra: SparseMatrix | None = None


class Rows(NamedTuple):
    """For each row of K."""

    mass: Float[np.ndarray, " m"]
    component: Indices
    # Rows of different components at one place have the same site.
    site: Indices
    replicate: Indices
    # Where the rows are not one for each node: the node at which each acts, and how many nodes one
    # component has in each replicate.
    node: Indices | None = None
    sizes: tuple[int, ...] = ()

    @classmethod
    def plain(cls, mass: np.ndarray) -> "Rows":
        zeros = np.zeros(len(mass), int)
        return cls(mass, zeros, np.arange(len(mass)), zeros)

    def in_components(self, count: int) -> "Rows":
        node, sizes = self.nodes()
        mass, site, replicate, node = (
            np.tile(part, count) for part in (self.mass, self.site, self.replicate, node)
        )
        return Rows(mass, np.arange(count).repeat(len(self.mass)), site, replicate, node, sizes)

    def at_nodes(self, node: Indices, size: int) -> "Rows":
        return self._replace(node=node, sizes=(size,))

    def nodes(self) -> tuple[Indices, tuple[int, ...]]:
        """`node` and `sizes`, which by default follow the sites."""
        if self.node is None:
            return self.site, (int(self.site.max()) + 1,)
        return self.node, self.sizes

    def basis_layouts(self) -> dict[int, Indices]:
        """For each length that a basis may have, the row of it that each row of K reads.

        A basis covers all rows, one replicate, one component, or one component of one replicate.
        Where two readings have the same length, the earlier of them holds.
        """
        counts, (node, sizes) = np.bincount(self.replicate), self.nodes()
        count, firsts = len(self.mass), np.cumsum([0, *sizes])
        site, are_alike = np.unique(self.site, return_inverse=True)[1], len(set(sizes)) == 1
        sites = int(site.max()) + 1
        readings = [
            (count, np.arange(count), True),
            (counts[0], np.arange(count) % counts[0], np.ptp(counts) == 0),
            (sites, site, True),
            (sites // len(counts), site % (sites // len(counts)), np.ptp(counts) == 0),
            (sizes[0], node, are_alike),
            (firsts[-1], firsts[self.replicate] + node, True),
        ]
        return {int(length): index for length, index, suits in reversed(readings) if suits}


class Operator(Varied):
    """The left-hand side of K W = noise, where noise i has variance σ² hᵢ. The field is Z W."""

    def matrix(self) -> SparseMatrix:
        """K, at the present parameters."""
        return _matrices(self).operator

    def filter(self) -> SparseMatrix | None:
        """Z, or None if the field is W itself."""
        return _matrices(self).filter

    def precision(self) -> SparseMatrix:
        """K' diag(1 / h) K: the precision of W under Gaussian noise with σ = 1.

        It includes a stationary start. That of a constrained walk is singular.
        """
        operator, _, extra = _matrices(self)
        precision = operator.T @ SparseMatrix.diagonal(1 / self.mass) @ operator
        return (
            precision
            if extra is None or self._constraints() is not None
            else precision + extra.T @ extra
        )

    @property
    def mass(self) -> Float[np.ndarray, " m"]:
        """h, with one entry for each row of K."""
        return self._rows().mass

    @abc.abstractmethod
    def _matrices(self, variances: Variances) -> Matrices: ...

    @abc.abstractmethod
    def _logdet(self, variances: Variances) -> Any:
        """log |det K|, with the constraints or a square root of the start below K."""

    @abc.abstractmethod
    def _rows(self) -> Rows: ...

    @abc.abstractmethod
    def _design(self, at: Any, component: Indices | None) -> SparseMatrix:
        """The matrix that takes Z W to the field at these places."""

    @property
    def _width(self) -> int:
        """The number of columns in `at`."""
        return 1

    @property
    def _components(self) -> int | None:
        return None

    @property
    def _groups(self) -> tuple | None:
        """If a row's group picks its component: their labels, which are empty if any will do."""
        return None

    def _constraints(self) -> Float[np.ndarray, "k n"] | None:
        """Combinations of W that are exactly 0."""
        return None

    def _guesses(self) -> list[dict[str, Any]]:
        return [{}]

    def _variance(self) -> Any:
        """Roughly that of the field, or of each component, for σ = 1. It serves to start a fit."""
        return 1.0

    def _amplitudes(self) -> dict[str, int]:
        """Parameters that take the place of σ, and their powers that the field is in step with."""
        return {}

    def _units(self) -> dict[str, Any]:
        """A sizeable step in real parameters, where that is not 1."""
        return self._basis_units()

    def _summaries(self, sd: Array | None) -> dict[str, Array]:
        """Quantities to report beside the parameters, given the noise's standard deviation."""
        return {}


@compiled
def _matrices(operator: Operator) -> Matrices:
    return operator._matrices(None)


def outline(operator: Operator) -> Matrices:
    """The patterns of the matrices, with nothing computed."""
    return jax.eval_shape(_matrices, operator)


def check_operator(value: Any, name: str) -> None:
    if not isinstance(value, Operator):
        raise ValueError(f"{name} must be an operator, such as latent.AR1(n), but is {value!r}.")


def definite_logdet(matrix: SparseMatrix) -> Array:
    """NaN unless the matrix is positive definite."""
    factor = factorise(matrix)
    return jnp.where(factor.valid, factor.logdet(), jnp.nan)


def general_logdet(matrix: SparseMatrix) -> Array:
    """log |det|, or half that of the Gram matrix if there are more rows than columns."""
    rows, columns = matrix.rows, matrix.columns
    is_triangular = np.all(rows >= columns) or np.all(rows <= columns)
    if is_triangular and matrix.shape == (np.sum(rows == columns),) * 2:
        return jnp.sum(jnp.log(jnp.abs(matrix.values[rows == columns])))
    return definite_logdet(matrix.T @ matrix) / 2

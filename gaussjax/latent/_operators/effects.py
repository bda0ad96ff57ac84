"""Effects that are independent from one level of a factor to the next."""

import copy
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array
from numpyro.distributions import constraints

from gaussjax._core.checks import as_count
from gaussjax._data.labels import distinct, positions, read_labels
from gaussjax._data.types import Data
from gaussjax.latent._operators.base import Matrices, Operator, Rows, Scalar, Variances
from gaussjax.latent._places import indicator, read_points, row_products, split
from gaussjax.linalg import SparseMatrix
from gaussjax.linalg._sparse.matrix import full, identity
from gaussjax.linalg._sparse.pattern import Indices
from gaussjax.params import Slot, Value, parameter, unmarked


class Levels(Operator):
    levels: Any = eqx.field(static=True)

    def __post_init__(self) -> None:
        if np.ndim(self.levels) == 0:
            self.levels = range(as_count(self.levels, "levels"))
        else:
            self.levels = distinct(read_labels(self.levels, "levels"), "levels")
        super().__post_init__()

    def _arguments(self) -> dict[str, Any]:
        is_count = isinstance(self.levels, range)
        levels = len(self.levels) if is_count else np.fromiter(self.levels, object)
        return super()._arguments() | {"levels": levels}

    def _with_levels(self, levels: tuple) -> Self:
        changed = copy.copy(self)
        object.__setattr__(changed, "levels", levels)
        return changed

    def _indicator(self, labels: Data) -> SparseMatrix:
        return indicator(positions(read_labels(labels, "at"), self.levels, "at"), len(self.levels))


class IID(Levels):
    """One independent effect for each level. In a prediction, a new level gets its prior.

    Args:
        levels: a count, for the levels 0 to count - 1, or labels, which may repeat.

    Example:
        latent.Field(latent.IID(["north", "south"]), at=["north", "south", "north"])
    """

    def build_matrices(self, variances: Variances) -> Matrices:
        return Matrices(identity(len(self.levels)))

    def build_design(self, at: Data, component: Indices | None) -> SparseMatrix:
        return self._indicator(at)


class RandomEffects(Levels):
    """A vector of q correlated coefficients for each level, such as an intercept and a slope.

    Its `at` is a pair: the level of each row, and covariates of shape (n, q).

    Args:
        levels: as for `IID`.
        sd: the q standard deviations. They take the place of the noise's sigma.
        correlation: q x q, and the identity by default.

    Example:
        levels, terms = np.arange(100) % 10, np.column_stack([np.ones(100), sites[:, 0]])
        latent.Field(latent.RandomEffects(10, sd=[1.0, 0.5]), at=(levels, terms))
    """

    sd: Value = parameter(constraints.positive, (1.0, 1.0), ndim=(1,))
    correlation: Value = parameter(constraints.corr_matrix, None, ndim=(2,))

    def __post_init__(self) -> None:
        q = np.size(unmarked(self.sd))
        if self.correlation is None:
            self.correlation = np.eye(q)
        if np.shape(unmarked(self.correlation)) != (q, q):
            raise ValueError(f"sd has {q} entries, so correlation must have shape ({q}, {q}).")
        super().__post_init__()

    def _slots(self) -> list[Slot]:
        return super()._slots()[: len(self.sd)]

    @property
    def _components(self) -> int:
        return len(self.sd)

    @property
    def _width(self) -> int:
        return 1 + len(self.sd)

    def _root(self) -> Array:
        return self.sd[:, None] * jnp.linalg.cholesky(self.correlation)

    def build_matrices(self, variances: Variances) -> Matrices:
        q = len(self.sd)
        inverse, lower = solve_triangular(self._root(), jnp.eye(q), lower=True), np.tril_indices(q)
        block = SparseMatrix.from_entries(inverse[lower], *lower, (q, q))
        return Matrices(identity(len(self.levels)).kron(block))

    def compute_logdet(self, variances: Variances) -> Scalar:
        return -len(self.levels) * jnp.sum(jnp.log(jnp.diagonal(self._root())))

    def build_rows(self) -> Rows:
        site, component = np.indices((len(self.levels), len(self.sd))).reshape(2, -1)
        return Rows.plain(np.ones(len(site)))._replace(component=component, site=site)

    def build_design(self, at: Data, component: Indices | None) -> SparseMatrix:
        labels, covariates = split(at, (1, len(self.sd)))
        values = read_points(covariates, len(self.sd), "The second part of at")
        return row_products(self._indicator(labels), full(values))

    def _amplitudes(self) -> dict[str, int]:
        return {"sd": 1}

    def guess_variance(self) -> float | np.ndarray:
        return np.asarray(self.sd) ** 2

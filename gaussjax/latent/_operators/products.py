"""Tensor products of operators, and independent copies of one."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array
from scipy import sparse
from scipy.linalg import block_diag

from gaussjax._data.rows import BadRows
from gaussjax._data.steps import StepLabels
from gaussjax._data.types import Data
from gaussjax.latent._operators.base import (
    Matrices,
    Operator,
    Polynomials,
    Rows,
    Scalar,
    Variances,
    check_operator,
    filter_or_identity,
    outline,
)
from gaussjax.latent._places import indicator, row_products, select, split
from gaussjax.linalg import SparseMatrix
from gaussjax.linalg._sparse.matrix import block_diagonal, identity
from gaussjax.linalg._sparse.pattern import Indices
from gaussjax.params import Guesses, Slot


def prefixed(prefix: str, values: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": value for name, value in values.items()}


def gathered(parts: Mapping[str, Any], ask: Callable[..., dict[str, Any]]) -> dict[str, Any]:
    """What each part says, under its prefix."""
    return {f"{name}.{k}": v for name, part in parts.items() for k, v in ask(part).items()}


def joint_guesses(parts: dict[str, Guesses]) -> Guesses:
    """The first guess of every part together, then the second, and so on."""
    return [
        gathered(parts, lambda own, index=index: own[index % len(own)])
        for index in range(max(map(len, parts.values())))
    ]


def side_by_side(
    operators: tuple[Operator, ...], which: Indices, at: Any, component: Indices | None
) -> SparseMatrix:
    """The design in which each row reads one of several operators."""
    entries, offset = [], 0
    for k, part in enumerate(operators):
        rows = np.flatnonzero(which == k)
        try:
            components = None if component is None else component[rows]
            own = part.build_design(select(at, rows), components)
        except BadRows as error:
            raise error.among(rows) from None
        entries.append((own.values, rows[own.rows], offset + own.columns))
        offset += own.shape[1]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return SparseMatrix.from_entries(values, rows, columns, (len(which), offset))


def joint_constraints(operators: tuple[Operator, ...], copies: int = 1) -> np.ndarray | None:
    """Of operators whose nodes follow one another."""
    each = [part._constraints() for part in operators]
    if all(own is None for own in each):
        return None
    pairs = zip(each, operators, strict=True)
    return block_diag(*[_no_rows(part) if own is None else own for own, part in pairs] * copies)


def joint_polynomials(operators: tuple[Operator, ...], copies: int = 1) -> Polynomials | None:
    if not any(each := [part._polynomials() for part in operators]):
        return None
    pairs = zip(each, operators, strict=True)
    filled = [own or (_no_rows(part).T, _no_rows(part), 0.0) for own, part in pairs]
    *blocks, logdets = zip(*filled * copies, strict=True)
    basis, coefficients = (sparse.csr_array(sparse.block_diag(own)) for own in blocks)
    return Polynomials(basis, coefficients, sum(logdets))


def _no_rows(operator: Operator) -> np.ndarray:
    return np.zeros((0, outline(operator).operator.shape[1]))


class Tensor(Operator):
    """K₁ ⊗ K₂, whose covariance is the product of the two: a separable field.

    Its `at` is a pair, such as (steps, sites). Parameters are named `first.rho`, `second.kappa`.

    Args:
        first, second: the operators. The nodes of the second run fastest.

    Example:
        latent.Field(latent.Tensor(latent.AR1(4), latent.Matern(mesh)), (np.arange(100) % 4, sites))
    """

    first: Operator
    second: Operator

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, part in self._parts.items():
            check_operator(part, name)
            if outline(part).extra is not None and part._constraints() is None:
                raise ValueError(f"{name} is a space-time operator already, and has no product.")
        if all(part._constraints() is not None for part in self._parts.values()):
            raise ValueError("Only one factor may be a walk, unless it has constrained=False.")
        if all(part._components for part in self._parts.values()):
            raise ValueError("Only one factor may have several components.")

    @property
    def _parts(self) -> dict[str, Operator]:
        return {"first": self.first, "second": self.second}

    @property
    def _width(self) -> int:
        return self.first._width + self.second._width

    @property
    def _time_column(self) -> int | None:
        if self.first._time_column is not None:
            return self.first._time_column
        return None if (column := self.second._time_column) is None else self.first._width + column

    @property
    def _time_labels(self) -> StepLabels | None:
        return (self.second if self.first._time_column is None else self.first)._time_labels

    def _reaching(self, times: np.ndarray) -> Operator:
        name = "second" if self.first._time_column is None else "first"
        longer = self._parts[name]._reaching(times)
        return self if longer is self._parts[name] else self._with(**{name: longer})

    @property
    def _components(self) -> int | None:
        return self.first._components or self.second._components

    @property
    def _groups(self) -> tuple | None:
        return self.second._groups if self.first._groups is None else self.first._groups

    def _slots(self) -> list[Slot]:
        parts = self._parts.items()
        return [slot.inside(name, prefix=name) for name, part in parts for slot in part._slots()]

    def build_matrices(self, variances: Variances) -> Matrices:
        one, two = self.first.build_matrices(variances), self.second.build_matrices(variances)
        smoother = extra = None
        if one.filter is not None or two.filter is not None:
            smoother = filter_or_identity(one).kron(filter_or_identity(two))
        if one.extra is not None:
            extra = one.extra.kron(SparseMatrix.diagonal(self.second.mass**-0.5) @ two.operator)
        if two.extra is not None:
            extra = (SparseMatrix.diagonal(self.first.mass**-0.5) @ one.operator).kron(two.extra)
        return Matrices(one.operator.kron(two.operator), smoother, extra)

    def compute_logdet(self, variances: Variances) -> Scalar:
        # A constraint on one factor holds at each node of the other, whose K it does not involve.
        of_first = self.first.compute_logdet(variances)
        of_second = self.second.compute_logdet(variances)
        return len(self.second.mass) * of_first + len(self.first.mass) * of_second

    def _constraints(self) -> np.ndarray | None:
        if (sums := self.first._constraints()) is not None:
            return np.kron(sums, np.eye(len(self.second.mass)))
        if (sums := self.second._constraints()) is not None:
            return np.kron(np.eye(len(self.first.mass)), sums)
        return None

    def _polynomials(self) -> Polynomials | None:
        if own := self.first._polynomials():
            other = sparse.eye_array(len(self.second.mass))
            basis, coefficients = (sparse.kron(part, other, "csr") for part in own[:2])
        elif own := self.second._polynomials():
            other = sparse.eye_array(len(self.first.mass))
            basis, coefficients = (sparse.kron(other, part, "csr") for part in own[:2])
        else:
            return None
        return Polynomials(basis, coefficients, other.shape[0] * own.logdet)

    def build_rows(self) -> Rows:
        one, two = self.first.build_rows(), self.second.build_rows()
        (slow, (height,)), (fast, (width,)) = one.nodes(), two.nodes()
        component = np.add.outer(one.component, two.component).ravel()
        site = np.add.outer(one.site * (two.site.max() + 1), two.site).ravel()
        rows = Rows(np.outer(one.mass, two.mass).ravel(), component, site, np.zeros_like(site))
        return rows.at_nodes(np.add.outer(slow * width, fast).ravel(), height * width)

    def build_design(self, at: Data, component: Indices | None) -> SparseMatrix:
        one, two = split(at, (self.first._width, self.second._width))
        slow = self.first.build_design(one, component)
        return row_products(slow, self.second.build_design(two, component))

    def guess_parameters(self) -> Guesses:
        return joint_guesses({name: part.guess_parameters() for name, part in self._parts.items()})

    def guess_variance(self) -> float | np.ndarray:
        return self.first.guess_variance() * self.second.guess_variance()

    def _amplitudes(self) -> dict[str, int]:
        return gathered(self._parts, lambda part: part._amplitudes())

    def _units(self) -> dict[str, Any]:
        return gathered(self._parts, lambda part: part._units())

    def _summaries(self, sd: Array | None) -> dict[str, Array]:
        return gathered(self._parts, lambda part: part._summaries(None))


class Replicated(Operator):
    """Copies of one operator, or one for each replicate. All have the parameters of the first.

    Its `at` is a pair: the number of the replicate, and the operator's own `at`.
    """

    operators: tuple[Operator, ...]
    copies: int = eqx.field(static=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        kinds = [(type(p), {k: v.shape for k, v in p.parameters.items()}) for p in self.operators]
        if odd := [k for k, kind in enumerate(kinds) if kind != kinds[0]]:
            raise ValueError(
                f"The operators of replicates share their parameters, but number {odd[0]} is "
                f"{self.operators[odd[0]]!r}, and the first is {self.operators[0]!r}."
            )

    @property
    def parts(self) -> tuple[Operator, ...]:
        first, *others = self.operators
        return first, *(other._with_values(first.parameters) for other in others)

    @property
    def _components(self) -> int | None:
        return self.operators[0]._components

    @property
    def _groups(self) -> tuple | None:
        return self.operators[0]._groups

    def _slots(self) -> list[Slot]:
        return [slot.inside("operators", 0) for slot in self.operators[0]._slots()]

    def build_matrices(self, variances: Variances) -> Matrices:
        def stacked(blocks: tuple) -> SparseMatrix | None:
            return None if blocks[0] is None else identity(self.copies).kron(block_diagonal(blocks))

        each = [part.build_matrices(variances) for part in self.parts]
        return Matrices(*map(stacked, zip(*each, strict=True)))  # type: ignore[arg-type]

    def compute_logdet(self, variances: Variances) -> Scalar:
        return self.copies * sum(part.compute_logdet(variances) for part in self.parts)

    def _constraints(self) -> np.ndarray | None:
        return joint_constraints(self.operators, self.copies)

    def _polynomials(self) -> Polynomials | None:
        return joint_polynomials(self.operators, self.copies)

    def build_rows(self) -> Rows:
        each = [part.build_rows() for part in self.operators] * self.copies
        parts = [(rows.mass, rows.component, rows.site, *rows.nodes()) for rows in each]
        mass, component, site, node, sizes = map(np.concatenate, zip(*parts, strict=True))
        replicate = np.arange(len(each)).repeat([len(part.mass) for part in each])
        site = site + replicate * (site.max() + 1)
        return Rows(mass, component, site, replicate, node, tuple(sizes.tolist()))

    def build_design(self, at: Any, component: Indices | None) -> SparseMatrix:
        copy, which = np.divmod(at[0], len(self.operators))
        within = side_by_side(self.operators, which, at[1], component)
        return row_products(indicator(copy, self.copies), within)

    def guess_parameters(self) -> Guesses:
        return self.operators[0].guess_parameters()

    def guess_variance(self) -> float | np.ndarray:
        return self.operators[0].guess_variance()

    def _amplitudes(self) -> dict[str, int]:
        return self.operators[0]._amplitudes()

    def _units(self) -> dict[str, Any]:
        return self.operators[0]._units()

    def _summaries(self, sd: Array | None) -> dict[str, Array]:
        return self.operators[0]._summaries(sd)

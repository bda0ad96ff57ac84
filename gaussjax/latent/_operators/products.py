"""Tensor products of operators, and independent copies of one."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array
from scipy.linalg import block_diag

from gaussjax._data.rows import BadRows
from gaussjax.latent._operators.base import (
    Matrices,
    Operator,
    Rows,
    Variances,
    check_operator,
    outline,
)
from gaussjax.latent._places import indicator, row_products, select, split
from gaussjax.linalg import SparseMatrix
from gaussjax.linalg._sparse.matrix import block_diagonal, identity
from gaussjax.linalg._sparse.pattern import Indices
from gaussjax.params import Slot


def prefixed(prefix: str, values: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": value for name, value in values.items()}


def gathered(parts: Mapping[str, Any], ask: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    """What each part says, under its prefix."""
    return {f"{name}.{k}": v for name, part in parts.items() for k, v in ask(part).items()}


def joint_guesses(parts: dict[str, list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """The first guess of every part together, then the second, and so on."""
    return [
        {
            k: v
            for name, own in parts.items()
            for k, v in prefixed(name, own[index % len(own)]).items()
        }
        for index in range(max(map(len, parts.values())))
    ]


def filter_or_identity(matrices: Matrices) -> SparseMatrix:
    return identity(matrices.operator.shape[1]) if matrices.filter is None else matrices.filter


def side_by_side(
    operators: tuple[Operator, ...], which: Indices, at: Any, component: Indices | None
) -> SparseMatrix:
    """The design in which each row reads one of several operators."""
    entries, offset = [], 0
    for k, part in enumerate(operators):
        rows = np.flatnonzero(which == k)
        try:
            own = part._design(select(at, rows), None if component is None else component[rows])
        except BadRows as error:
            raise error.among(rows) from None
        entries.append((own.values, rows[own.rows], offset + own.columns))
        offset += own.shape[1]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return SparseMatrix.from_entries(values, rows, columns, (len(which), offset))


class Tensor(Operator):
    """K₁ ⊗ K₂, whose covariance is the product of the two: a separable field.

    Its `at` is a pair, such as (steps, sites). Parameters are named `first.rho`, `second.kappa`.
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
            raise ValueError("Only one factor may be a constrained walk. Pass constrained=False.")
        if all(part._components for part in self._parts.values()):
            raise ValueError("Only one factor may have several components.")

    @property
    def _parts(self) -> dict[str, Operator]:
        return {"first": self.first, "second": self.second}

    @property
    def _width(self) -> int:
        return self.first._width + self.second._width

    @property
    def _components(self) -> int | None:
        return self.first._components or self.second._components

    @property
    def _groups(self) -> tuple | None:
        return self.second._groups if self.first._groups is None else self.first._groups

    def _slots(self) -> list[Slot]:
        return [
            s.inside(name, prefix=name) for name, part in self._parts.items() for s in part._slots()
        ]

    def _matrices(self, variances: Variances) -> Matrices:
        one, two = self.first._matrices(variances), self.second._matrices(variances)
        smoother = extra = None
        if one.filter is not None or two.filter is not None:
            smoother = filter_or_identity(one).kron(filter_or_identity(two))
        if one.extra is not None:
            extra = one.extra.kron(SparseMatrix.diagonal(self.second.mass**-0.5) @ two.operator)
        if two.extra is not None:
            extra = (SparseMatrix.diagonal(self.first.mass**-0.5) @ one.operator).kron(two.extra)
        return Matrices(one.operator.kron(two.operator), smoother, extra)

    def _logdet(self, variances: Variances) -> Any:
        # A constraint on one factor holds at each node of the other, whose K it does not involve.
        total = 0.0
        for part, other in ((self.first, self.second), (self.second, self.first)):
            total += len(other.mass) * part._logdet(variances)
        return total

    def _constraints(self) -> np.ndarray | None:
        if (sums := self.first._constraints()) is not None:
            return np.kron(sums, np.eye(len(self.second.mass)))
        if (sums := self.second._constraints()) is not None:
            return np.kron(np.eye(len(self.first.mass)), sums)
        return None

    def _rows(self) -> Rows:
        one, two = self.first._rows(), self.second._rows()
        (slow, (height,)), (fast, (width,)) = one.nodes(), two.nodes()
        rows = Rows.plain(np.outer(one.mass, two.mass).ravel())._replace(
            component=np.add.outer(one.component, two.component).ravel(),
            site=np.add.outer(one.site * (two.site.max() + 1), two.site).ravel(),
        )
        return rows.at_nodes(np.add.outer(slow * width, fast).ravel(), height * width)

    def _design(self, at: Any, component: Indices | None) -> SparseMatrix:
        one, two = split(at, (self.first._width, self.second._width))
        return row_products(self.first._design(one, component), self.second._design(two, component))

    def _guesses(self) -> list[dict[str, Any]]:
        return joint_guesses({name: part._guesses() for name, part in self._parts.items()})

    def _variance(self) -> Any:
        return self.first._variance() * self.second._variance()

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
        kinds = [
            (type(part), {k: v.shape for k, v in part.parameters.items()})
            for part in self.operators
        ]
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

    def _matrices(self, variances: Variances) -> Matrices:
        def stacked(blocks: tuple) -> SparseMatrix | None:
            return None if blocks[0] is None else identity(self.copies).kron(block_diagonal(blocks))

        each = [part._matrices(variances) for part in self.parts]
        return Matrices(*map(stacked, zip(*each, strict=True)))  # type: ignore[arg-type]

    def _logdet(self, variances: Variances) -> Any:
        return self.copies * sum(part._logdet(variances) for part in self.parts)

    def _constraints(self) -> np.ndarray | None:
        sums = [part._constraints() for part in self.operators]
        return None if sums[0] is None else block_diag(*sums * self.copies)

    def _rows(self) -> Rows:
        each = [part._rows() for part in self.operators] * self.copies
        parts = [(rows.mass, rows.component, rows.site, *rows.nodes()) for rows in each]
        mass, component, site, node, sizes = map(np.concatenate, zip(*parts, strict=True))
        replicate = np.arange(len(each)).repeat([len(part.mass) for part in each])
        site = site + replicate * (site.max() + 1)
        return Rows(mass, component, site, replicate, node, tuple(sizes.tolist()))

    def _design(self, at: Any, component: Indices | None) -> SparseMatrix:
        copy, which = np.divmod(at[0], len(self.operators))
        within = side_by_side(self.operators, which, at[1], component)
        return row_products(indicator(copy, self.copies), within)

    def _guesses(self) -> list[dict[str, Any]]:
        return self.operators[0]._guesses()

    def _variance(self) -> Any:
        return self.operators[0]._variance()

    def _amplitudes(self) -> dict[str, int]:
        return self.operators[0]._amplitudes()

    def _units(self) -> dict[str, Any]:
        return self.operators[0]._units()

    def _summaries(self, sd: Array | None) -> dict[str, Array]:
        return self.operators[0]._summaries(sd)

"""Random walks of the first and second order: intrinsic GMRFs (Rue and Held 2005).

At uneven times, the second order follows Lindgren and Rue (2008).
"""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy import sparse

from gaussjax._core.checks import is_number
from gaussjax._data.types import Data
from gaussjax.latent._meshes.mesh import Mesh, as_mesh
from gaussjax.latent._operators.base import Matrices, Operator, Polynomials, Rows, Scalar, Variances
from gaussjax.latent._places import read_points
from gaussjax.linalg import SparseMatrix
from gaussjax.linalg._sparse.pattern import Indices


class _Walk(NamedTuple):
    matrices: Matrices
    logdet: float
    mass: Float[np.ndarray, " m"]
    constraints: Float[np.ndarray, "k n"] | None
    # Takes W to the values at the nodes.
    nodes: SparseMatrix
    polynomials: Polynomials | None = None


@functools.lru_cache(maxsize=8)
def _walk(mesh: Mesh, order: int, constrained: bool, period: float | None) -> _Walk:
    n, times, gaps = mesh.size, mesh.vertices - mesh.vertices[0], mesh._measures
    gaps = gaps if period is None else np.append(gaps, period - times[-1])
    rows = np.arange(len(gaps))
    forward = sparse.csr_array((np.ones(len(gaps)), (rows, (rows + 1) % n)), (len(gaps), n))
    steps = forward - sparse.eye_array(len(gaps), n)
    around = (gaps[0], *gaps, gaps[-1]) if period is None else (gaps[-1], *gaps)
    widths = np.convolve(around, [0.5, 0.5], "valid")
    operator, mass, logdet = steps, gaps, 0.0
    if order == 2:
        inner = slice(1, -1) if period is None else slice(None)
        operator = sparse.csr_array(-steps.T @ sparse.diags_array(1 / gaps) @ steps)[inner]
        mass, logdet = widths[inner], -np.log(gaps[1:] if period is None else gaps).sum()
    nodes = sparse.eye_array(n, format="csr")
    if period is not None:
        # One more unknown, a drift, takes up what would keep the walk from closing.
        operator = sparse.hstack([operator, mass[:, None]], format="csr")
        nodes, logdet = sparse.eye_array(n, n + 1, format="csr"), logdet + order * np.log(period)
    free = order if period is None else 1
    if not constrained:
        operator, nodes = (SparseMatrix.of(m.tocsc()[:, free:]) for m in (operator, nodes))
        return _Walk(Matrices(operator), logdet, mass, None, nodes)

    # Corner constraints on the first level and slope, with variances like the walk's own, make the
    # precision proper. The exact constraints then replace them.
    span, corners = times[-1], np.zeros((free, nodes.shape[1]))
    corners[0, 0] = span ** (0.5 - order)
    if free == 2:
        corners[1, :2] = np.array([-1, 1]) / (gaps[0] * span**0.5)
    null = nodes.T @ np.vander(times / span, free, increasing=True)
    sums = null.T * (nodes.T @ widths)
    coefficients = np.linalg.solve(sums @ null, sums)
    constraints, per_time = corners @ null @ coefficients, span ** np.arange(free)
    polynomials = Polynomials(
        sparse.csr_array(null * per_time),
        sparse.csr_array(coefficients / per_time[:, None]),
        np.linalg.slogdet(corners @ null * per_time)[1],
    )
    logdet += np.log(np.diagonal(corners)).sum()
    matrices = Matrices(SparseMatrix.of(operator), extra=SparseMatrix.of(corners))
    return _Walk(matrices, logdet, mass, constraints, SparseMatrix.of(nodes), polynomials)


class _RandomWalk(Operator):
    _order: ClassVar[int]

    times: Any = eqx.field(static=True)
    constrained: bool | None = eqx.field(static=True, default=None, kw_only=True)
    period: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.times = as_mesh(self.times, "times")
        self.constrained = None if self.constrained is None else bool(self.constrained)
        if self.times.size < (least := self._order + 1):
            raise ValueError(f"{type(self).__name__} needs at least {least} distinct times.")
        span, period = np.ptp(self.times.vertices), self.period
        if period is not None and not (is_number(period) and span < period < np.inf):
            raise ValueError(
                f"period must exceed the span of the times, {span:g}, but is {self.period}. Give "
                "the times of one cycle, without its end."
            )

    @property
    def _parts(self) -> _Walk:
        return _walk(self.times, self._order, self.constrained in (None, True), self.period)

    def build_matrices(self, variances: Variances) -> Matrices:
        return self._parts.matrices

    def compute_logdet(self, variances: Variances) -> Scalar:
        return self._parts.logdet

    def build_rows(self) -> Rows:
        # A step acts at the node that it leads to, and a change of slope where the slopes meet.
        rows = Rows.plain(self._parts.mass)
        return rows.at_nodes(rows.site + (self.period is None), self.times.size)

    @property
    def _time_column(self) -> int | None:
        return 0 if self.period is None else None

    def _reaching(self, times: np.ndarray) -> Operator:
        longer = self._with_later_times(self.times, times)
        if self.constrained and longer is not self:
            raise ValueError(
                "A walk with constrained=True sums to zero over its nodes, so more nodes would "
                "change it. Give it the times of the forecast from the start, or drop constrained."
            )
        return longer

    def _constraints(self) -> np.ndarray | None:
        return self._parts.constraints

    def _polynomials(self) -> Polynomials | None:
        return self._parts.polynomials if self.constrained is None else None

    def build_design(self, at: Data, component: Indices | None) -> SparseMatrix:
        if self.period is None:
            return self.times.interpolation(at) @ self._parts.nodes
        first, n = self.times.vertices[0], self.times.size
        closed = Mesh(np.append(self.times.vertices, first + self.period))
        weights = closed.interpolation(first + (read_points(at, 1) - first) % self.period)
        columns, shape = weights.columns % n, (weights.shape[0], n)
        wrapped = SparseMatrix.from_entries(weights.values, weights.rows, columns, shape)
        return wrapped @ self._parts.nodes

    def guess_variance(self) -> float | np.ndarray:
        return self.times._extent ** (2 * self._order - 1) / (6 if self._order == 1 else 420)


class RW1(_RandomWalk):
    """A walk whose increments are the noise, with a variance in proportion to the time step.

    Args:
        times: a number of steps, an array whose distinct values are the nodes, or a 1-D mesh.
        constrained: by default its level is unknown, as in a Kalman filter with an exact diffuse
            start. With True it sums to zero over its nodes, each weighing its width, as in ngme2.
            With False it starts at 0.
        period: makes it cyclic. Times in `at` are then taken modulo the period.

    Example:
        level = latent.Model(latent.Field(latent.RW1(100), np.arange(100)))
    """

    _order: ClassVar[int] = 1


class RW2(_RandomWalk):
    """A walk whose changes of slope are the noise.

    Unless it is cyclic, its slope is unknown too. With `constrained=True` it has no linear trend,
    and with `constrained=False` its first two values are zero.

    Args:
        times, constrained, period: as for `RW1`.

    Example:
        smooth_trend = latent.Model(latent.Field(latent.RW2(100), np.arange(100)))
    """

    _order: ClassVar[int] = 2

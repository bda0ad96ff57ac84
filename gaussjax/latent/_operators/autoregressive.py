"""Autoregressions, each of which starts in its stationary distribution."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from gaussjax._core.checks import as_count
from gaussjax._data.steps import StepLabels
from gaussjax._data.types import Data
from gaussjax.latent._meshes.mesh import as_mesh
from gaussjax.latent._operators.base import Matrices, Operator, Rows, Scalar, Variances
from gaussjax.latent._places import indicator, read_steps
from gaussjax.linalg import SparseMatrix
from gaussjax.linalg._sparse.matrix import from_blocks, full, identity
from gaussjax.linalg._sparse.pattern import Indices
from gaussjax.linalg._stationarity import (
    invertible,
    lower_orders,
    stable,
    stationary,
    stationary_covariance,
)
from gaussjax.params import Guesses, Value, parameter, unmarked

correlation = constraints.open_interval(-1.0, 1.0)


def _band(coefficients: Array, rows: int) -> SparseMatrix:
    """Row i holds the coefficients from column i on."""
    row, offset = np.indices((rows, len(coefficients)))
    values = jnp.broadcast_to(coefficients, row.shape)
    shape = rows, rows + len(coefficients) - 1
    return SparseMatrix.from_entries(values, row, row + offset, shape)


def _first_rows(phi: Float[Any, " p"], size: int) -> list[Array]:
    """Errors of the predictions from the few values so far, scaled to the innovations' variance."""
    orders = lower_orders(phi)
    partials = jnp.array([order[-1] for order in orders[1:]])
    scales = [jnp.sqrt(jnp.prod(1 - partials[k:] ** 2)) for k in range(min(len(phi), size))]
    return [scale * jnp.append(-orders[k][::-1], 1) for k, scale in enumerate(scales)]


class _Steps(Operator):
    n: Any = eqx.field(static=True)
    _labels: StepLabels | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if np.ndim(self.n):
            self._labels, self.n = StepLabels.of(self.n, "n")
        self.n = as_count(self.n, "n")
        super().__post_init__()

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | ({} if self._labels is None else {"_labels": self._labels})

    @property
    def _time_column(self) -> int | None:
        return 0

    @property
    def _time_labels(self) -> StepLabels | None:
        return self._labels

    def _reaching(self, times: np.ndarray) -> Operator:
        labels = self._labels or StepLabels()
        last = round((times[-1] - labels.start) / labels.step)
        return self._with(n=last + 1) if last >= self.n else self

    def _steps(self, at: Data) -> Indices:
        return read_steps(at, self.n) if self._labels is None else self._labels.steps(at, self.n)

    def build_design(self, at: Data, component: Indices | None) -> SparseMatrix:
        return indicator(self._steps(at), self.n)


class _Autoregression(_Steps):
    def _coefficients(self) -> tuple[Array, Array]:
        raise NotImplementedError

    @property
    def _size(self) -> int:
        """A moving average reaches back before the first step."""
        return self.n + len(self._coefficients()[1])

    def build_matrices(self, variances: Variances) -> Matrices:
        (phi, theta), size = self._coefficients(), self._size
        blocks = [(k, 0, _band(row, 1)) for k, row in enumerate(_first_rows(phi, size))]
        if size > len(phi):
            blocks.append((len(phi), 0, _band(jnp.append(-phi[::-1], 1), size - len(phi))))
        average = _band(jnp.append(theta[::-1], 1), self.n) if len(theta) else None
        return Matrices(from_blocks(blocks, (size, size)), average)

    def compute_logdet(self, variances: Variances) -> Scalar:
        return sum(jnp.log(row[-1]) for row in _first_rows(self._coefficients()[0], self._size))

    def build_rows(self) -> Rows:
        # The innovations from before the first step count as that step's.
        steps = np.maximum(np.arange(self.n - self._size, self.n), 0)
        return Rows.plain(np.ones(self._size)).at_nodes(steps, self.n)

    def guess_variance(self) -> float | np.ndarray:
        phi, theta = map(np.asarray, self._coefficients())
        return (1 + theta @ theta) / np.prod([1 - o[-1] ** 2 for o in lower_orders(phi)[1:]])


class AR1(_Autoregression):
    """W[t] = rho W[t - 1] + noise, which is stationary from its first step.

    Args:
        n: the number of steps, which then count from 0, or their labels: years, dates or names.
        rho: the correlation of successive steps, between -1 and 1.

    Example:
        years = np.arange(1990, 2020)
        latent.Field(latent.AR1(years, rho=0.8), at=years)
    """

    rho: Value = parameter(correlation, 0.0)

    def _coefficients(self) -> tuple[Any, Any]:
        return self.rho[None], np.zeros(0)

    def guess_parameters(self) -> Guesses:
        return [{"rho": rho} for rho in (0.8, 0.98, -0.5)]


class ARMA(_Autoregression):
    """X[t] = Σ phi[j] X[t - 1 - j] + e[t] + Σ theta[j] e[t - 1 - j], stationary and invertible.

    Args:
        n: the number of steps, which then count from 0, or their labels: years, dates or names.
        phi: the p autoregressive coefficients.
        theta: the q coefficients of the moving average.
        order: (p, q), in place of the coefficients, which then start at zero.

    Example:
        latent.Field(latent.ARMA(100, phi=[0.5, gj.fixed(0.0), 0.2], theta=[0.3]), np.arange(100))
    """

    phi: Value = parameter(stationary, None, ndim=(1,))
    theta: Value = parameter(invertible, None, ndim=(1,))
    order: Any = eqx.field(static=True, default=None, kw_only=True)

    def __post_init__(self) -> None:
        given = tuple(0 if c is None else np.size(unmarked(c)) for c in (self.phi, self.theta))
        order = self._read_order(given)
        for name, count, length in zip(("phi", "theta"), order, given, strict=True):
            if length and length != count:
                raise ValueError(f"{name} has {length} coefficients, but order is {self.order}.")
            if not length:
                setattr(self, name, np.zeros(count) if count else None)
        self.order = order if np.ndim(self.order) or order[1] else order[0]
        super().__post_init__()

    def _arguments(self) -> dict[str, Any]:
        has_terms = self.phi is not None or self.theta is not None
        return super()._arguments() | ({"order": None} if has_terms else {})

    def _read_order(self, given: tuple[int, ...]) -> tuple[int, ...]:
        if self.order is None:
            return given if any(given) else (1, 1)
        if np.shape(self.order) != (2,):
            raise ValueError(f"order must be a pair (p, q), but is {self.order!r}.")
        return tuple(as_count(count, "each part of order", 0) for count in self.order)

    def _coefficients(self) -> tuple[Any, Any]:
        return tuple(np.zeros(0) if c is None else c for c in (self.phi, self.theta))  # type: ignore[return-value]

    def guess_parameters(self) -> Guesses:
        pairs = [(0.5, 0.2), (0.95, -0.2), (-0.5, -0.2)]
        named = zip(("phi", "theta"), self._coefficients(), strict=True)
        first_lag = {name: np.eye(len(value))[0] for name, value in named if len(value)}
        starts = [{"phi": phi, "theta": theta} for phi, theta in pairs]
        return [{name: own[name] * unit for name, unit in first_lag.items()} for own in starts]


class AR(ARMA):
    """W[t] = Σ phi[j] W[t - 1 - j] + noise, which is stationary from its first step.

    Args:
        n: the number of steps, which then count from 0, or their labels: years, dates or names.
        phi: the p coefficients.
        theta: none may be given. See `ARMA`.
        order: p, in place of `phi`, which then starts at zero.

    Example:
        latent.Field(latent.AR(100, order=2), at=np.arange(100))
    """

    def _read_order(self, given: tuple[int, ...]) -> tuple[int, ...]:
        if given[1]:
            raise ValueError("AR takes no theta. For a moving average too, use ARMA.")
        return (given[0] or 1) if self.order is None else as_count(self.order, "order"), 0


class VAR1(_Steps):
    """W[t] = transition @ W[t - 1] + noise, with one component for each group of the model.

    Args:
        n: the number of steps, which then count from 0, or their labels: years, dates or names.
        transition: p x p, with all eigenvalues inside the unit circle.

    Example:
        field = latent.Field(latent.VAR1(50, [[0.5, 0.2], [0.0, 0.7]]), np.arange(100) // 2)
        latent.Model(field, groups=np.arange(100) % 2)
    """

    transition: Value = parameter(stable, ((0.0, 0.0), (0.0, 0.0)), ndim=(2,))

    @property
    def _components(self) -> int:
        return len(self.transition)

    @property
    def _groups(self) -> tuple:
        return ()

    def _start(self, variances: Variances) -> Array:
        variances = jnp.ones(self._components) if variances is None else variances
        lower = jnp.linalg.cholesky(stationary_covariance(self.transition, jnp.diag(variances)))
        whitening = solve_triangular(lower, jnp.eye(len(lower)), lower=True)
        return jnp.sqrt(variances)[:, None] * whitening

    def build_matrices(self, variances: Variances) -> Matrices:
        steps, shape = identity(self.n - 1), (self.n, self.n)
        first = full(self._start(variances)).kron(from_blocks([(0, 0, identity(1))], shape))
        rest = identity(self._components).kron(from_blocks([(1, 1, steps)], shape))
        lagged = full(self.transition).kron(from_blocks([(1, 0, steps)], shape))
        return Matrices(first + rest - lagged)

    def compute_logdet(self, variances: Variances) -> Scalar:
        return jnp.sum(jnp.log(jnp.diagonal(self._start(variances))))

    def build_rows(self) -> Rows:
        return Rows.plain(np.ones(self.n)).in_components(self._components)

    def build_design(self, at: Data, component: Any) -> SparseMatrix:
        return indicator(component * self.n + self._steps(at), self._components * self.n)

    def guess_parameters(self) -> Guesses:
        return [{"transition": rho * np.eye(self._components)} for rho in (0.5, 0.9, -0.4)]

    def guess_variance(self) -> float | np.ndarray:
        return 1 / np.maximum(1 - np.diagonal(self.transition) ** 2, 0.01)


class OU(Operator):
    """dW = -theta W dt + noise, exactly, at times that may be uneven.

    Between the times the field is interpolated linearly, so include those that you will predict at.

    Args:
        times: the nodes, as an array or a 1-D mesh.
        theta: the rate of reversion, per unit of time.

    Example:
        times = [0.0, 0.4, 1.5, 1.7]
        latent.Field(latent.OU(times, theta=0.5), at=times)
    """

    times: Any = eqx.field(static=True)
    theta: Value = parameter(constraints.positive, 1.0)

    def __post_init__(self) -> None:
        self.times = as_mesh(self.times, "times")
        super().__post_init__()

    @property
    def _time_column(self) -> int | None:
        return 0

    def _reaching(self, times: np.ndarray) -> Operator:
        return self._with_later_times(self.times, times)

    def _diagonal(self) -> Array:
        decay = 2 * self.theta * self.mass
        return jnp.sqrt(decay / jnp.append(1, -jnp.expm1(-decay[1:])))

    def build_matrices(self, variances: Variances) -> Matrices:
        diagonal, n = self._diagonal(), self.times.size
        below = -diagonal[1:] * jnp.exp(-self.theta * self.times._measures)
        values = jnp.append(diagonal[0], jnp.stack([below, diagonal[1:]], axis=1))
        entry = np.arange(2 * n - 1)
        return Matrices(SparseMatrix.from_entries(values, (entry + 1) // 2, entry // 2, (n, n)))

    def compute_logdet(self, variances: Variances) -> Scalar:
        return jnp.sum(jnp.log(self._diagonal()))

    def build_rows(self) -> Rows:
        gaps = self.times._measures
        return Rows.plain(np.append(gaps.mean(), gaps))

    def build_design(self, at: Data, component: Indices | None) -> SparseMatrix:
        return self.times.interpolation(at)

    def guess_parameters(self) -> Guesses:
        scales = np.geomspace(2 * self.times._spacing, self.times._extent / 5, 3)
        return [{"theta": 1 / scale} for scale in scales]

    def guess_variance(self) -> float | np.ndarray:
        return 0.5 / np.asarray(self.theta)

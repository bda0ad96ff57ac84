"""The model that users build."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import constraints

from gaussjax._checks import (
    as_count,
    as_sample_shape,
    check_choice,
    check_key,
    is_concrete,
    warn,
    warn_if_float32,
)
from gaussjax._data.covariates import (
    Columns,
    coefficient_names,
    has_factors,
    read_beta,
    read_covariates,
)
from gaussjax._data.index import uneven_index
from gaussjax._data.names import Names, in_one_order, names_of
from gaussjax._data.values import read_mask, read_values
from gaussjax._devices import Devices
from gaussjax._likelihood import Problem, Stack, check_concrete
from gaussjax._module import compiled
from gaussjax._prediction import Prediction
from gaussjax._spread_sampling import sample_on
from gaussjax.kernels import Kernel
from gaussjax.kernels._arguments import as_points
from gaussjax.kernels._base import Kind
from gaussjax.linalg._operator import check_positive_definite
from gaussjax.params import HasParameters, Range, Slot, Value, read_value, unmarked
from gaussjax.process._conditioned import NOT_DEFINITE, ConditionedProcess
from gaussjax.process._fitting import make_problem
from gaussjax.process._grid import Grid
from gaussjax.process._layout import Layout
from gaussjax.process._many import replicated_problem, separate_problems
from gaussjax.process._marginals import to_marginal
from gaussjax.process._parameters import ProcessParameters, Regressors
from gaussjax.process._plan import SOLVERS, Plan, make_plan
from gaussjax.process._residuals import one_step_residuals
from gaussjax.process._sampling import sample_observations
from gaussjax.process._singular import repeated_rows, why_singular
from gaussjax.process._solvers import Solver
from gaussjax.process._started import check_start, starts_from_value, without_initial

# Each new pattern of gaps compiles afresh, so small data sets are validated from one inverse.
_DENSE_PRECISION_UP_TO = 3000


class GaussianProcess(HasParameters):
    """y(x) = mean + covariates @ beta + X(x) + noise, where X has the covariance `kernel`.

    The likelihood of a path, such as `kernels.FBM`, is that of its increments between observed
    points. Its level drops out, so `mean` is not estimated and only shifts samples.

    Args:
        kernel: the covariance of X.
        x: a `Grid`, or points of shape (n,) or (n, d). Evenly spaced points count as a grid, in any
            order and with holes. Data have the grid's shape, or (n,), and then one more axis if the
            kernel has several components. NaN marks a missing value.
        mean: the intercept. `fixed(0.0)` drops it.
        noise: the standard deviation of independent measurement errors, or None for none. With
            several components it may hold one for each.
        covariates: shape (n, k), with no column of ones. In a data frame, a column of text or
            a category is a factor, and gives an indicator for each level but the first.
        beta: their coefficients, of shape (k,) or (k, components). Zero by default.
        solver: `"auto"` picks an exact method from the structure. `"vecchia"` asks for Vecchia's
            approximation. `"dense"`, `"kronecker"`, `"cg"`, and the methods of `linalg.Toeplitz`
            force one exact method.
        neighbours: the number that each point has under `solver="vecchia"`.
    """

    _parameters: ProcessParameters
    _layout: Layout | None = eqx.field(static=True)
    _traced_points: Float[Array, "n d"] | None
    covariates: Float[Array, "n k"] | None
    _solver: str = eqx.field(static=True)
    neighbours: int = eqx.field(static=True)
    # What new points and new covariates are matched to.
    _names: Names = eqx.field(static=True)
    _columns: Columns = eqx.field(static=True)

    def __init__(
        self,
        kernel: Kernel,
        x: Grid | ArrayLike,
        mean: Value = 0.0,
        noise: Value = None,
        covariates: ArrayLike | None = None,
        *,
        beta: Value = None,
        solver: str = "auto",
        neighbours: int = 30,
        _names: Names = None,
        _columns: Columns = (),
    ):
        if not isinstance(kernel, Kernel):
            raise ValueError(
                f"kernel must be a kernel object, such as kernels.FGN(), but is {kernel!r}."
            )
        if isinstance(x, int | np.integer):
            raise ValueError(
                f"x must be a Grid or an array of points. For {x} steps, pass Grid({x})."
            )
        check_choice(solver, "solver", SOLVERS)
        self._solver, self.neighbours = solver, as_count(neighbours, "neighbours")
        self._layout = Layout.of(x) if is_concrete(x) else None
        self._traced_points = as_points(x, "x").astype(float) if self._layout is None else None
        dimension = self._layout.dimension if self._layout else self._where.shape[1]
        kernel._check_dimension(dimension)
        check_start(kernel, self._where)
        self.covariates, columns = read_covariates(covariates, self._point_shape)
        self._names, self._columns = _names or names_of(x), _columns or columns
        components = () if kernel._components is None else (kernel._components,)
        beta = read_beta(beta, self.covariates, components)
        if noise is not None and np.shape(unmarked(noise)) not in ((), components):
            raise ValueError(
                "noise must be a scalar, or one for each component, but has shape "
                f"{np.shape(unmarked(noise))}."
            )
        level: Value = read_value(mean, "mean", Range(constraints.real))
        level, mean = (level, None) if kernel._kind is Kind.PATH else (None, mean)
        self._parameters = ProcessParameters(
            kernel, self._step_for(kernel, dimension), level, mean, beta, noise
        )

    @property
    def kernel(self) -> Kernel:
        return self._parameters.kernel

    @property
    def x(self) -> Any:
        return self._traced_points if self._layout is None else self._layout.source

    @property
    def mean(self) -> Array:
        return self._parameters.level if self._parameters.mean is None else self._parameters.mean

    @property
    def noise(self) -> Array | None:
        return self._parameters.noise

    @property
    def beta(self) -> Array | None:
        return self._parameters.beta

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one set of data."""
        return self._point_shape + (
            () if self.kernel._components is None else (self.kernel._components,)
        )

    @property
    def solver(self) -> str:
        """The method for complete data: that of the likelihood, unless `"cg"` was asked for."""
        plan = self._plan(self._without_initial(None), for_prediction=self._solver == "cg")
        return plan.solver.name

    def sample(
        self,
        key: PRNGKeyArray,
        sample_shape: tuple[int, ...] = (),
        *,
        include_noise: bool = True,
        marginal: Any = None,
        devices: Devices = None,
    ) -> Float[Array, "..."]:
        """Exact draws of the data, of shape `sample_shape + self.shape`.

        Args:
            key: a JAX random key.
            sample_shape: how many draws.
            include_noise: whether to add the measurement noise.
            marginal: a NumPyro or SciPy distribution. Each value is mapped to the same quantile
                of it, which keeps the dependence and changes the marginal law.
            devices: `"all"`, a number or a list of devices, among which to divide the draws. They
                are then the same for any number of devices, but not those of `devices=None`.
        """
        check_key(key)
        shape = as_sample_shape(sample_shape)
        if devices is not None:
            return sample_on(
                devices, self, key, shape, include_noise=include_noise, marginal=marginal
            )
        neighbours = self.neighbours if self._solver == "vecchia" else None
        noise = self.noise if include_noise else None
        draws = sample_observations(
            key, self._parameters.covariance, self._where, noise, math.prod(shape), neighbours
        )
        if marginal is None:
            draws = _add_trend(draws, self._parameters, self._regressors)
        else:
            draws = to_marginal(draws, self._parameters.covariance, self._where, noise, marginal)
        return draws.reshape(*shape, *self.shape)

    def log_prob(self, y: ArrayLike, observed: ArrayLike | None = None) -> Float[Array, "*batch"]:
        """The log-density of the observed entries of y. Leading axes of y are independent draws.

        Gaps are read from the NaNs of y. If y is traced, pass the concrete mask `observed`.
        A covariance that is not positive definite raises `ValueError`, or gives minus infinity
        under a JAX transformation.
        """
        values, mask = self._read(y, observed, batch=True)
        self._warn_about(y)
        rows = values.reshape(-1, values.shape[-1])
        if mask is None or mask.ndim == 1:
            return self._log_prob(rows, mask).reshape(values.shape[:-1])
        patterns, which = np.unique(mask.reshape(rows.shape), axis=0, return_inverse=True)
        parts = [
            self._log_prob(rows[which.ravel() == k], pattern) for k, pattern in enumerate(patterns)
        ]
        return jnp.concatenate(parts)[np.argsort(np.argsort(which.ravel(), kind="stable"))].reshape(
            values.shape[:-1]
        )

    def condition(self, y: ArrayLike, observed: ArrayLike | None = None) -> ConditionedProcess:
        """The process given y. It factorises once, and then serves any number of predictions."""
        values, mask = self._read(y, observed)
        self._warn_about(y)
        data = self._plan(mask, for_prediction=True), values, self._regressors, self.neighbours
        return ConditionedProcess(
            self._parameters, *data, _names=self._names, _columns=self._columns
        )

    def predict(
        self,
        y: ArrayLike,
        x_new: Grid | ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        *,
        include_noise: bool = False,
        observed: ArrayLike | None = None,
    ) -> Prediction:
        """The law of the process at `x_new`, given y. See `ConditionedProcess.predict`."""
        return self.condition(y, observed).predict(x_new, covariates, include_noise=include_noise)

    def forecast(
        self,
        y: ArrayLike,
        steps: int,
        covariates: ArrayLike | None = None,
        *,
        include_noise: bool = False,
    ) -> Prediction:
        """The law of the next `steps` values of a series on a 1-D grid, given y."""
        return self.condition(y).forecast(steps, covariates, include_noise=include_noise)

    def residuals(self, y: ArrayLike) -> Float[Array, "..."]:
        """Standardised one-step prediction errors, which are white noise if the model is right.

        They have the shape of y, with NaN where y is missing and at the first point of a path.
        Points are taken in order of time in 1-D, and otherwise as given. The cost is O(N²) on a
        complete 1-D grid, and that of the dense solver elsewhere, unless Vecchia's is chosen.
        """
        values, mask = self._read(y)
        self._warn_about(y)
        errors = one_step_residuals(self._parameters, self._plan(mask), values, self._regressors)
        return errors.reshape(self.shape)

    def __repr__(self) -> str:
        where = self.x if isinstance(self.x, Grid) else f"{math.prod(self._point_shape):,} points"
        return (
            f"GaussianProcess({type(self.kernel).__name__} on {where}: {self._describe_values()})"
        )

    def _arguments(self) -> dict[str, Any]:
        own = self._parameters._arguments()
        return {
            "kernel": self.kernel,
            "x": self.x,
            "mean": self.mean if own["mean"] is None else own["mean"],
            "noise": own["noise"],
            "covariates": self.covariates,
            "beta": own["beta"],
            "solver": self._solver,
            "neighbours": self.neighbours,
            "_names": self._names,
            "_columns": self._columns,
        }

    def _slots(self) -> list[Slot]:
        slots = [slot.inside("_parameters") for slot in self._parameters._slots()]
        if not has_factors(self._columns):
            return slots
        labels = coefficient_names(self._columns)
        return [slot._replace(labels=labels) if slot.name == "beta" else slot for slot in slots]

    def _data_warning(self, y: Any) -> str | None:
        layout = self._layout
        # Times from pandas are those of y's own rows, whatever its index is.
        if layout is None or self._names is not None or not layout.is_whole_series:
            return None
        found = map(uneven_index, y if isinstance(y, list | tuple) else [y])
        for k, message in enumerate(found):
            if message:
                return f"Replicate {k}: {message}" if isinstance(y, list | tuple) else message
        return None

    def _warn_about(self, y: Any) -> None:
        if message := self._data_warning(y):
            warn(message)

    def _repeated_rows(self, y: Any) -> str | None:
        if not self._where.has_repeats:
            return None
        values, _ = self._read(y[0] if self._holds_replicates(y) else y)
        return repeated_rows(self._parameters, self._where, values)

    def _why_singular(self, y: Any) -> str | None:
        y = max(y, key=len) if self._holds_replicates(y) else y
        values, mask = (model := self._for_data(y))._read(y)
        return why_singular(self._parameters, model._plan(mask), values)

    def _problem(self, y: Any, mesh: Any = None) -> Problem:
        check_concrete(self, y)
        if self._holds_replicates(y):
            return replicated_problem(self, in_one_order(list(y)), mesh)
        values, mask = self._read(y)
        return make_problem(self._parameters, self._plan(mask), values, self.covariates)

    def _holds_replicates(self, y: Any) -> bool:
        """Whether y is a list of data sets, or an array with one more axis in front."""
        if not isinstance(y, list | tuple) and np.asarray(y).dtype == object and np.ndim(y) == 1:
            y = list(y)  # An array of series of unequal lengths.
        if isinstance(y, list | tuple) and y:
            is_column = len(y) == self.shape[0] and np.shape(y[0]) == (*self.shape[1:], 1)
            return np.ndim(y[0]) == len(self.shape) and not is_column
        shape = np.shape(y)
        return shape[1:] == self.shape and shape != (*self.shape, 1)

    def _stacks(self, series: Sequence[Any]) -> tuple[list[Stack], dict[int, str]]:
        return separate_problems(self, series)

    def _for_data(self, y: Any) -> "GaussianProcess":
        layout, n = self._where, len(y) if np.ndim(y) else 0
        if n == self.shape[0]:
            return self
        if not n:
            raise ValueError("y has no observed values.")
        grid = layout.grid
        if not layout.is_whole_series:
            raise ValueError(
                f"y has {n} rows, but the model has {self.shape[0]}. Series of other lengths need "
                "a model on a 1-D grid."
            )
        if self.covariates is not None and n > len(self.covariates):
            raise ValueError(
                f"y has {n} rows, but the covariates have only {len(self.covariates)}."
            )
        resized = copy.copy(self)
        object.__setattr__(resized, "_layout", Layout.of(Grid(n, grid.step, grid.start)))
        object.__setattr__(
            resized, "covariates", None if self.covariates is None else self.covariates[:n]
        )
        return resized

    def _margin(self) -> Array | None:
        return self._parameters._margin()

    @property
    def _is_gaussian(self) -> bool:
        return True

    @property
    def _groups(self) -> np.ndarray | None:
        components = self.kernel._components
        return None if components is None else np.arange(math.prod(self.shape)) % components

    def _dense_precision(self, y: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        values, mask = self._read(y)
        if np.isfinite(values).sum() > _DENSE_PRECISION_UP_TO:
            return None
        plan = self._plan(mask)
        precision, weights, valid = _inverse(
            self._parameters, plan.solver, plan.order, values, self._regressors
        )
        check_positive_definite(valid, weights, *NOT_DEFINITE)
        return plan.entries, np.asarray(precision), np.asarray(weights)

    @property
    def _where(self) -> Any:
        return self._traced_points if self._layout is None else self._layout

    @property
    def _point_shape(self) -> tuple[int, ...]:
        return self._where.shape[:1] if self._layout is None else self._layout.shape

    def _step_for(self, kernel: Kernel, dimension: int) -> np.ndarray | None:
        step = np.ones(dimension, jnp.result_type(float))
        for axis in (axes := kernel._stepped_axes(dimension)):
            if self._layout is None:
                raise ValueError("FGN and ARFIMA count grid steps, but x is traced. Pass a Grid.")
            if (grid := self._layout.along(axis).grid) is None:
                raise ValueError(
                    "FGN and ARFIMA count grid steps, but x is not evenly spaced. Use FBM, FOU1 "
                    "or another kernel of continuous time."
                )
            step[axis] = grid.step[0]
        return step if axes else None

    @property
    def _regressors(self) -> Regressors:
        return Regressors.at(self._where, self.kernel, self.covariates)

    def _read(
        self, y: ArrayLike, observed: ArrayLike | None = None, *, batch: bool = False
    ) -> tuple[Any, Any]:
        """The flattened data, and the mask of the entries that are random and observed."""
        warn_if_float32()
        values = read_values(y, self.shape, batch=batch)
        return values, self._without_initial(read_mask(values, observed, self.shape), values)

    def _without_initial(self, mask: np.ndarray | None, values: Any = None) -> np.ndarray | None:
        if self.noise is not None or self._layout is None or not starts_from_value(self.kernel):
            return mask
        return without_initial(mask, values, self.kernel, self._layout, self.covariates is None)

    def _check_observed(self, mask: np.ndarray | None) -> None:
        p = self.kernel._components or 1
        seen = (
            np.full(p, math.prod(self._point_shape))
            if mask is None
            else mask.reshape(-1, p).sum(axis=0)
        )
        if seen.min() == 0:
            raise ValueError(
                "y has no observed values" + (f" in component {seen.argmin()}." if p > 1 else ".")
            )
        if self.kernel._kind is Kind.PATH and seen.max() < 2:
            raise ValueError(
                "y is too short: a path needs two observed values to have an increment."
            )

    def _plan(self, mask: np.ndarray | None, *, for_prediction: bool = False) -> Plan:
        self._check_observed(mask)
        return make_plan(
            self.kernel,
            self._where,
            mask,
            self._solver,
            self.neighbours,
            noisy=self.noise is not None,
            for_prediction=for_prediction,
        )

    def _log_prob(self, rows: Any, mask: np.ndarray | None) -> Array:
        plan = self._plan(mask)
        density, valid = _log_density(
            self._parameters, plan.solver, plan.order, rows, self._regressors, plan.count
        )
        check_positive_definite(valid, density, *NOT_DEFINITE)
        return density


@compiled
def _add_trend(draws: Array, parameters: ProcessParameters, regressors: Regressors) -> Array:
    return (
        draws
        + parameters.trend(regressors, draws.shape[1] // (parameters.kernel._components or 1))[None]
    )


@compiled
def _inverse(
    parameters: ProcessParameters,
    solver: Solver,
    order: Array | None,
    values: Array,
    regressors: Regressors,
) -> tuple[Array, Array, Array]:
    precision = solver.precision(parameters.covariance, parameters.noise)
    residuals = parameters.residuals(values, regressors, order)
    solved = precision.solve(jnp.concatenate([residuals[None], jnp.eye(len(residuals))]))
    return solved[1:], solved[0], precision.valid


@compiled
def _log_density(
    parameters: ProcessParameters,
    solver: Solver,
    order: Array | None,
    rows: Array,
    regressors: Regressors,
    count: int,
) -> tuple[Array, Array]:
    precision = solver.precision(parameters.covariance, parameters.noise)
    residuals = parameters.residuals(rows, regressors, order)
    density = -0.5 * (
        precision.quadratic(residuals) + precision.logdet + count * math.log(2 * math.pi)
    )
    valid = precision.valid & parameters._in_range()
    return jnp.where(valid, density, -jnp.inf), valid

"""Posing the fit of a Gaussian process: its likelihood, a cheap stand-in, and starting values."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._model.identifiability import check_enough, check_varies
from gaussjax._model.likelihood import Likelihood, Terms
from gaussjax._model.problem import Problem
from gaussjax._model.regression import LeastSquares, Regression, design_blocks
from gaussjax.kernels._base import Kind
from gaussjax.linalg._fft.fourier import Convolver, squared_modulus
from gaussjax.process._fitting.starting_values import candidates
from gaussjax.process._initial_value import starts_from_value
from gaussjax.process._parameters import ProcessParameters
from gaussjax.process._solvers.choice import Plan, make_plan
from gaussjax.process._solvers.exact import Dense, Series, Solver, WithGaps
from gaussjax.process._solvers.vecchia import Vecchia

# Below these sizes, compiling a stand-in takes longer than the exact evaluations that it saves.
_WHITTLE_FROM = 8_000
_WHITTLE_FROM_GAPS = 300
_VECCHIA_FROM = 400
_FEW_NEIGHBOURS = 12


class Exact(Likelihood):
    parameters: ProcessParameters
    regression: Regression
    count: Any
    solver: Solver
    rows: Float[Any, "k+1 n"]
    # For a process that starts from a value: the times, and how much of that memory each row lacks.
    times: Float[Array, " n"] | None = None
    memory: Float[Any, " k+1"] | None = None

    @property
    def working_size(self) -> int:
        return self.rows.size + self.solver.matrix_size

    def terms(self, parameters: ProcessParameters) -> Terms:
        precision = self.solver.precision(parameters.covariance, parameters.noise)
        rows = self.rows
        if self.memory is not None:
            kernel: Any = parameters.kernel
            rows = rows + self.memory[:, None] * kernel._memory(self.times)[None]
        return Terms(precision.logdet, precision.gram(rows), precision.valid)


class Whittle(Likelihood):
    """The periodogram of the least-squares residual, against its exact expectation.

    Using the expectation, rather than the spectral density, removes the bias of Whittle's
    likelihood, allows for gaps, and needs nothing but the autocovariance.
    """

    parameters: ProcessParameters
    regression: Regression
    count: int = eqx.field(static=True)
    series: Series
    periodogram: Float[Array, "rows columns"]
    # The share of pairs of observed values at each lag.
    pairs: Float[Array, " n"]

    @property
    def working_size(self) -> int:
        return self.periodogram.size

    def terms(self, parameters: ProcessParameters) -> Terms:
        acf = self.series.acf(parameters.covariance, parameters.noise)
        expected = Convolver(len(acf)).eigenvalues(self.pairs * acf)
        valid = jnp.all(expected > 0)
        expected = jnp.where(valid, expected, 1)
        gram = jnp.eye(len(self.regression.triangle) + 1)
        gram = gram.at[0, 0].set(self.count * jnp.mean(self.periodogram / expected))
        return Terms(self.count * jnp.mean(jnp.log(expected)), gram, valid)


def make_problem(
    parameters: ProcessParameters, plan: Plan, values: np.ndarray, covariates: Any
) -> Problem:
    regression, rows = regressor(parameters, plan, covariates)(plan.select(values))
    memory = memory_of(parameters, plan, regression)
    exact = Exact(parameters, regression, plan.count, *jax.device_put((plan.solver, rows, *memory)))
    increments = f" ({plan.count:,} increments)" if plan.count < plan.size else ""
    return Problem(
        likelihood=exact,
        amplitudes=amplitudes_of(parameters),
        candidates=candidates(parameters, plan, rows[0]),
        surrogate=_surrogate(exact, plan, rows),
        description=f"{type(plan.kernel).__name__} on {plan.size:,} observations{increments}",
        solver=plan.solver.name,
        advice=advice_of,
    )


def regressor(
    parameters: ProcessParameters, plan: Plan, covariates: Any
) -> Callable[[np.ndarray], tuple[Regression, np.ndarray]]:
    """Least squares for any values that follow this plan, once they have been checked."""
    check_enough(
        parameters,
        plan.count,
        "increments" if plan.kernel._kind is Kind.INTRINSIC else "observed values",
    )
    p = plan.kernel._components
    fit = LeastSquares(
        plan.size, design_of(parameters, plan, covariates), parameters, plan.contrasts
    )

    def checked(y: np.ndarray) -> tuple[Regression, np.ndarray]:
        for component in range(p or 1):
            check_varies(
                *(
                    (y[plan.entries % p == component], f"Component {component} of y")
                    if p
                    else (y, "y")
                )
            )
        return fit(y)

    return checked


def amplitudes_of(parameters: ProcessParameters) -> tuple[str, ...]:
    amplitudes = tuple(parameters.kernel._amplitudes())
    if parameters.noise is None or not amplitudes:
        return amplitudes
    if "noise" not in parameters._fixed:
        return *amplitudes, "noise.sigma"
    return () if np.any(np.asarray(parameters.noise) != 0) else amplitudes


def advice_of(fitted: ProcessParameters) -> str | None:
    return fitted.kernel._advice()


def design_of(parameters: ProcessParameters, plan: Plan, covariates: Any) -> dict[str, np.ndarray]:
    rows, component = np.divmod(plan.entries, (p := plan.kernel._components) or 1)
    indicators = None if p is None else np.eye(p)[component]
    return design_blocks(rows, covariates, indicators, has_mean=parameters.mean is not None)


def memory_of(parameters: Any, plan: Plan, regression: Regression) -> tuple[Any, Any]:
    """The mean is mean + (initial - mean) m(t), where the memory m depends on the parameters."""
    if not starts_from_value(plan.kernel):
        return None, None
    lacking = np.zeros(len(regression.triangle) + 1)
    mean = parameters.mean
    if "mean" in dict(regression.shapes):
        mean, lacking[1:] = regression.least_squares[0], -np.linalg.inv(regression.triangle)[0]
    lacking[0] = mean - parameters.kernel.initial
    return plan.sites.x[:, 0], lacking


def _surrogate(exact: Exact, plan: Plan, rows: np.ndarray) -> Likelihood | None:
    solver = plan.solver
    whole, gaps = (solver.whole, solver.gaps) if isinstance(solver, WithGaps) else (solver, None)
    if plan.kernel._components is not None or (
        exact.memory is not None and isinstance(whole, Series)
    ):
        return None
    if isinstance(whole, Series):
        if whole.length < _WHITTLE_FROM and (
            gaps is None or len(gaps.missing) < _WHITTLE_FROM_GAPS
        ):
            return None
        series = rows[0]
        if gaps is not None:
            series = np.full(len(gaps.source), np.nan)
            series[gaps.observed] = rows[0]
        series = np.diff(series) if plan.kernel._kind is Kind.INTRINSIC else series
        return Whittle(
            exact.parameters, exact.regression, exact.count, whole, *_periodogram(series)
        )
    costly = isinstance(whole, Dense) or (gaps is not None and len(gaps.missing) > _VECCHIA_FROM)
    if plan.size < _VECCHIA_FROM or not (
        costly or (isinstance(whole, Vecchia) and whole.neighbours.shape[1] > 2 * _FEW_NEIGHBOURS)
    ):
        return None
    position = np.full(plan.x.size, -1)
    position[plan.entries] = np.arange(plan.size)
    near = make_plan(plan.kernel, plan.x, position >= 0, "vecchia", _FEW_NEIGHBOURS)
    order = position[near.entries]
    times = None if exact.times is None else exact.times[order]
    data = jax.device_put((near.solver, rows[:, order], times, exact.memory))
    return Exact(exact.parameters, exact.regression, exact.count, *data)


@jax.jit
def _periodogram(series: Float[Array, " n"]) -> tuple[Array, Array]:
    convolver, observed = Convolver(len(series)), ~jnp.isnan(series)
    power, window = squared_modulus(
        convolver.spectrum(jnp.stack([jnp.nan_to_num(series), observed]))
    )
    pairs = convolver.unfold(convolver.backward(window + 0j))
    return power / pairs[0], pairs / pairs[0]

"""The result of a fit."""

import copy
import dataclasses
import functools
import math
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from gaussjax._checks import as_numbers, check_level, outside_jit
from gaussjax._likelihood import Model, Problem
from gaussjax._module import compiled
from gaussjax._prediction import Prediction
from gaussjax.inference._coordinates import Coordinates
from gaussjax.inference._newton import CONVERGED, Summit
from gaussjax.inference._table import entries, number, render
from gaussjax.params import HasParameters

Estimate = float | np.ndarray


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Estimates and their uncertainty. Print it for a table.

    Attributes:
        model: the model, with the estimates in place.
        y: the data.
        estimates: the free parameters, by name.
        stderr: their standard errors. NaN for one that is on a bound or not identified.
        covariance: that of the estimates, flattened in their order.
        derived: functions of the estimates, such as the range of a Matérn field.
        derived_stderr: their standard errors.
        fixed: the parameters that were held, by name.
        log_likelihood: with all constants, and without any prior. Under REML, the restricted one.
        converged: whether the estimates are within a hundredth of a standard error of a maximum.
        warnings: what the fit warned about.
        method: `"ml"`, `"reml"`, or `"map"` for maximum likelihood with priors.
        solver: the method of the likelihood.
        num_observations: the observed values, or increments for a path.
        num_parameters: the estimated numbers.
        num_steps: those of the optimiser, on the exact likelihood.
    """

    model: Any
    y: np.ndarray
    estimates: dict[str, Estimate]
    stderr: dict[str, Estimate]
    covariance: Float[np.ndarray, "k k"]
    derived: dict[str, Estimate]
    derived_stderr: dict[str, Estimate]
    fixed: dict[str, Estimate]
    log_likelihood: float | None
    converged: bool
    warnings: tuple[str, ...]
    method: str
    solver: str
    num_observations: int
    num_parameters: int
    num_steps: int
    _description: str
    _coordinates: Coordinates
    _vector: np.ndarray
    _vector_stderr: np.ndarray

    @property
    def aic(self) -> float | None:
        """Under REML, compare it only between models with the same mean and covariates."""
        return self._criterion(2)

    @property
    def bic(self) -> float | None:
        return self._criterion(math.log(self.num_observations))

    def _criterion(self, penalty: float) -> float | None:
        return (
            None
            if self.log_likelihood is None
            else penalty * self.num_parameters - 2 * self.log_likelihood
        )

    def interval(self, level: float = 0.95) -> dict[str, tuple[Estimate, Estimate]]:
        """Confidence intervals.

        They are symmetric on the log or logit scale, and so stay in range.
        """
        return self._interval(level, self._vector_stderr, self.stderr)

    def _interval(
        self, level: float, of_vector: np.ndarray, errors: dict[str, Estimate]
    ) -> dict[str, tuple[Estimate, Estimate]]:
        check_level(level)
        score = NormalDist().inv_cdf((1 + level) / 2)
        ends = [self._coordinates.to_values(self._vector + s * of_vector) for s in (-score, score)]
        intervals = {}
        for name, _, allowed in self._coordinates.parts:
            if allowed.is_elementwise:
                low, high = np.sort([np.asarray(end[name]) for end in ends], axis=0)
            else:
                low, high = (self.estimates[name] + s * errors[name] for s in (-score, score))
            intervals[name] = plain(low), plain(high)
        return intervals

    def predict(self, *args: Any, **kwargs: Any) -> Prediction:
        """The law at new points, with the estimates as the truth.

        See `ConditionedProcess.predict`, or `latent.ConditionedModel.predict`.
        """
        return self._conditioned.predict(*args, **kwargs)

    def forecast(self, *args: Any, **kwargs: Any) -> Prediction:
        """The next steps of a series. See `ConditionedProcess.forecast`."""
        return series_method(self._conditioned, "forecast")(*args, **kwargs)

    def residuals(self) -> Float[Array, "..."]:
        """Standardised one-step prediction errors. See `GaussianProcess.residuals`."""
        return series_method(self.model, "residuals")(self.y)

    @functools.cached_property
    def _conditioned(self) -> Any:
        with outside_jit():
            return self._condition()

    def _condition(self) -> Any:
        return self.model.condition(self.y)

    def _more_columns(self, name: str, index: tuple[int, ...]) -> dict[str, str]:
        return {}

    def _verdict(self) -> str:
        return f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}"

    def __repr__(self) -> str:
        rows, intervals, more = [], self.interval(), {}
        for slot in self.model._slots():
            value = np.asarray(slot.get(self.model))
            for label, index in entries(slot, value.shape):
                if slot.fixed:
                    rows.append(
                        [
                            label,
                            number(value[index]),
                            "fixed" if slot.identified else "not identified",
                        ]
                    )
                    continue
                error, low, high = (
                    np.asarray(a)[index] for a in (self.stderr[slot.name], *intervals[slot.name])
                )
                rows.append(
                    [
                        label,
                        number(value[index], error),
                        number(error),
                        number(low, error),
                        number(high, error),
                        *(more := self._more_columns(slot.name, index)).values(),
                    ]
                )
        for name, derived in self.derived.items():
            for index in np.ndindex(np.shape(derived)):
                estimate, error = (
                    np.asarray(a)[index] for a in (derived, self.derived_stderr[name])
                )
                label = f"({name}{list(index) or ''})"
                rows.append([label, number(estimate, error), number(error)])
        method = {"ml": "maximum likelihood", "reml": "REML", "map": "posterior mode"}[self.method]
        outcome = "converged" if self.converged else "NOT CONVERGED"
        return "\n".join(
            [
                f"{self._description}, by {method}",
                f"solver: {self.solver}",
                "",
                render(["parameter", "estimate", "std. error", "2.5%", "97.5%", *more], rows),
                "",
                f"{self._verdict()}   {outcome}",
                *(f"warning: {message}" for message in self.warnings),
            ]
        )


def plain(value: Any) -> Estimate:
    array = np.asarray(value, float)
    return array if array.ndim else float(array)


def series_method(owner: Any, name: str) -> Any:
    if not hasattr(owner, name):
        raise ValueError(f"{name} is for a GaussianProcess. With a latent model, use predict.")
    return getattr(owner, name)


@compiled
def _reported(
    coordinates: Coordinates, parameters: HasParameters, vector: Array
) -> tuple[Any, Any]:
    """The slopes, and the values, of the estimates and of what is derived from them."""

    def both(vector: Array) -> tuple[Any, Any]:
        values = coordinates.to_values(vector)
        reported = values, parameters._with_values(values)._derived()
        return reported, reported

    return jax.jacfwd(both, has_aux=True)(vector)


def _propagated(
    values: dict[str, Any], slopes: dict[str, Any], covariance: np.ndarray, undetermined: np.ndarray
) -> tuple[np.ndarray, dict[str, Estimate]]:
    """The covariance and the standard errors of functions of the vector, by the delta method."""
    size = len(covariance)
    blocks = [np.reshape(slopes[name], (np.size(value), size)) for name, value in values.items()]
    jacobian = np.concatenate([np.zeros((0, size)), *blocks])
    lost = np.any(jacobian[:, undetermined] != 0, axis=1)
    natural = np.where(lost[:, None] | lost, np.nan, jacobian @ covariance @ jacobian.T)
    errors = np.split(np.sqrt(np.diagonal(natural)), np.cumsum([len(block) for block in blocks]))
    pairs = zip(values.items(), errors, strict=False)
    return natural, {name: plain(e.reshape(np.shape(value))) for (name, value), e in pairs}


def estimated(
    model: Model,
    parameters: HasParameters,
    coordinates: Coordinates,
    vector: np.ndarray,
    covariance: np.ndarray,
    undetermined: np.ndarray,
) -> dict[str, Any]:
    """The fields of a `Fit` that follow from an unconstrained estimate and its covariance."""
    slopes, (found, derived) = _reported(coordinates, parameters, vector)
    values = {name: found[name] for name in coordinates.names}
    natural, errors = _propagated(values, slopes[0], covariance, undetermined)
    fitted = model._with_values(values)
    return {
        "model": fitted,
        "estimates": {name: plain(value) for name, value in values.items()},
        "stderr": errors,
        "covariance": natural,
        "derived": {name: plain(value) for name, value in derived.items()},
        "derived_stderr": _propagated(derived, slopes[1], covariance, undetermined)[1],
        "fixed": {name: plain(v) for name, v in fitted.parameters.items() if name not in values},
        "num_parameters": coordinates.size,
        "_coordinates": coordinates,
        "_vector": vector,
        "_vector_stderr": np.where(undetermined, np.nan, np.sqrt(np.diagonal(covariance))),
    }


def flat_warning(coordinates: Coordinates, undetermined: np.ndarray) -> str | None:
    loose = [name for name in coordinates.names if undetermined[coordinates.index([name])].any()]
    if not loose:
        return None
    return (
        f"No standard error for {', '.join(loose)}: the likelihood is flat there, so the "
        "estimate is on a bound or not identified. Fix it, drop it from the model, or give "
        "it a prior."
    )


def summarise(model: Model, y: Any, problem: Problem, summit: Summit) -> Fit:
    objective, vector = summit.objective, summit.vector
    coordinates, parameters = objective.coordinates, problem.likelihood.parameters
    covariance, undetermined = summit.covariance()
    converged = summit.decrement < CONVERGED
    messages = [problem.advice(parameters._with_values(coordinates.to_values(vector)))]
    if converged:
        messages.append(flat_warning(coordinates, undetermined))
    else:
        messages.append(
            f"The fit did not converge in {summit.steps} steps. Raise max_steps, or fix some "
            "parameters."
        )
    if objective.across_edge is not None:
        messages.append(
            "The estimates are on the bound of the valid set, where standard errors mislead."
        )
    return Fit(
        **estimated(model, parameters, coordinates, vector, covariance, undetermined),
        y=copy.copy(as_numbers(y, "y")),
        log_likelihood=float(summit.expansion.point.log_likelihood),
        converged=bool(converged),
        warnings=tuple(message for message in messages if message),
        method="reml" if objective.restricted else "map" if objective.priors else "ml",
        solver=problem.solver,
        num_observations=problem.likelihood.count,
        num_steps=summit.steps,
        _description=problem.description,
    )

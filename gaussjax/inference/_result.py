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
from gaussjax._prediction import Prediction
from gaussjax.inference._coordinates import Coordinates
from gaussjax.inference._newton import CONVERGED, Summit
from gaussjax.inference._table import entries, number, render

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
    fixed: dict[str, Estimate]
    log_likelihood: float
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
    def aic(self) -> float:
        """Under REML, compare it only between models with the same mean and covariates."""
        return 2 * self.num_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.num_observations) * self.num_parameters - 2 * self.log_likelihood

    def interval(self, level: float = 0.95) -> dict[str, tuple[Estimate, Estimate]]:
        """Confidence intervals.

        They are symmetric on the log or logit scale, and so stay in range.
        """
        check_level(level)
        score = NormalDist().inv_cdf((1 + level) / 2)
        ends = [
            self._coordinates.to_values(self._vector + s * self._vector_stderr)
            for s in (-score, score)
        ]
        intervals = {}
        for name, _, allowed in self._coordinates.parts:
            if allowed.is_elementwise:
                low, high = np.sort([np.asarray(end[name]) for end in ends], axis=0)
            else:
                low, high = (self.estimates[name] + s * self.stderr[name] for s in (-score, score))
            intervals[name] = plain(low), plain(high)
        return intervals

    def predict(self, *args: Any, **kwargs: Any) -> Prediction:
        """The law at new points, with the estimates as the truth.

        See `ConditionedProcess.predict`.
        """
        return self._conditioned.predict(*args, **kwargs)

    def forecast(self, *args: Any, **kwargs: Any) -> Prediction:
        """The next steps of a series. See `ConditionedProcess.forecast`."""
        return self._conditioned.forecast(*args, **kwargs)

    def residuals(self) -> Float[Array, "..."]:
        """Standardised one-step prediction errors. See `GaussianProcess.residuals`."""
        return self.model.residuals(self.y)

    @functools.cached_property
    def _conditioned(self) -> Any:
        with outside_jit():
            return self.model.condition(self.y)

    def __repr__(self) -> str:
        rows, intervals = [], self.interval()
        for slot in self.model._slots():
            value = np.asarray(slot.get(self.model))
            for label, index in entries(slot.name, value.shape, slot.range):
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
                    ]
                )
        method = {"ml": "maximum likelihood", "reml": "REML", "map": "posterior mode"}[self.method]
        outcome = "converged" if self.converged else "NOT CONVERGED"
        return "\n".join(
            [
                f"{self._description}, by {method}",
                f"solver: {self.solver}",
                "",
                render(["parameter", "estimate", "std. error", "2.5%", "97.5%"], rows),
                "",
                f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.2f}   BIC "
                f"{self.bic:.2f}   {outcome}",
                *(f"warning: {message}" for message in self.warnings),
            ]
        )


def plain(value: Any) -> Estimate:
    array = np.asarray(value, float)
    return array if array.ndim else float(array)


@functools.partial(jax.jit, static_argnums=0)
def _jacobian(coordinates: Coordinates, vector: Array) -> dict[str, Array]:
    return jax.jacfwd(coordinates.to_values)(vector)


def summarise(model: Model, y: Any, problem: Problem, summit: Summit) -> Fit:
    objective, vector = summit.objective, summit.vector
    coordinates = objective.coordinates
    values = coordinates.to_values(vector)
    covariance, undetermined = summit.covariance()

    slopes = _jacobian(coordinates, vector) if coordinates.size else {}
    blocks = [np.asarray(slopes[name]).reshape(-1, coordinates.size) for name in coordinates.names]
    jacobian = np.concatenate([np.zeros((0, coordinates.size)), *blocks])
    lost = np.any(jacobian[:, undetermined] != 0, axis=1)
    natural = np.where(lost[:, None] | lost, np.nan, jacobian @ covariance @ jacobian.T)
    errors = np.split(np.sqrt(np.diagonal(natural)), np.cumsum([len(block) for block in blocks]))

    converged = summit.decrement < CONVERGED
    loose = [name for name in coordinates.names if undetermined[coordinates.index([name])].any()]
    messages = [problem.advice(problem.likelihood.parameters._with_values(values))]
    if not converged:
        messages.append(
            f"The fit did not converge in {summit.steps} steps. Raise max_steps, or fix some "
            "parameters."
        )
    elif loose:
        messages.append(
            f"No standard error for {', '.join(loose)}: the likelihood is flat there, so the "
            "estimate is on a bound or not identified. Fix it, drop it from the model, or give "
            "it a prior."
        )
    if objective.across_edge is not None:
        messages.append(
            "The estimates are on the bound of the valid set, where standard errors mislead."
        )
    fitted = model._with_values(values)
    return Fit(
        model=fitted,
        y=copy.copy(as_numbers(y, "y")),
        estimates={name: plain(values[name]) for name in coordinates.names},
        stderr={
            part.name: plain(e.reshape(part.shape))
            for part, e in zip(coordinates.parts, errors, strict=False)
        },
        covariance=natural,
        fixed={
            name: plain(value) for name, value in fitted.parameters.items() if name not in values
        },
        log_likelihood=float(summit.expansion.point.log_likelihood),
        converged=bool(converged),
        warnings=tuple(message for message in messages if message),
        method="reml" if objective.restricted else "map" if objective.priors else "ml",
        solver=problem.solver,
        num_observations=problem.likelihood.count,
        num_parameters=coordinates.size,
        num_steps=summit.steps,
        _description=problem.description,
        _coordinates=coordinates,
        _vector=vector,
        _vector_stderr=np.where(undetermined, np.nan, np.sqrt(np.diagonal(covariance))),
    )

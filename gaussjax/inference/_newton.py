"""Newton's method on the exact Hessian, inside SciPy's trust region while it is far away.

Progress is measured by the Newton decrement g' H⁻¹ g: the squared distance to the optimum in
standard errors. It does not depend on the units of anything.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from gaussjax.inference._objective import Expansion, Objective

# Below this, a gain may drown in the objective's rounding error, so steps are judged by the
# gradient.
_NEAR = 1e-3
_TIGHT = 1e-9
CONVERGED = 1e-4
# A logarithm or logit with a larger standard error has run off to a bound, or is not identified.
_UNDETERMINED = 25.0


@dataclasses.dataclass(frozen=True)
class Summit:
    """An objective's expansion at the point where a search stopped."""

    objective: Objective
    expansion: Expansion
    steps: int = 0

    @property
    def value(self) -> float:
        return float(self.expansion.value)

    @property
    def vector(self) -> np.ndarray:
        return np.asarray(self.expansion.point.vector)

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self.expansion[:3])

    @property
    def units(self) -> Float[np.ndarray, " s"]:
        """A sizeable step along each searched coordinate."""
        searched = self.objective.searched
        curvature = np.abs(np.diagonal(self.expansion.hessian))
        natural = np.sqrt(self.objective.likelihood.count / np.where(curvature > 0, curvature, 1))
        return np.where(self.objective.coordinates.is_unitless[searched], 1.0, natural)

    def _eigen(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Curvatures, their directions, and the curvature that is as good as flat."""
        units = self.units
        values, vectors = np.linalg.eigh(self.expansion.hessian * np.outer(units, units))
        resolution = float(np.finfo(jnp.result_type(float)).eps) ** 0.65
        return values, units[:, None] * vectors, 1e-6 + resolution * np.abs(values).max(initial=0)

    @property
    def newton_step(self) -> Float[np.ndarray, " s"]:
        values, directions, flat = self._eigen()
        return -directions @ (directions.T @ self.expansion.gradient / np.maximum(values, flat))

    @property
    def decrement(self) -> float:
        """Infinite away from a minimum."""
        if not self.is_finite:
            return np.inf
        values, _, flat = self._eigen()
        return (
            np.inf
            if values.min(initial=0) < -10 * flat
            else float(-self.expansion.gradient @ self.newton_step)
        )

    def covariance(self) -> tuple[Float[np.ndarray, "size size"], Bool[np.ndarray, " size"]]:
        """The inverse observed information, and the coordinates that it leaves undetermined.

        The others' covariance holds the undetermined directions still.
        """
        values, directions, flat = self._eigen()
        moves = self.expansion.jacobian @ directions / np.sqrt(np.maximum(values, flat))
        loose = values < max(_UNDETERMINED**-2, flat)
        covariance = (
            moves[:, ~loose] @ moves[:, ~loose].T + self.expansion.point.profiled_covariance
        )
        drift = np.linalg.norm(moves[:, loose], axis=1)
        unitless = self.objective.coordinates.is_unitless
        return covariance, drift > np.where(
            unitless, 0.2 * _UNDETERMINED, _UNDETERMINED * np.sqrt(np.diagonal(covariance))
        )

    def moved(self, step: Float[np.ndarray, " s"]) -> np.ndarray:
        vector = self.vector.copy()
        vector[self.objective.searched] += step
        return vector


def climb(
    objective: Objective,
    start: np.ndarray,
    max_steps: int,
    report: Callable[[float], None],
    tolerance: float = _TIGHT,
) -> Summit:
    steps = 0

    def visit(vector: np.ndarray) -> Summit:
        nonlocal steps
        summit = Summit(objective, objective.expand(vector), steps)
        steps += 1
        report(summit.value)
        return summit

    if objective.likelihood.by_differences and len(objective.searched):
        start, steps = _approach(objective, start, max_steps, report)
    best = visit(start)
    if best.is_finite and not (best.decrement < _NEAR):
        best = _trust_region(best, visit, max_steps)
    while steps <= max_steps and tolerance < best.decrement < np.inf:
        step = best.newton_step
        following = visit(best.moved(step / max(1.0, np.abs(step / best.units).max())))
        if not (following.decrement < best.decrement and following.value < best.value + _NEAR):
            break
        best = following
    return dataclasses.replace(best, steps=steps - 1)


def _approach(
    objective: Objective, start: np.ndarray, max_steps: int, report: Callable[[float], None]
) -> tuple[np.ndarray, int]:
    """Quasi-Newton steps, for as long as they gain much. They cost one gradient each.

    Five of them count as one step, and they use at most half of `max_steps`.
    """
    from scipy.optimize import minimize  # Slow to import.

    values: list[float] = []
    searched = objective.searched
    units = objective.units[searched]

    def moved(step: np.ndarray) -> np.ndarray:
        vector = start.copy()
        vector[searched] += units * step
        return vector

    def value_and_gradient(step: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), gradient = objective.slope(moved(step))
        if np.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient * units
        # SciPy's line search needs a finite value to step back from.
        return max(values, default=0.0) + objective.likelihood.count, 0 * step

    def stop_when_slow(intermediate_result: Any) -> None:
        values.append(intermediate_result.fun)
        report(values[-1])
        if len(values) > 2 and values[-3] - values[-1] < _NEAR:
            raise StopIteration

    result = minimize(
        value_and_gradient,
        0 * units,
        jac=True,
        method="L-BFGS-B",
        callback=stop_when_slow,
        options={"maxiter": max(5 * (max_steps // 2), 1), "maxcor": 30, "ftol": 1e-14},
    )
    return moved(result.x), result.nit // 5


def _trust_region(first: Summit, visit: Callable[[np.ndarray], Summit], max_steps: int) -> Summit:
    from scipy.optimize import minimize  # Slow to import.

    units = first.units
    origin = np.zeros(len(units))
    visited = {origin.tobytes(): first}

    def at(step: np.ndarray) -> Summit:
        if step.tobytes() not in visited:
            visited[step.tobytes()] = visit(first.moved(step * units))
        return visited[step.tobytes()]

    def value_and_gradient(step: np.ndarray) -> tuple[float, np.ndarray]:
        summit = at(step)
        return (
            (summit.value, summit.expansion.gradient * units)
            if summit.is_finite
            else (np.inf, origin)
        )

    def hessian(step: np.ndarray) -> np.ndarray:
        summit = at(step)
        return (
            summit.expansion.hessian * np.outer(units, units)
            if summit.is_finite
            else np.eye(len(units))
        )

    def stop_when_near(intermediate_result: Any) -> None:
        # Steps shrink to nothing against a wall, beyond which the objective is infinite.
        last = np.frombuffer(next(reversed(visited)))
        walled = not at(last).is_finite and np.linalg.norm(last - intermediate_result.x) < 1e-6
        if walled or at(intermediate_result.x).decrement < _NEAR:
            raise StopIteration

    options = {"maxiter": max_steps, "gtol": 1e-12, "max_trust_radius": 8.0}
    result = minimize(
        value_and_gradient,
        origin,
        jac=True,
        hess=hessian,
        method="trust-exact",
        callback=stop_when_near,
        options=options,
    )
    return at(result.x)

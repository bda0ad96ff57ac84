"""Newton's method on the exact Hessian, inside SciPy's trust region while it is far away.

Progress is measured by the Newton decrement g' H⁻¹ g: the squared distance to the optimum in
standard errors. It does not depend on the units of anything.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from gaussjax.inference._objective import Expansion, Objective

# Below this, a gain may drown in the objective's rounding error, so steps are judged by the
# gradient.
NEAR = 1e-3
_TIGHT = 1e-9
CONVERGED = 1e-4
# A logarithm or logit with a larger standard error has run off to a bound, or is not identified.
_UNDETERMINED = 25.0


@dataclasses.dataclass(frozen=True)
class Summit:
    """An objective's expansion at the point where a search stopped, or a batch of them."""

    objective: Objective
    expansion: Expansion
    steps: Any = 0
    # For a batch, the number of observations of each.
    count: Any = None

    @property
    def value(self) -> Any:
        return self.expansion.value[()]

    @property
    def vector(self) -> np.ndarray:
        return np.asarray(self.expansion.point.vector)

    @functools.cached_property
    def is_finite(self) -> Any:
        value, gradient, hessian = map(np.isfinite, self.expansion[:3])
        return value & gradient.all(axis=-1) & hessian.all(axis=(-2, -1))

    @functools.cached_property
    def _hessian(self) -> np.ndarray:
        return np.where(self.is_finite[..., None, None], self.expansion.hessian, 0)

    @functools.cached_property
    def units(self) -> Float[np.ndarray, "*batch s"]:
        """A sizeable step along each searched coordinate."""
        count = np.asarray(self.objective.likelihood.count if self.count is None else self.count)
        curvature = np.abs(np.linalg.diagonal(self._hessian))
        natural = np.sqrt(count[..., None] / np.where(curvature > 0, curvature, 1))
        return np.where(
            self.objective.coordinates.is_unitless[self.objective.searched], 1.0, natural
        )

    @functools.cached_property
    def curvatures(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their sizes, their directions, and the size that is as good as flat."""
        units = self.units[..., None]
        values, vectors = np.linalg.eigh(self._hessian * units * units.mT)
        resolution = float(np.finfo(jnp.result_type(float)).eps) ** 0.65
        largest = np.abs(values).max(axis=-1, initial=0, keepdims=True)
        return values, units * vectors, 1e-6 + resolution * largest

    @property
    def newton_step(self) -> Float[np.ndarray, "*batch s"]:
        values, directions, flat = self.curvatures
        gradient = np.where(self.is_finite[..., None], self.expansion.gradient, 0)
        slopes = np.einsum("...sk,...s->...k", directions, gradient)
        return -np.einsum("...sk,...k->...s", directions, slopes / np.maximum(values, flat))

    @functools.cached_property
    def decrement(self) -> Any:
        """Infinite away from a minimum."""
        values, _, flat = self.curvatures
        is_near = self.is_finite & np.all(values >= -10 * flat, axis=-1)
        gradient = np.where(is_near[..., None], self.expansion.gradient, 0)
        return np.where(is_near, -np.sum(gradient * self.newton_step, axis=-1), np.inf)[()]

    def covariance(
        self,
    ) -> tuple[Float[np.ndarray, "*batch size size"], Bool[np.ndarray, "*batch size"]]:
        """The inverse observed information, and the coordinates that it leaves undetermined.

        The others' covariance holds the undetermined directions still.
        """
        values, directions, flat = self.curvatures
        jacobian, profiled = (
            np.where(self.is_finite[..., None, None], part, 0)
            for part in (self.expansion.jacobian, self.expansion.point.profiled_covariance)
        )
        moves = jacobian @ directions / np.sqrt(np.maximum(values, flat))[..., None, :]
        loose = (values < np.maximum(_UNDETERMINED**-2, flat))[..., None, :]
        covariance = (moves * ~loose) @ moves.mT + profiled
        sd, unitless = (
            np.sqrt(np.linalg.diagonal(covariance)),
            self.objective.coordinates.is_unitless,
        )
        drift = np.linalg.norm(moves * loose, axis=-1)
        return covariance, drift > np.where(unitless, 0.2 * _UNDETERMINED, _UNDETERMINED * sd)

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

    nearer = start
    if objective.likelihood.by_differences and len(objective.searched):
        nearer, steps = _approach(objective, start, max_steps, report)
    best = visit(nearer)
    if not best.is_finite and nearer is not start:
        # The long quasi-Newton steps have ended against a wall.
        best = visit(start)
    if best.is_finite and not (best.decrement < NEAR):
        best = _trust_region(best, visit, max_steps)
    while steps <= max_steps and tolerance < best.decrement < np.inf:
        step = best.newton_step
        following = visit(best.moved(step / max(1.0, np.abs(step / best.units).max())))
        if not (following.decrement < best.decrement and following.value < best.value + NEAR):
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
        if len(values) > 2 and values[-3] - values[-1] < NEAR:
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
        if walled or at(intermediate_result.x).decrement < NEAR:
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

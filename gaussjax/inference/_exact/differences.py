"""Newton's method on differences of the objective's values, for which no derivative is compiled.

The differences are taken along the last Hessian's eigenvectors, over a hundredth of a standard
error, so that neither units nor correlations cost accuracy. Near the minimum they are taken at two
lengths. Richardson's extrapolation then removes the leading error, and the gap between the two
Hessians shows whether rounding error or a kink has spoilt them.
"""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from gaussjax.inference._exact.expansion import Expansion
from gaussjax.inference._exact.newton import (
    CONVERGED,
    NEAR,
    OptimiserResult,
    Report,
    first_lowest,
    newton,
)
from gaussjax.inference._exact.objective import Objective, Point

# In standard errors, and at most in sizeable steps. The first one has no curvature to go by.
_STEP, _LONGEST_STEP, _FIRST_STEP = 0.01, 0.02, 1e-3
# A last step from within this decrement, taken on trust, leaves an error below rounding.
_DONE = 1e-9
# The gap that two Hessians may have: relative, and in the curvature over a sizeable step.
_AGREEMENT, _NEGLIGIBLE = 1e-3, 3e-6

# A column for each step, in the searched coordinates.
Frame: TypeAlias = Float[np.ndarray, "s s"]
Starts: TypeAlias = Sequence[Float[np.ndarray, " size"]]


class _FoundBefore(Exception):
    """The search has entered the basin of a known minimum."""


@dataclasses.dataclass
class _Search:
    objective: Objective
    report: Report
    known: Sequence[OptimiserResult]
    # The lowest point so far.
    best: OptimiserResult | None = None
    # For the values at which the Hessian was extrapolated, whether it can be trusted.
    checked: dict[float, bool] = dataclasses.field(default_factory=dict)

    def expand(self, _: object, vectors: np.ndarray) -> Expansion:
        """As a batch of one."""
        value, point = jax.tree.map(lambda leaf: leaf[0], self.objective.at_each(vectors))
        self.report(float(value))
        if any(_is_in_basin(optimum, value, point.vector) for optimum in self.known):
            raise _FoundBefore
        best, size = self.best, len(self.objective.searched)
        if not value < (np.inf if best is None else best.value + NEAR):
            # Newton's method will step back, whatever the derivatives are.
            blank = np.full((len(point.vector), size), np.nan)
            found = Expansion(value, blank[0], blank[:size], point, blank)
        elif best is not None and best.decrement < NEAR and not best.is_flat:
            found = self.extrapolated(value, point, _frame_of(best))
        else:
            found = self._rough(value, point)
        result = OptimiserResult(self.objective, found)
        if result.is_finite:
            self.best = result
        return jax.tree.map(lambda leaf: np.array(leaf, float)[None], found)

    def _rough(self, value: np.ndarray, point: Point) -> Expansion:
        first = np.diag(_FIRST_STEP * self.objective.units[self.objective.searched])
        frame = first if self.best is None else _frame_of(self.best)
        for _ in range(3):
            differences = self._differences(value, point, frame, central=False)
            found = _in_coordinates(value, point, frame, *differences)
            # A sharp peak may be narrower than the steps.
            if not np.any(np.abs(np.diagonal(differences[1])) > (30 * _STEP) ** 2):
                break
            frame = _frame_of(OptimiserResult(self.objective, found))
        return found

    def extrapolated(self, value: np.ndarray, point: Point, frame: Frame) -> Expansion:
        near, far = (self._differences(value, point, k * frame, central=True) for k in (1, 2))
        far = far[0] / 2, far[1] / 4, far[2] / 2
        parts = [(4 * short - long) / 3 for short, long in zip(near, far, strict=True)]
        sizes, units = np.sqrt(np.abs(np.diagonal(parts[1]))), self.objective.units
        lengths = np.linalg.norm(frame / units[self.objective.searched, None], axis=0)
        allowed = _AGREEMENT * np.outer(sizes, sizes) + _NEGLIGIBLE * np.outer(lengths, lengths)
        self.checked[float(value)] = bool(np.all(np.abs(near[1] - far[1]) <= allowed))
        return _in_coordinates(value, point, frame, *parts)

    def _differences(
        self, value: np.ndarray, point: Point, frame: Frame, *, central: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient, the Hessian and the Jacobian of the vector, for steps of the frame."""
        size, (i, j) = len(frame), np.triu_indices(len(frame), 1)
        steps = np.zeros((size, len(point.vector)))
        if not size:
            return np.zeros(0), frame, steps.T
        steps[:, self.objective.searched] = frame.T
        pairs = steps[i] + steps[j]
        moves = np.concatenate([steps, -steps, pairs, *[-pairs] * central])
        values, points = self.objective.at_each(point.vector + moves)
        rises = np.where(values < np.inf, values - value, np.nan)
        up, down, both_up, both_down = np.split(rises, [size, 2 * size, 2 * size + len(pairs)])
        mixed = both_up - up[i] - up[j]
        if central:
            mixed = (mixed + both_down - down[i] - down[j]) / 2
        hessian = np.diag(up + down)
        hessian[i, j] = hessian[j, i] = mixed
        with np.errstate(invalid="ignore"):
            return (
                (up - down) / 2,
                hessian,
                (points.vector[:size] - points.vector[size : 2 * size]).T / 2,
            )


def _frame_of(result: OptimiserResult) -> Frame:
    values, directions, _ = result.curvatures
    return directions * _STEP / np.sqrt(np.maximum(np.abs(values), (_STEP / _LONGEST_STEP) ** 2))


def _in_coordinates(
    value: np.ndarray,
    point: Point,
    frame: Frame,
    slopes: np.ndarray,
    bends: np.ndarray,
    moves: np.ndarray,
) -> Expansion:
    inverse = np.linalg.inv(frame)
    hessian = inverse.T @ bends @ inverse
    return Expansion(value, slopes @ inverse, (hessian + hessian.T) / 2, point, moves @ inverse)


def _is_in_basin(optimum: OptimiserResult, value: np.ndarray, vector: np.ndarray) -> bool:
    """Within a standard error of a clear minimum, and about as far above it as a parabola is."""
    if optimum.is_flat or not optimum.decrement < CONVERGED:
        return False
    searched, amplitudes = optimum.objective.searched, optimum.objective.amplitudes
    offset = vector - optimum.vector
    if len(index := optimum.objective.coordinates.index(amplitudes)):
        offset[index] -= offset[index[0]]
    rise = offset[searched] @ optimum.expansion.hessian @ offset[searched] / 2
    return bool(rise < 0.5 and abs(value - optimum.value - rise) <= 0.3 * rise + CONVERGED)


def _descents(
    objective: Objective, starts: Starts, max_steps: int, report: Report, tolerance: float
) -> list[tuple[OptimiserResult, _Search]]:
    found: list[tuple[OptimiserResult, _Search]] = []
    for start in starts:
        search = _Search(objective, report, [optimum for optimum, _ in found])
        with contextlib.suppress(_FoundBefore):
            first = OptimiserResult(objective, search.expand(None, start[None]), np.zeros(1, int))
            found.append((newton(first, search.expand, max_steps, tolerance).take(0), search))
    return found


def roughly_by_values(
    objective: Objective, start: np.ndarray, max_steps: int, report: Report, tolerance: float
) -> OptimiserResult:
    """Unchecked, as a start for another search."""
    return _descents(objective, [start], max_steps, report, tolerance)[0][0]


def minimise_by_values(
    objective: Objective, starts: Starts, max_steps: int, report: Report
) -> OptimiserResult | None:
    """The lowest minimum from these starts. None if it takes derivatives to be sure of it."""
    found = _descents(objective, starts, max_steps, report, _DONE)
    if not found or not all(optimum.is_finite for optimum, _ in found):
        return None
    best, search = found[int(first_lowest(np.array([optimum.value for optimum, _ in found])))]
    if float(best.value) not in search.checked:
        expansion = search.extrapolated(best.value, best.expansion.point, _frame_of(best))
        best = dataclasses.replace(best, expansion=expansion)
    if not search.checked[float(best.value)]:
        return None
    if best.decrement < CONVERGED:
        return best if best.is_flat else _after_last_step(best)
    return best if best.steps >= max_steps else None


def _after_last_step(result: OptimiserResult) -> OptimiserResult:
    """The step is so short that the expansion tells where it ends."""
    value, gradient, hessian, point, jacobian = result.expansion
    step = -np.linalg.solve(hessian, gradient)
    gain = -gradient @ step / 2
    # Under a prior, the log-likelihood has a slope of its own, which is not known.
    if result.objective.priors and len(step):
        _, moved = result.objective.at_each(point.vector[None] + jacobian @ step)
        log_likelihood = moved.log_likelihood[0]
    else:
        log_likelihood = point.log_likelihood + gain
    point = Point(point.vector + jacobian @ step, log_likelihood, point.profiled_covariance)
    return dataclasses.replace(
        result, expansion=Expansion(value - gain, 0 * step, hessian, point, jacobian)
    )

"""Newton's method on differences of the objective's values, for which no derivative is compiled.

The differences are taken along the last Hessian's eigenvectors, over a hundredth of a standard
error, so that neither units nor correlations cost accuracy. At the minimum they are taken again
over twice that. Richardson's extrapolation then removes the leading error, and the gap between the
two curvatures shows whether rounding error or a kink has spoilt them.
"""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from gaussjax._core.module import AnyArray
from gaussjax.inference._exact.expansion import Expansion
from gaussjax.inference._exact.newton import (
    CONVERGED,
    NEAR,
    ROUGH,
    OptimiserResult,
    Report,
    first_lowest,
    newton,
)
from gaussjax.inference._exact.objective import Objective, Point

# In standard errors, and at most in sizeable steps. The first one has no curvature to go by.
_STEP, _LONGEST_STEP, _FIRST_STEP = 0.01, 0.03, 1e-3
# Steps that prove to be so many times longer are taken again.
_TOO_LONG, _TRIES = 5, 4
# A last step from within this decrement, taken on trust, leaves an error below rounding.
_DONE = 1e-8
# From this working size another step takes seconds, and would move a standard error by under 0.1%.
_COSTLY, _DONE_IF_COSTLY = 2**21, 1e-5
# The gap that two Hessians may have: relative, and in the curvature over a sizeable step.
_AGREEMENT, _NEGLIGIBLE = 1e-3, 3e-6
# The same for those of the last two steps of a costly search.
_DRIFT = 0.05
# The decrement up to which a surrogate's Hessian is trusted for a step: three standard errors.
_TRUSTED = 9.0

# A column for each step, in the searched coordinates.
Frame: TypeAlias = Float[np.ndarray, "s s"]
Starts: TypeAlias = Sequence[Float[np.ndarray, " size"]]


class _FoundBefore(Exception):
    """The search has entered the basin of a known minimum."""


class _Differences(NamedTuple):
    """The objective's rises from a point, along each step of a frame and each pair of them."""

    frame: Frame
    up: Float[np.ndarray, " s"]
    down: Float[np.ndarray, " s"]
    pairs: Float[np.ndarray, " pairs"]
    # The central difference of the whole vector.
    moves: Float[np.ndarray, "size s"]

    def expansion(self, value: np.ndarray, point: Point) -> Expansion:
        (i, j), inverse = np.triu_indices(len(self.frame), 1), np.linalg.inv(self.frame)
        bends = np.diag(self.up + self.down)
        bends[i, j] = bends[j, i] = self.pairs - self.up[i] - self.up[j]
        gradient, hessian = (self.up - self.down) / 2 @ inverse, inverse.T @ bends @ inverse
        return Expansion(value, gradient, hessian, point, self.moves @ inverse)


@dataclasses.dataclass
class _Search:
    objective: Objective
    report: Report
    start: np.ndarray
    known: Sequence[OptimiserResult]
    # The latest point at which the differences were finite.
    latest: OptimiserResult | None = None
    # By the value at their centre.
    taken: dict[float, _Differences] = dataclasses.field(default_factory=dict)

    def expand(self, _: object, vectors: np.ndarray) -> Expansion:
        """As a batch of one."""
        value, point = self._at(vectors[0])
        self.report(float(value))
        if any(_is_in_basin(optimum, value, point.vector) for optimum in self.known):
            raise _FoundBefore
        if value < (np.inf if self.latest is None else self.latest.value + NEAR):
            found = self._around(value, point)
        else:  # Newton's method will step back, whatever the derivatives are.
            blank = np.full((len(point.vector), len(self.objective.searched)), np.nan)
            found = Expansion(value, blank[0], blank[: blank.shape[1]], point, blank)
        return jax.tree.map(lambda leaf: np.array(leaf, float)[None], found)

    def _at(self, vector: np.ndarray) -> tuple[np.ndarray, Point]:
        return jax.tree.map(lambda leaf: leaf[0], self.objective.at_each(vector[None]))

    def _around(self, value: np.ndarray, point: Point) -> Expansion:
        step = min(_FIRST_STEP, 3 * _STEP / np.sqrt(self.objective.likelihood.count))
        first = np.diag(step * self.objective.units[self.objective.searched])
        frame = first if self.latest is None else _frame_of(self.latest)
        for _ in range(_TRIES):
            self.taken[float(value)] = differences = self._differences(value, point, frame)
            result = OptimiserResult(self.objective, differences.expansion(value, point))
            # A sharp peak may be narrower than the steps.
            if not np.any(np.abs(differences.up + differences.down) > (_TOO_LONG * _STEP) ** 2):
                break
            frame = _frame_of(result)
        self.latest = result if result.is_finite else self.latest
        return result.expansion

    def _differences(self, value: np.ndarray, point: Point, frame: Frame) -> _Differences:
        (up, down, pairs), moves = self._rises(value, point, frame, _pairs_of(frame))
        return _Differences(frame, up, down, pairs, moves)

    def _rises(
        self, value: np.ndarray, point: Point, frame: Frame, more: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Along the frame, against it, and along more steps. Then the vector's differences."""
        size, steps = frame.shape[1], np.concatenate([frame, -frame, more], axis=1)
        if not steps.size:
            return [np.zeros(0)] * 3, np.zeros((len(point.vector), 0))
        vectors = np.tile(point.vector, (steps.shape[1], 1))
        vectors[:, self.objective.searched] += steps.T
        values, points = self.objective.at_each(vectors)
        rises = np.where(values < np.inf, values - value, np.nan)
        ends = np.where(np.isfinite(points.vector), points.vector, np.nan)
        return np.split(rises, [size, 2 * size]), (ends[:size] - ends[size : 2 * size]).T / 2

    def refined(self, result: OptimiserResult) -> OptimiserResult | None:
        """With derivatives that have been checked. None if no steps give such."""
        value, point = result.value, result.expansion.point
        differences, done = self.taken[float(value)], _done(self.objective)
        if _is_costly(self.objective) and self._is_confirmed(result):
            return dataclasses.replace(result, expansion=self._centred(value, point, differences))
        for tries in reversed(range(_TRIES)):
            better, excess = self._extrapolated(value, point, differences)
            result = dataclasses.replace(result, expansion=better.expansion(value, point))
            if not result.is_finite:
                return None
            # Where the curvature changes quickly, it must be taken closer to the minimum.
            done = _done(self.objective) / 1000 if np.any(excess > 0.05) else done
            if np.any(excess > 1):
                # On a curved ridge shorter steps close the gap. Rounding error would widen it.
                frame = better.frame / np.where(excess > 1, np.minimum(2 * np.sqrt(excess), 16), 1)
            elif tries and done < result.decrement < CONVERGED and not result.is_flat:
                (value, point), frame = self._at(_newton_point(result)), better.frame
            else:
                return result
            differences = self._differences(value, point, frame)
        return None

    def _is_confirmed(self, result: OptimiserResult) -> bool:
        """Whether the Hessian of the step before, whose rounding is its own, agrees with this."""
        earlier = [own for value, own in self.taken.items() if value != float(result.value)]
        if not earlier or result.is_flat or not result.decrement < _DONE_IF_COSTLY:
            return False
        other = earlier[-1].expansion(result.value, result.expansion.point).hessian
        ratios = np.linalg.eigvals(np.linalg.solve(result.expansion.hessian, other))
        return bool(np.all(np.abs(ratios - 1) < _DRIFT))

    def _centred(self, value: np.ndarray, point: Point, near: _Differences) -> Expansion:
        """With central differences for the pairs too."""
        (i, j), (frame, up, down, pairs, _) = np.triu_indices(len(near.frame), 1), near
        back = self._rises(value, point, frame[:, :0], -_pairs_of(frame))[0][2]
        mixed = (pairs + back - (up + down)[i] - (up + down)[j]) / 2
        return near._replace(pairs=mixed + up[i] + up[j]).expansion(value, point)

    def _extrapolated(
        self, value: np.ndarray, point: Point, near: _Differences
    ) -> tuple[_Differences, Float[np.ndarray, " s"]]:
        """Without their leading errors. Then the gap of each curvature, over what is allowed."""
        frame, up, down, pairs, moves = near
        (far_up, far_down, back), far_moves = self._rises(
            value, point, 2 * frame, -_pairs_of(frame)
        )
        bends, far_bends, units = up + down, (far_up + far_down) / 4, self.objective.units
        lengths = np.linalg.norm(frame / units[self.objective.searched, None], axis=0)
        excess = np.abs(bends - far_bends) / (_AGREEMENT * np.abs(bends) + _NEGLIGIBLE * lengths**2)
        i, j = np.triu_indices(len(frame), 1)
        mixed = (pairs + back - bends[i] - bends[j]) / 2
        slopes, bends = (8 * (up - down) - (far_up - far_down)) / 12, (4 * bends - far_bends) / 3
        # The rises of the parabola that these describe.
        up, down = bends / 2 + slopes, bends / 2 - slopes
        return _Differences(
            frame, up, down, mixed + up[i] + up[j], (8 * moves - far_moves) / 6
        ), excess


def _is_costly(objective: Objective) -> bool:
    return objective.likelihood.working_size >= _COSTLY


def _done(objective: Objective) -> float:
    return _DONE_IF_COSTLY if _is_costly(objective) else _DONE


def _newton_point(result: OptimiserResult) -> Float[np.ndarray, " size"]:
    _, gradient, hessian, point, jacobian = result.expansion
    return np.asarray(point.vector - jacobian @ np.linalg.solve(hessian, gradient))


def _pairs_of(frame: Frame) -> Float[np.ndarray, "s pairs"]:
    i, j = np.triu_indices(len(frame), 1)
    return frame[:, i] + frame[:, j]


def _frame_of(result: OptimiserResult) -> Frame:
    values, directions, _ = result.curvatures
    return directions * _STEP / np.sqrt(np.maximum(np.abs(values), (_STEP / _LONGEST_STEP) ** 2))


def _is_in_basin(optimum: OptimiserResult, value: np.ndarray, vector: AnyArray) -> bool:
    """Within two standard errors of a clear minimum, and about as far above it as a parabola is."""
    if optimum.is_flat or not optimum.decrement < ROUGH:
        return False
    offset = optimum.objective.offset(vector, optimum.vector)
    rise = offset @ optimum.expansion.hessian @ offset / 2
    return bool(
        rise < 2
        and abs(value - optimum.value - rise) <= 0.3 * rise + max(CONVERGED, optimum.decrement)
    )


def _descents(
    objective: Objective, starts: Starts, max_steps: int, report: Report, tolerance: float
) -> list[tuple[OptimiserResult, _Search]]:
    found: list[tuple[OptimiserResult, _Search]] = []
    for start in starts:
        search = _Search(objective, report, start, [optimum for optimum, _ in found])
        with contextlib.suppress(_FoundBefore):
            first = OptimiserResult(objective, search.expand(None, start[None]), np.zeros(1, int))
            result = newton(first, search.expand, max_steps, tolerance)
            if tolerance < NEAR and result.is_flat:
                # Towards a bound no last step can be trusted, so the search itself goes on.
                result = newton(result, search.expand, max_steps)
            found.append((result.take(0), search))
    return found


def roughly_by_values(
    objective: Objective, starts: Starts, max_steps: int, report: Report, tolerance: float = ROUGH
) -> list[tuple[OptimiserResult, np.ndarray]]:
    """Unchecked minima, as starts for another search, each with its own start."""
    found = _descents(objective, starts, max_steps, report, tolerance)
    return [(optimum, search.start) for optimum, search in found]


def step_from_surrogate(objective: Objective, rough: OptimiserResult) -> Float[np.ndarray, " size"]:
    """Newton's first step from a surrogate's minimum, with the Hessian of the surrogate.

    That leaves one value to take for each slope, and none for a curvature. A part of the data has
    too little curvature to lend.
    """
    is_of_part = rough.objective.likelihood.count != objective.likelihood.count
    if is_of_part or rough.is_flat or not len(objective.searched):
        return rough.vector
    frame, vectors = _frame_of(rough), np.tile(rough.vector, (len(objective.searched) + 1, 1))
    vectors[1:, objective.searched] += frame.T
    if not np.isfinite(values := objective.at_each(vectors)[0]).all():
        return rough.vector
    bends = np.diagonal(frame.T @ rough.expansion.hessian @ frame)
    gradient = (values[1:] - values[0] - bends / 2) @ np.linalg.inv(frame)
    here = OptimiserResult(objective, rough.expansion._replace(gradient=gradient))
    return _newton_point(here) if here.decrement < _TRUSTED else rough.vector


def minimise_by_values(
    objective: Objective, starts: Starts, max_steps: int, report: Report
) -> OptimiserResult | None:
    """The lowest minimum from these starts. None if it takes derivatives to be sure of it."""
    found = _descents(objective, starts, max_steps, report, _done(objective))
    if not found or not all(optimum.is_finite for optimum, _ in found):
        return None
    rough, search = found[int(first_lowest(np.array([optimum.merit for optimum, _ in found])))]
    if (best := search.refined(rough)) is None:
        return None
    if best.decrement < CONVERGED:
        return best if best.is_flat else _after_last_step(best)
    return best if best.steps >= max_steps else None


def _after_last_step(result: OptimiserResult) -> OptimiserResult:
    """The step is so short that the expansion tells where it ends."""
    (value, gradient, hessian, point, jacobian), vector = result.expansion, _newton_point(result)
    gain = result.decrement / 2
    point = Point(vector, point.log_likelihood + gain, point.profiled_covariance)
    # It has no slope of the coefficients' covariance, nor under priors of the likelihood.
    if result.objective.priors or not _is_costly(result.objective):
        there = jax.tree.map(lambda leaf: leaf[0], result.objective.at_each(vector[None]))
        point = there[1] if np.isfinite(there[0]) else point
    expansion = Expansion(value - gain, 0 * gradient, hessian, point, jacobian)
    return dataclasses.replace(result, expansion=expansion)

"""Fisher scoring: Newton's method with the expected information, which one pass gives too.

Amplitudes move on the scale of their variances, in which the covariance is linear. A nugget whose
maximum is at zero then gets there in a step, where its logarithm would only creep.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from gaussjax.inference._exact.expansion import Expansion, score, with_secant
from gaussjax.inference._exact.objective import Objective

_LONGEST_STEP, _LARGEST_GROWTH, _TRIES, _MOST_STEPS = 1.5, 100.0, 5, 25
# A variance that goes to zero stops where it costs so much of the log-likelihood.
_NEGLIGIBLE = 1e-10
# From within this decrement, the changes of the gradient correct the information.
_SECANTS_FROM = 30.0


def by_scoring(
    objective: Objective,
    start: np.ndarray,
    max_steps: int,
    report: Callable[[float], None],
    tolerance: float,
) -> tuple[Expansion, int]:
    """Where the steps end, with the information as its Hessian, and their number."""
    searched, slots = objective.searched, objective.likelihood.parameters._slots()
    # The first amplitude sets the scale, and trades off with the range along a line in logarithms.
    scales = [slot.name for slot in slots if slot.amplitude and not slot.fixed][1:]
    is_scale = np.isin(objective.coordinates.owners[searched], [*scales, "noise.sigma"])
    is_scale &= ~np.isin(objective.coordinates.owners[searched], list(objective.priors))
    limits = np.where(objective.coordinates.is_unitless[searched], _LONGEST_STEP, np.inf)
    trail = [score(objective, start)]
    while _is_finite(here := trail[-1]) and len(trail) <= min(max_steps, _MOST_STEPS):
        report(float(here.value))
        step, decrement = _step(here.gradient, here.hessian, is_scale, limits)
        if decrement < _SECANTS_FROM:
            step, decrement = _step(
                here.gradient, _corrected(objective, trail, is_scale), is_scale, limits
            )
        if decrement < tolerance:
            break
        # So close to the maximum, a step that fails has met rounding error.
        for shortenings in range(1 if decrement < 1e-5 else _TRIES):
            vector = np.array(here.point.vector)
            vector[searched] += _in_coordinates(step / 3**shortenings, is_scale)
            there = score(objective, vector)
            if _is_finite(there) and there.value < here.value + 1e-13 * abs(float(here.value)):
                trail.append(there)
                break
        else:
            break
    return here, len(trail) - 1


def _is_finite(expansion: Expansion) -> bool:
    return all(np.isfinite(part).all() for part in expansion[:3])


def _in_coordinates(step: np.ndarray, is_scale: np.ndarray) -> np.ndarray:
    """The step of an amplitude is half the relative change of its variance."""
    return np.where(is_scale, np.log1p(2 * np.where(is_scale, step, 0)) / 2, step)


def _step(
    gradient: Any,
    information: Any,
    is_scale: Bool[np.ndarray, " s"],
    limits: np.ndarray,
) -> tuple[Float[np.ndarray, " s"], float]:
    """The least of the parabola within bounds, and twice what that gains."""
    from scipy.optimize import lsq_linear  # Slow to import.

    kept = np.clip(2 * _NEGLIGIBLE / np.maximum(np.abs(gradient), 1e-300), 1e-12, 1)
    low = np.where(is_scale, (kept - 1) / 2, -limits)
    # A variance that is as good as zero may come back at once.
    scale = np.sqrt(np.maximum(np.abs(np.diagonal(information)), 1e-300))
    high = np.where(is_scale, np.maximum(_LARGEST_GROWTH, 30 / scale), limits)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(np.abs(values), 1e-10))
    target, bounds = -(gradient / scale) @ vectors / roots, (low * scale, high * scale)
    found = lsq_linear((vectors * roots).T, target, bounds, method="bvls").x
    step = np.clip(found / scale, low, high)
    return step, float(-2 * gradient @ step - step @ information @ step)


def _corrected(objective: Objective, trail: list[Expansion], is_scale: np.ndarray) -> Any:
    """The information after BFGS updates from the last few steps."""

    def seen_from_here(other: Expansion) -> tuple[Any, Any]:
        offset = objective.offset(other.point.vector, trail[-1].point.vector)
        ratio = np.exp(2 * np.where(is_scale, offset, 0))
        return np.where(is_scale, (ratio - 1) / 2, offset), other.gradient / ratio

    information = trail[-1].hessian
    places, gradients = zip(*map(seen_from_here, trail[-1 - len(is_scale) :]), strict=True)
    for step, change in zip(np.diff(places, axis=0), np.diff(gradients, axis=0), strict=True):
        if step @ information @ step < 30 * _SECANTS_FROM:
            information = with_secant(information, step, change)
    return information

"""Fisher scoring: Newton's method with the expected information, which one pass gives too.

Amplitudes move on the scale of their variances, in which the covariance is linear. A nugget whose
maximum is at zero then gets there in a step, where its logarithm would only creep.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gaussjax._core.programs import compiled
from gaussjax._model.likelihood import Terms
from gaussjax.inference._exact.objective import Objective, Point

_LONGEST_STEP, _LARGEST_GROWTH, _HALVINGS = 1.5, 100.0, 5
# A variance that goes to zero stops where it costs so much of the log-likelihood.
_NEGLIGIBLE = 1e-10
# From within this decrement, the changes of the gradient correct the information.
_SECANTS_FROM = 30.0


class Scored(NamedTuple):
    value: Float[np.ndarray, ""]
    point: Point
    gradient: Float[np.ndarray, " s"]
    information: Float[np.ndarray, "s s"]

    @property
    def is_finite(self) -> bool:
        return all(
            np.isfinite(part).all() for part in (self.value, self.gradient, self.information)
        )


def score(objective: Objective, vector: np.ndarray) -> Scored:
    found = _score(objective, np.asarray(vector, jnp.result_type(float)))
    return Scored(*jax.tree.map(lambda leaf: np.asarray(leaf, float), found))


@compiled
def _score(objective: Objective, start: Array) -> tuple[Array, Point, Array, Array]:
    at = start[objective.searched]

    def whole(searched: Array) -> Array:
        return start.at[objective.searched].set(searched)

    scores = objective.likelihood.scores(lambda own: objective.parameters_at(whole(own))[0], at)

    def linearised(searched: Array) -> tuple[Array, Point]:
        (logdet, gram, valid), step = scores.terms, searched - at
        terms = Terms(
            logdet + step @ scores.logdet, gram + jnp.tensordot(step, scores.gram, 1), valid
        )
        return objective.from_parts(
            whole(searched), terms, *objective.parameters_at(whole(searched))[1:]
        )

    (value, point), gradient = jax.value_and_grad(linearised, has_aux=True)(at)
    information = scores.information
    if objective.amplitudes:  # The overall scale takes its share.
        information -= jnp.outer(scores.logdet, scores.logdet) / (2 * objective.likelihood.count)
    if objective.priors:
        information -= jax.hessian(lambda own: objective.parameters_at(whole(own))[2])(at)
    return value, point, gradient, information


def by_scoring(
    objective: Objective,
    start: np.ndarray,
    max_steps: int,
    report: Callable[[float], None],
    tolerance: float,
) -> tuple[np.ndarray, int]:
    """Where the steps end, and their number. It stops once they slow down, or meet rounding."""
    searched, slots = objective.searched, objective.likelihood.parameters._slots()
    scales = [slot.name for slot in slots if slot.amplitude and slot.name not in objective.priors]
    is_scale = np.isin(objective.coordinates.owners[searched], scales)
    limits = np.where(objective.coordinates.is_unitless[searched], _LONGEST_STEP, np.inf)
    trail = [score(objective, start)]
    while (here := trail[-1]).is_finite and len(trail) <= max_steps:
        report(float(here.value))
        step, decrement = _step(here.gradient, here.information, is_scale, limits)
        if decrement < _SECANTS_FROM:
            step, decrement = _step(
                here.gradient, _corrected(objective, trail, is_scale), is_scale, limits
            )
        if decrement < tolerance:
            break
        for halvings in range(_HALVINGS):
            vector = np.array(here.point.vector)
            vector[searched] += _in_coordinates(step / 3**halvings, is_scale)
            there = score(objective, vector)
            if there.is_finite and there.value < here.value + 1e-13 * abs(here.value):
                trail.append(there)
                break
            if decrement < 1e-5:
                return np.array(here.point.vector), len(trail) - 1
        else:
            break
    return (np.array(here.point.vector) if here.is_finite else start), len(trail) - 1


def _in_coordinates(step: np.ndarray, is_scale: np.ndarray) -> np.ndarray:
    """The step of an amplitude is half the relative change of its variance."""
    return np.where(is_scale, np.log1p(2 * np.where(is_scale, step, 0)) / 2, step)


def _step(
    gradient: np.ndarray,
    information: np.ndarray,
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


def _corrected(objective: Objective, trail: list[Scored], is_scale: np.ndarray) -> np.ndarray:
    """The information after BFGS updates from the last few steps."""

    def seen_from_here(other: Scored) -> tuple[np.ndarray, np.ndarray]:
        offset = objective.offset(other.point.vector, trail[-1].point.vector)
        ratio = np.exp(2 * np.where(is_scale, offset, 0))
        return np.where(is_scale, (ratio - 1) / 2, offset), other.gradient / ratio

    information = trail[-1].information
    places, gradients = zip(*map(seen_from_here, trail[-1 - len(is_scale) :]), strict=True)
    for step, change in zip(np.diff(places, axis=0), np.diff(gradients, axis=0), strict=True):
        expected = information @ step
        if (
            0 < step @ expected < 30 * _SECANTS_FROM
            and 0.1 < step @ change / (step @ expected) < 10
        ):
            information = information + np.outer(change, change) / (step @ change)
            information -= np.outer(expected, expected) / (step @ expected)
    return information

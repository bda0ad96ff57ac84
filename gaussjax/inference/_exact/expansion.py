"""An objective to second order, from compiled derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled
from gaussjax._model.likelihood import Terms
from gaussjax.inference._exact.objective import Objective, Point

# Beyond this, a Hessian is taken one column at a time, to bound memory.
_LARGEST_BATCHED_HESSIAN = 2**20
# A step whose truncation error, 1e-7, is below the rounding error of most gradients.
_DIFFERENCE = 1e-3


class Expansion(NamedTuple):
    """The objective to second order, and how the whole vector moves with the searched part."""

    value: Float[AnyArray, ""]
    gradient: Float[AnyArray, " s"]
    hessian: Float[AnyArray, "s s"]
    point: Point
    jacobian: Float[AnyArray, "size s"]


def expand(objective: Objective, start: np.ndarray) -> Expansion:
    """The expansion at `start`, as NumPy arrays."""
    if objective.likelihood.by_differences or objective.has_scores:
        return from_gradients(objective, start)
    return _on_host(_expansion_at(objective, start))


def slope(objective: Objective, start: np.ndarray) -> tuple[tuple[Any, Point], Any]:
    """The value and the point at `start`, and the gradient."""
    if objective.has_scores:
        value, gradient, _, point, _ = score(objective, start)
        return (value, point), gradient
    return _on_host(_slope(objective, start))


def score(objective: Objective, start: np.ndarray) -> Expansion:
    """With the Fisher information in place of the Hessian."""
    return _on_host(_score(objective, np.asarray(start, jnp.result_type(float))))


def from_gradients(
    objective: Objective,
    start: np.ndarray,
    known: Expansion | None = None,
    *,
    is_rough: bool = False,
) -> Expansion:
    """`known` has the value and the gradient there. Rough differences are one-sided."""
    centre = ((known.value, known.point), known.gradient) if known else slope(objective, start)
    (value, point), gradient = centre
    hessian, jacobian = np.zeros((len(gradient),) * 2), np.zeros((len(start), len(gradient)))
    for k, index in enumerate(objective.searched if np.isfinite(value) else ()):
        step = _DIFFERENCE * objective.units[index]
        change = step * (np.arange(len(start)) == index)
        (_, above), rising = slope(objective, start + change)
        (_, below), falling = centre if is_rough else slope(objective, start - change)
        width = step if is_rough else 2 * step
        hessian[k], jacobian[:, k] = (
            (rising - falling) / width,
            (above.vector - below.vector) / width,
        )
    return Expansion(value, gradient, (hessian + hessian.T) / 2, point, jacobian)


def with_secant(hessian: Any, step: np.ndarray, change: Any) -> Any:
    """The BFGS update for this change of the gradient, damped to stay definite (Powell 1978)."""
    expected = hessian @ step
    if not (curvature := step @ expected) > 0:
        return hessian
    if step @ change < 0.2 * curvature:
        change = expected + (change - expected) * 0.8 * curvature / (curvature - step @ change)
    return (
        hessian
        + np.outer(change, change) / (step @ change)
        - np.outer(expected, expected) / curvature
    )


def _on_host(tree: PyTree) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


@compiled
def _slope(objective: Objective, start: Array) -> tuple[tuple[Array, Point], Array]:
    return jax.value_and_grad(objective, has_aux=True)(start[objective.searched], start)


@compiled
def _score(objective: Objective, start: Array) -> Expansion:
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
    jacobian = jax.jacfwd(lambda own: linearised(own)[1].vector)(at)
    return Expansion(value, gradient, information, point, jacobian)


def expansion_at(objective: Objective, start: Array) -> Expansion:
    searched = start[objective.searched]

    def slope(searched: Array) -> tuple[tuple[Array, Array], tuple[Array, Point]]:
        (value, point), gradient = jax.value_and_grad(objective, has_aux=True)(searched, start)
        return (gradient, point.vector), (value, point)

    def column(direction: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Point]]:
        (gradient, _), change, (value, point) = jax.jvp(
            slope, (searched,), (direction,), has_aux=True
        )
        return change, (value, gradient, point)

    count = len(searched)
    if count * objective.likelihood.working_size <= _LARGEST_BATCHED_HESSIAN or count == 1:
        (hessian, moves), shared = jax.vmap(column, out_axes=(0, None))(jnp.eye(count))
    else:
        (hessian, moves), repeated = lax.map(column, jnp.eye(count))
        shared = jax.tree.map(lambda leaf: leaf[0], repeated)
    value, gradient, point = shared
    return Expansion(value, gradient, (hessian + hessian.T) / 2, point, moves.T)


_expansion_at = compiled(expansion_at)

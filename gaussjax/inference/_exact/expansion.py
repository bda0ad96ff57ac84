"""An objective to second order, from compiled derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled
from gaussjax.inference._exact.objective import Objective, Point
from gaussjax.inference._exact.scoring import score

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
    if objective.likelihood.by_differences:
        return _from_gradients(objective, start)
    return _on_host(_expansion_at(objective, start))


def slope(
    objective: Objective, start: np.ndarray
) -> tuple[tuple[Any, Point], Float[np.ndarray, " s"]]:
    """The value and the point at `start`, and the gradient."""
    if objective.has_scores:
        value, point, gradient, _ = score(objective, start)
        return (value, point), gradient
    return _on_host(_slope(objective, start))


def _from_gradients(objective: Objective, start: np.ndarray) -> Expansion:
    (value, point), gradient = slope(objective, start)
    hessian, jacobian = np.zeros((len(gradient),) * 2), np.zeros((len(start), len(gradient)))
    for k, index in enumerate(objective.searched if np.isfinite(value) else ()):
        step = _DIFFERENCE * objective.units[index]
        change = step * (np.arange(len(start)) == index)
        ((_, above), rising), ((_, below), falling) = (
            slope(objective, start + s * change) for s in (1, -1)
        )
        hessian[k] = (rising - falling) / (2 * step)
        jacobian[:, k] = (above.vector - below.vector) / (2 * step)
    return Expansion(value, gradient, (hessian + hessian.T) / 2, point, jacobian)


def _on_host(tree: PyTree) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


@compiled
def _slope(objective: Objective, start: Array) -> tuple[tuple[Array, Point], Array]:
    return jax.value_and_grad(objective, has_aux=True)(start[objective.searched], start)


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

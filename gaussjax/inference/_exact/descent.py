"""Minimising an objective with an Optax optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array

from gaussjax._core.optimiser import Optimiser
from gaussjax._core.programs import compiled
from gaussjax.inference._exact.expansion import expand
from gaussjax.inference._exact.newton import OptimiserResult, Report
from gaussjax.inference._exact.objective import Objective
from gaussjax.inference._updates import first_state, update

_STEPS_BETWEEN_CHECKS = 10
_DONE = 1e-7


def descend(
    objective: Objective,
    start: np.ndarray,
    optimizer: optax.GradientTransformation,
    max_steps: int,
    report: Report,
) -> OptimiserResult:
    """The best point seen, once Newton's test says that it is the optimum or the steps run out.

    The optimiser sees the loss for one observation, in coordinates where 1 is a sizeable step.
    """
    best = OptimiserResult(objective, expand(objective, start))
    origin, units = best.vector, best.units
    position = jnp.zeros(len(units))
    state, steps = first_state(optimizer, position), 0
    while steps < max_steps and best.decrement > _DONE:
        count = min(_STEPS_BETWEEN_CHECKS, max_steps - steps)
        position, state = _advance(
            objective, Optimiser.of(optimizer), origin, units, position, state, np.asarray(count)
        )
        steps += count
        vector = origin.copy()
        vector[objective.searched] += units * np.asarray(position)
        optimum = OptimiserResult(objective, expand(objective, vector))
        for _ in range(count):
            report(optimum.value)
        if not optimum.is_finite:
            break
        if optimum.value < best.value or optimum.decrement <= _DONE:
            best = optimum
    return OptimiserResult(objective, best.expansion, steps)


@compiled
def _advance(
    objective: Objective,
    optimizer: Optimiser,
    origin: Array,
    units: Array,
    position: Array,
    state: optax.OptState,
    count: Array,
) -> tuple[Array, optax.OptState]:
    def loss(position: Array) -> Array:
        value, _ = objective(origin[objective.searched] + units * position, origin)
        return value / objective.likelihood.count

    def step(_: int, carry: tuple) -> tuple:
        position, state = carry
        value, gradient = jax.value_and_grad(loss)(position)
        change, state = update(
            optimizer.transformation,
            gradient,
            state,
            position,
            value=value,
            grad=gradient,
            value_fn=loss,
        )
        return optax.apply_updates(position, change), state

    return lax.fori_loop(0, count, step, (position, state))

"""Minimising an objective with an Optax optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from gaussjax._core.optimiser import Optimiser
from gaussjax._core.programs import compiled
from gaussjax.inference._exact.expansion import expand
from gaussjax.inference._exact.newton import OptimiserResult, Report
from gaussjax.inference._exact.objective import Objective
from gaussjax.inference._updates import first_state, update

_STEPS_BETWEEN_CHECKS = 10
_DONE = 1e-7
_FLAT = 1e-3


def descend(
    objective: Objective,
    start: np.ndarray,
    optimizer: optax.GradientTransformation,
    max_steps: int,
    report: Report,
) -> tuple[OptimiserResult, Float[np.ndarray, "steps size"]]:
    """The best point seen, once Newton's test says that it is the optimum or the steps run out.

    Also the vector after each step. The optimiser sees the loss for one observation, in
    coordinates where 1 is a sizeable step.
    """
    best = optimum = OptimiserResult(objective, expand(objective, start))
    origin, units, wrapped = best.vector, best.units, Optimiser.of(optimizer)
    position = jnp.zeros(len(units))
    state, steps, trail = first_state(optimizer, position), 0, [np.zeros((0, len(origin)))]
    while steps < max_steps and best.decrement > _DONE:
        count, metric = min(_STEPS_BETWEEN_CHECKS, max_steps - steps), _information(optimum, units)
        position, state, passed = _advance(
            objective, wrapped, origin, units, metric, position, state, np.asarray(count)
        )
        steps += count
        vector = origin.copy()
        vector[objective.searched] += units * np.asarray(position)
        optimum = OptimiserResult(objective, expand(objective, vector))
        trail += [np.asarray(passed)[1:count], optimum.vector[None]]
        for _ in range(count):
            report(optimum.value)
        if not optimum.is_finite:
            break
        if optimum.value < best.value or optimum.decrement <= _DONE:
            best = optimum
    vectors = np.concatenate(trail)
    return OptimiserResult(objective, best.expansion, steps), vectors[np.isfinite(vectors).all(1)]


def _information(here: OptimiserResult, units: np.ndarray) -> Float[np.ndarray, "s s"]:
    """The Hessian of the loss, made positive definite."""
    values, vectors = np.linalg.eigh(here.expansion.hessian * np.outer(units, units))
    return vectors * np.maximum(np.abs(values), _FLAT) @ vectors.T / here.objective.likelihood.count


@compiled
def _advance(
    objective: Objective,
    optimizer: Optimiser,
    origin: Array,
    units: Array,
    information: Array,
    position: Array,
    state: optax.OptState,
    count: Array,
) -> tuple[Array, optax.OptState, Array]:
    """The new position and state, and the vector before each step."""

    def loss(position: Array) -> tuple:
        value, point = objective(origin[objective.searched] + units * position, origin)
        return value / objective.likelihood.count, point.vector

    def step(index: Array, carry: tuple) -> tuple:
        position, state, passed = carry
        (value, vector), gradient = jax.value_and_grad(loss, has_aux=True)(position)
        change, state = update(
            optimizer.transformation,
            gradient,
            state,
            position,
            value=value,
            grad=gradient,
            # A line search refuses any extra argument that this does not name.
            value_fn=lambda position, information=None, count=None: loss(position)[0],
            information=information,
            count=objective.likelihood.count,
        )
        return optax.apply_updates(position, change), state, passed.at[index].set(vector)

    passed = jnp.zeros((_STEPS_BETWEEN_CHECKS, len(origin)))
    return lax.fori_loop(0, count, step, (position, state, passed))

"""Calling an Optax optimiser in a compiled function, or saying why a fit cannot."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float


def first_state(
    optimizer: optax.GradientTransformation, position: Float[Array, " p"]
) -> optax.OptState:
    """Without weak types, which would change at the first step and compile a second time."""
    with _explained():
        state = optimizer.init(position)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, _type_of(leaf)), state)


def _type_of(leaf: Any) -> Any:
    return getattr(leaf, "dtype", None) or jnp.result_type(leaf)


def update(
    optimizer: optax.GradientTransformation,
    gradient: Float[Array, " p"],
    state: optax.OptState,
    position: Float[Array, " p"],
    **extra: Any,
) -> tuple[Float[Array, " p"], optax.OptState]:
    # Wrappers such as MultiSteps take extra arguments, without the type that says so.
    arguments = inspect.signature(optimizer.update).parameters.values()
    takes_extra = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    with _explained(f" This fit passes {', '.join(extra)} as extra arguments."):
        return optimizer.update(gradient, state, position, **(extra if takes_extra else {}))


@contextlib.contextmanager
def _explained(offer: str = "") -> Iterator[None]:
    try:
        yield
    except (TypeError, AttributeError, KeyError) as error:
        raise ValueError(
            "This optimiser needs more than a gradient and one plain vector of parameters, as a "
            f"line search does.{offer} Use one like optax.adam(0.05). It said: {error}"
        ) from None

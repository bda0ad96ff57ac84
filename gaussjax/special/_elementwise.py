"""Derivatives of functions that treat each entry of their arguments separately."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from gaussjax._core.rules import with_rule_kept


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Differentiate `function` by its partial derivatives, each found in forward mode.

    Reverse mode then stores one array for each argument, however long the function is, and never
    enters its loops.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        active = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def with_partials(*arguments: Array) -> Array:
            def shifted(shift: Array) -> Array:
                moved = {k: arguments[k] + shift[place] for place, k in enumerate(active)}
                return function(*(moved.get(k, a) for k, a in enumerate(arguments)))

            units = jnp.eye(len(active), dtype=jnp.result_type(*arguments))
            along = jax.vmap(
                lambda unit: jax.jvp(shifted, (0 * units[0],), (unit,)), out_axes=(None, 0)
            )
            value, partials = along(units)
            return jnp.concatenate([value[None], partials])

        value, *partials = with_rule_kept(elementwise(with_partials), *primals)
        return value, sum(
            partial * jnp.broadcast_to(tangents[k], partial.shape)
            for k, partial in zip(active, partials, strict=True)
        )

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped

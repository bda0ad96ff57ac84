"""The Durbin-Levinson recursion: O(N²) time, O(N) memory, and quick to compile."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


@jax.jit
def levinson(acf: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """The first column of T⁻¹ and log det T, for acf[0] = 1.

    The log-determinant is not finite unless T is positive definite.
    """
    n = acf.shape[0]

    def step(state: tuple, _: None) -> tuple[tuple, Array]:
        forward, backward, variance = state
        shifted = jnp.concatenate([jnp.zeros(1, acf.dtype), backward[:-1]])
        reflection = -jnp.sum(shifted * acf) / variance
        variance = variance * (1 - reflection) * (1 + reflection)
        return (forward + reflection * shifted, shifted + reflection * forward, variance), variance

    unit = jnp.zeros_like(acf).at[0].set(1)
    (predictor, _, variance), variances = lax.scan(step, (unit, unit, acf[0]), length=n - 1)
    return predictor / variance, jnp.sum(jnp.log(variances))

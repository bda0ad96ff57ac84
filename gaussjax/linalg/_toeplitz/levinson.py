"""The Durbin-Levinson recursion: O(N²) time, O(N) memory, and quick to compile."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


@jax.jit
def levinson(
    acf: Float[Array, " n"], n: int | Array
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """The first column of T⁻¹ and log det T, for the first n entries of acf, with acf[0] = 1.

    The log-determinant is not finite unless T is positive definite.
    """

    def step(_: int, state: tuple) -> tuple:
        forward, backward, variance, logdet = state
        shifted = jnp.concatenate([jnp.zeros(1, acf.dtype), backward[:-1]])
        reflection = -jnp.sum(shifted * acf) / variance
        variance = variance * (1 - reflection) * (1 + reflection)
        following = forward + reflection * shifted, shifted + reflection * forward
        return *following, variance, logdet + jnp.log(variance)

    unit = (jnp.arange(len(acf)) == 0).astype(acf.dtype)
    predictor, _, variance, logdet = lax.fori_loop(1, n, step, (unit, unit, acf[0], 0 * acf[0]))
    return predictor / variance, logdet

"""LAPACK calls that `vmap` runs one matrix at a time. Their inputs must not be differentiated.

On two cores, jaxlib 0.10 can deadlock when two independent batched calls run at once.
"""

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float


@sequential_vmap
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """From the lower triangle alone."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@sequential_vmap
def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@custom_vmap
def solve_rows(lower: Float[Array, "n n"], rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """rows (L L')⁻¹."""
    return cho_solve((lower, True), rows.T).T


@solve_rows.def_vmap
def _solve_batch(size: int, batched: list[bool], lower: Array, rows: Array) -> tuple[Array, bool]:
    if not batched[0]:
        return solve_rows(lower, rows.reshape(-1, rows.shape[-1])).reshape(rows.shape), True
    rows = rows if batched[1] else jnp.broadcast_to(rows, (size, *rows.shape))
    return lax.map(lambda pair: solve_rows(*pair), (lower, rows)), True

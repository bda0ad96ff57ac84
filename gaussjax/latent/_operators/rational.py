"""A rational approximation of a power, as a smooth function of the exponent."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def rational_power(
    beta: Array, order: int, largest: Array | float, decay: Array
) -> tuple[Float[Array, " {order}+2"], Float[Array, " {order}+1"]]:
    """Coefficients, lowest first, of p and q with p(x) / q(x) ≈ x^beta on [1, largest].

    It interpolates, for 0 < beta < 2. An error at x matters in proportion to x^-decay, so a wide
    range is cut where the error inside would exceed what lies beyond.
    """
    count = 2 * order + 2
    worthwhile = jnp.sqrt(2.0 + 6.0 * count / decay) - 1.4
    span = (jnp.log(largest + 3) ** -4 + worthwhile**-4) ** -0.25
    chebyshev = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    logs = span * chebyshev * jnp.exp(-(1 - chebyshev) * jnp.tanh(decay * span / count / 2))
    # (x^beta - x) / (beta - 1) takes the place of x^beta, whose system is singular at beta = 1.
    reduced = jnp.exp(logs) * logs * _expm1_ratio((beta - 1) * logs)
    scales = jnp.exp(-span / 2 * np.arange(order + 2))
    powers = jnp.exp(logs[:, None] * np.arange(order + 2)[None]) * scales[None]
    system = jnp.concatenate([powers, -reduced[:, None] * powers[:, 1:-1]], axis=1)
    sizes = powers.sum(axis=1)
    solution = jnp.linalg.solve(system / sizes[:, None], reduced / sizes)
    q = jnp.append(1, solution[order + 2 :]) * scales[:-1]
    p = jnp.append(0, q) + (beta - 1) * solution[: order + 2] * scales
    return p / q.sum(), q / q.sum()


def _expm1_ratio(x: Array) -> Array:
    small = jnp.abs(x) < 1e-2
    safe = jnp.where(small, 1, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6))))
    return jnp.where(small, series, jnp.expm1(safe) / safe)

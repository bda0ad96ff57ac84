"""How far one spectral density is from another."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gaussjax._core.checks import as_count, as_finite, check_key, is_false
from gaussjax._core.programs import compiled
from gaussjax.spectral._windows import midpoints

Density = Callable[[ArrayLike, ArrayLike, ArrayLike], ArrayLike]


def relative_error(
    estimate: Density,
    truth: Density,
    bounds: ArrayLike,
    *,
    key: PRNGKeyArray,
    pairs: int = 10_000,
    frequencies: int = 100,
) -> Float[Array, ""]:
    """The integral over theta of ||truth - estimate||, divided by that of ||truth||.

    The norms are Hilbert-Schmidt norms over a box, not over the grid. The zero estimate scores 1.

    Args:
        estimate, truth: functions of (theta, u, v), which return shape (frequencies, pairs) for a
            vector of frequencies.
        bounds: (low, high) for each axis, such as [(0, 1), (0, 1)].
        key: draws the uniform pairs of points, which all frequencies share.
        pairs: how many.
        frequencies: how many midpoints of (0, pi). Negative frequencies give the same norms.

    Returns:
        One number.

    Example:
        truth = spectral.FunctionalAR1(kernels.BrownianSheet(), 0.5).spectral_density
        spectral.relative_error(density, truth, [(0, 1), (0, 1)], key=key)
    """
    for name, density in (("estimate", estimate), ("truth", truth)):
        if not callable(density):
            raise ValueError(
                f"{name} must be a function of (theta, u, v), such as an estimate or "
                f"process.spectral_density, but is a {type(density).__name__}."
            )
    check_key(key)
    box = as_finite(bounds, "bounds")
    box = box[None] if box.ndim == 1 else box
    if box.ndim != 2 or box.shape[1] != 2 or box.size == 0 or is_false(box[:, 0] <= box[:, 1]):
        raise ValueError(
            f"bounds must hold (low, high) for each axis, such as [(0, 1), (0, 1)], not {bounds!r}."
        )
    theta = midpoints(as_count(frequencies, "frequencies"))
    shape = (len(theta), as_count(pairs, "pairs"))
    uniform = np.asarray(jax.random.uniform(key, (2 * shape[1] * len(box),)))
    u, v = box[:, 0] + (box[:, 1] - box[:, 0]) * uniform.reshape(2, shape[1], len(box))
    found, wanted = jnp.asarray(estimate(theta, u, v)), jnp.asarray(truth(theta, u, v))
    for name, values in (("estimate", found), ("truth", wanted)):
        if values.shape not in (shape, shape[1:], ()):
            raise ValueError(
                f"{name} must return shape {shape} for a vector of {shape[0]} frequencies, but "
                f"returned {values.shape}. Use theta[:, None] in its formula."
            )
    if is_false(jnp.any(wanted != 0)):
        raise ValueError("truth is zero throughout bounds, so no error is relative to it.")
    return _ratio(found, wanted, shape)


@compiled
def _ratio(found: Array, wanted: Array, shape: tuple[int, int]) -> Array:
    def integral(values: Array) -> Array:
        # Squares of densities in extreme units would overflow.
        scaled = jnp.abs(values) / jnp.abs(wanted).max()
        return jnp.linalg.norm(jnp.broadcast_to(scaled, shape), axis=1).sum()

    return integral(found - wanted) / integral(wanted)

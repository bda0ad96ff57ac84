"""Averaging over one mixing variable, on a lattice that passes through its present value.

The line of log u is tiled by windows that do not depend on u, and each holds a few points of the
lattice. To average over the points of the present window is to condition on the lattice and the
window, so it adds no bias however coarse the lattice is. The main window holds the bulk of the
posterior, where the average is as good as an integral.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from gaussjax.latent._noises.mixing import Mixing, bounded_exp


class Lattice(NamedTuple):
    log_u: Float[Array, "points v"]
    u: Float[Array, "points v"]
    energy: Float[Array, "points v"]
    # Up to a constant for each variable.
    log_prior: Float[Array, "points v"]


def lattice_through(
    log_u: Float[Array, " v"],
    mixing: Mixing,
    shape: Float[Array, " v"],
    plausible: tuple[Array, Array] | None = None,
) -> Lattice:
    """The main window is the prior's bulk, cut to any `plausible` ends of u."""
    log_u, shape = log_u[None], shape[None]
    low, high, here = (mixing.squeezed(s, shape) for s in (*mixing.bulk(shape), log_u))
    if plausible is not None:
        logs = (jnp.log(jnp.clip(end[None], 1e-30, 1e30)) for end in plausible)
        least, most = (mixing.squeezed(end, shape) for end in logs)
        # Where the two hardly overlap, the window reaches into the plausible range.
        width = jnp.minimum(high - low, most - least) / 2
        low, high = jnp.maximum(low, least), jnp.minimum(high, most)
        low, high = jnp.minimum(low, most - width), jnp.maximum(high, least + width)
        # Round ends stand still under the small changes from which the score's slopes are taken.
        unit = jnp.exp2(jnp.floor(jnp.log2((high - low) / 8)))
        low, high = jnp.round(low / unit) * unit, jnp.round(high / unit) * unit
    step = (high - low) / mixing.points
    before = jnp.floor((here - low) / step) % mixing.points
    offsets = step * (jnp.arange(mixing.points)[:, None] - before)
    points, log_slope = mixing.stretched(here + offsets, shape)
    u = bounded_exp(points)
    energy = mixing.energy(points, u, 1 / u)
    return Lattice(points, u, energy, log_slope - shape * energy + mixing.slope * points)

"""Averaging over one mixing variable, on a lattice that passes through its present value.

The line of log u is tiled by windows that do not depend on u, and each holds a few points of the
lattice. To average over the points of the present window is to condition on the lattice and the
window, so it adds no bias however coarse the lattice is. The main window holds the bulk of the
prior, where the average is as good as an integral.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from gaussjax.latent._noises.mixing import Mixing, bounded_exp

POINTS = 12


class Lattice(NamedTuple):
    log_u: Float[Array, "points v"]
    u: Float[Array, "points v"]
    energy: Float[Array, "points v"]
    # Up to a constant for each variable.
    log_prior: Float[Array, "points v"]


def lattice_through(
    log_u: Float[Array, " v"], mixing: Mixing, shape: Float[Array, " v"]
) -> Lattice:
    log_u, shape = log_u[None], shape[None]
    low, high, here = (mixing.squeezed(s, shape) for s in (*mixing.bulk(shape), log_u))
    step = (high - low) / POINTS
    before = jnp.floor((here - low) / step) % POINTS
    offsets = step * (jnp.arange(POINTS)[:, None] - before)
    points, log_slope = mixing.stretched(here + offsets, shape)
    u = bounded_exp(points)
    energy = mixing.energy(points, u, 1 / u)
    return Lattice(points, u, energy, log_slope - shape * energy + mixing.slope * points)

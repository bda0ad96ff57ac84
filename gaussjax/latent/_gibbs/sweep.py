"""One sweep of the Gibbs sampler: the nodes given V, and V given the nodes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gaussjax.distributions._gig_sampler import sample_gig
from gaussjax.latent._assembly.system import Equations, Mixed, System
from gaussjax.latent._gaussian.gmrf import GMRF
from gaussjax.latent._gibbs import moves
from gaussjax.latent._gibbs.quadrature import lattice_through
from gaussjax.latent._noises.families import RowDistribution


class Sweep(NamedTuple):
    """The GMRF of the nodes at the old V, a draw from it, and the new V."""

    conditional: GMRF
    means: Float[Array, " rows"]
    # The mean and the draw, and each row's noise at the mean.
    nodes: Float[Array, "nodes 2"]
    noise: Float[Array, " rows"]
    # The V that goes with the draw, and that of the next sweep.
    drawn: Mixed
    mixed: Mixed


def at_rest(equations: Equations) -> Mixed:
    return tuple(None if dist.mixing is None else 0 * dist.shape for dist in equations.dists)


def sweep(
    system: System,
    equations: Equations,
    residuals: Float[Array, " n"],
    observed: Bool[Array, " n"],
    mixed: Mixed,
    key: PRNGKeyArray,
) -> Sweep:
    """Where the factorisation fails, the nodes are NaN and V stays as it was."""
    node_key, *keys = jax.random.split(key, 1 + len(mixed))
    means, variances = equations.moments(mixed)
    conditional = GMRF(system, equations, variances, observed)
    data = system.data(equations, jnp.where(observed, residuals, 0)[:, None])
    shaken = jnp.pad(conditional.perturbations(node_key, 1), ((0, 0), (1, 0)))
    nodes = conditional.minimiser(data - means[:, None] + shaken)
    nodes = jnp.where(conditional.factor.valid, nodes, jnp.nan)
    noise = system.multiply(conditional.values, nodes) + data

    def gibbs() -> tuple[Array, Mixed, Mixed]:
        shear_key = jax.random.fold_in(node_key, 1)
        change, moved, sheared = moves.shear(conditional, equations, noise[:, 1], mixed, shear_key)
        following = given_noise(equations, sheared, moved, conditional.weights > 0, keys)
        return change, following, following

    def collapsed() -> tuple[Array, Mixed, Mixed]:
        own_key = jax.random.fold_in(node_key, 2)
        following = moves.collapsed(conditional, equations, data[:, 0], mixed, own_key)
        return jnp.zeros_like(nodes[:, 1]), mixed, following

    if gamma := [equations.dists[k] for k in moves.gamma_blocks(equations)]:
        is_turn = jax.random.bernoulli(jax.random.fold_in(node_key, 3))
        change, drawn, following = lax.cond(is_turn & moves.is_sparse(gamma), collapsed, gibbs)
    else:
        change, drawn, following = gibbs()
    return Sweep(conditional, means, nodes.at[:, 1].add(change), noise[:, 0], drawn, following)


def given_noise(
    equations: Equations, mixed: Mixed, noise: Array, active: Array, keys: list[PRNGKeyArray]
) -> Mixed:
    """A draw of V given each row's noise."""
    blocks = map(equations.by_block, (noise, active))
    return tuple(
        None if old is None else _update(dist, old, rows[0], rows[1], key)
        for dist, old, key, *rows in zip(equations.dists, mixed, keys, *blocks, strict=True)
    )


def _update(
    dist: RowDistribution, log_u: Array, noise: Array, active: Array, key: PRNGKeyArray
) -> Array:
    if dist.floor is not None:
        jump_key, split_key, key = jax.random.split(key, 3)
        log_u = _jump(dist, log_u, noise, active, jump_key)
        # The part of the noise that V scales is drawn, so that V is GIG again.
        u = dist.by_row(jnp.exp(log_u))
        mean, variance = dist.moments(u)
        share, white = dist.spread * u / variance, jax.random.normal(split_key, u.shape, u.dtype)
        distance = dist.shift * u + share * (noise - mean) + jnp.sqrt(share * dist.floor) * white
    else:
        distance = noise - dist.offset
    p, a, b = dist.mixing.gig(dist.shape)
    gains = -0.5, dist.shift**2 / dist.spread, distance**2 / dist.spread
    more_p, more_a, more_b = (dist.by_variable(jnp.where(active, gain, 0)) for gain in gains)
    drawn = jnp.log(sample_gig(key, p + more_p, a + more_a, b + more_b))
    return jnp.where(jnp.isfinite(drawn), drawn, log_u)


def _jump(
    dist: RowDistribution, log_u: Array, noise: Array, active: Array, key: PRNGKeyArray
) -> Array:
    """A long move. Where the floor outweighs V, the GIG step alone would crawl."""
    lattice = lattice_through(log_u, dist.mixing, dist.shape)
    mean, variance = dist.moments(dist.by_row(lattice.u.T).T)
    fit = jnp.where(active, -0.5 * (jnp.log(variance) + (noise[None] - mean) ** 2 / variance), 0)
    weights = jax.nn.softmax(lattice.log_prior + dist.by_variable(fit.T).T, axis=0)
    level = jax.random.uniform(key, log_u.shape, log_u.dtype)
    passed = jnp.cumsum(weights, axis=0)[:-1] < level[None]
    chosen = jnp.take_along_axis(lattice.log_u, passed.sum(axis=0)[None], axis=0)[0]
    return jnp.where(jnp.isfinite(weights).all(axis=0), chosen, log_u)

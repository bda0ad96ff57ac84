"""Metropolis moves for the two cases in which the nodes and V pin each other down.

Each leaves the posterior as it is, and runs only at parameters that need it.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gaussjax.distributions._gig_sampler import sample_gig
from gaussjax.latent._assembly.system import Equations, Mixed
from gaussjax.latent._gaussian.gmrf import GMRF
from gaussjax.latent._noises.families import RowDistribution
from gaussjax.latent._noises.mixing import GammaMixing
from gaussjax.linalg._indexing import sum_into, take

# Below this share of sigma² in a noise's variance, so many rounds of `shear` join each sweep.
_SKEWED, _ROUNDS = 0.2, 9
# Below this shape of a gamma V, half of the sweeps are `collapsed` moves of so many rows.
_SPARSE, _ROWS = 0.2, 128
# Variables with a log(nu V) above this are all as likely to get a turn.
_LARGE = -3.0


def _has_own_variables(dist: RowDistribution) -> bool:
    return dist.mixing is not None and dist.owner is None


def _skew_variance(dist: RowDistribution) -> Array:
    return dist.shift**2 / dist.shape if _has_own_variables(dist) else 0 * dist.shift


def shear(
    conditional: GMRF,
    equations: Equations,
    noise: Float[Array, " rows"],
    mixed: Mixed,
    key: PRNGKeyArray,
) -> tuple[Float[Array, " nodes"], Float[Array, " rows"], Mixed]:
    """Moves single nodes, and with each the V of its rows. Returns the nodes' change too.

    As sigma falls to 0 a row's noise becomes a function of its V. So V follows the noise, along
    their regression line. That map has a unit Jacobian.
    """
    system, values, dists = conditional.system, conditional.values, equations.dists
    rows, columns, active = system.rows, system.columns, conditional.weights > 0
    of_skew = jnp.concatenate([_skew_variance(dist) for dist in dists])
    variance = equations.moments()[1] + of_skew
    shift = jnp.concatenate([dist.shift for dist in dists])
    slope = jnp.where(active & (of_skew > 0), of_skew / (shift * variance), 0)
    precision = sum_into(values**2 * take(active / variance, rows), columns, system.size)
    is_free = precision > 0
    if system.corners is not None:
        is_free &= ~jnp.any(system.constraints_at(equations.filter) != 0, axis=0)
    own = [
        s if s is None else dist.by_row(jnp.exp(s)) for dist, s in zip(dists, mixed, strict=True)
    ]
    first = jnp.concatenate(
        [1 + 0 * d.shift if u is None else u for d, u in zip(dists, own, strict=True)]
    )

    def log_density(noise: Array, u: Array) -> Array:
        parts = zip(dists, equations.by_block(noise), equations.by_block(u), strict=True)
        return jnp.where(active, jnp.concatenate([_row_density(*part) for part in parts]), 0)

    def one_round(index: Array, state: tuple) -> tuple:
        nodes, noise, u = state
        rank, size, level = jax.random.uniform(jax.random.fold_in(key, index), (3, system.size))
        # Nodes that outrank all others in each of their rows share no row (Luby 1986).
        of_entry = jnp.where(take(active, rows), take(rank, columns), 0)
        is_beaten = of_entry < take(jnp.zeros_like(u).at[rows].max(of_entry), rows)
        moves = is_free & (sum_into(1.0 * is_beaten, columns, system.size) == 0)
        step = jnp.where(moves, 6 * (size - 0.5) * lax.rsqrt(precision), 0)
        change = system.multiply(values, step[:, None])[:, 0]
        gain = log_density(noise + change, u + slope * change) - log_density(noise, u)
        step *= jnp.log(level) < sum_into(take(gain, rows), columns, system.size)
        change = system.multiply(values, step[:, None])[:, 0]
        return nodes + step, noise + change, u + slope * change

    is_needed = jnp.any(active & (of_skew > (1 - _SKEWED) * variance))
    start = jnp.zeros(system.size, noise.dtype), noise, first
    nodes, noise, last = lax.fori_loop(0, _ROUNDS * is_needed, one_round, start)
    blocks = zip(dists, mixed, equations.by_block(last), equations.by_block(first), strict=True)
    following = tuple(
        jnp.where(new == old, s, jnp.log(new)) if s is not None and dist.owner is None else s
        for dist, s, new, old in blocks
    )
    return nodes, noise, following


def _row_density(dist: RowDistribution, noise: Array, u: Array) -> Array:
    """Of the noise and u. It is NaN where u is negative, and such a move is refused."""
    mean, variance = dist.moments(u)
    total = -((noise - mean) ** 2) / (2 * variance)
    if not _has_own_variables(dist):
        return total
    log_u = jnp.log(u)
    energy = dist.mixing.energy(log_u, u, 1 / u)
    return total - jnp.log(variance) / 2 - dist.shape * energy + (dist.mixing.slope - 1) * log_u


def gamma_blocks(equations: Equations) -> list[int]:
    return [
        k
        for k, dist in enumerate(equations.dists)
        if type(dist.mixing) is GammaMixing and dist.owner is None
    ]


def is_sparse(dists: Sequence[RowDistribution]) -> Bool[Array, ""]:
    return jnp.stack([jnp.median(dist.shape) for dist in dists]).min() < _SPARSE


def collapsed(
    conditional: GMRF,
    equations: Equations,
    data: Float[Array, " rows"],
    mixed: Mixed,
    key: PRNGKeyArray,
) -> Mixed:
    """Offers gamma variables a fresh draw from their prior, with the nodes integrated out.

    At a small shape nearly every V is all but 0, and given the nodes it can only creep. Here the
    rows where the old or the new V is largest take their turns, a choice that is the same for the
    move back. Each changes the precision of the rows' data by a matrix of rank one.
    """
    blocks, dists = gamma_blocks(equations), equations.dists
    fresh_key, order_key = jax.random.split(key)
    shapes = jnp.concatenate([dists[k].shape for k in blocks])
    old = jnp.concatenate([mixed[k] for k in blocks])  # type: ignore[misc]
    new = jnp.log(sample_gig(fresh_key, *GammaMixing().gig(shapes)))
    by_block = equations.by_block(jnp.arange(len(data)))
    places = jnp.concatenate([by_block[k] for k in blocks])

    def with_values(log_u: Array) -> Mixed:
        ends = [sum(len(dists[k].shape) for k in blocks[: j + 1]) for j in range(len(blocks) - 1)]
        own = dict(zip(blocks, jnp.split(log_u, ends), strict=True))
        return tuple(own.get(k, s) for k, s in enumerate(mixed))

    luck, level = jnp.log(jax.random.uniform(order_key, (2, len(old)), old.dtype))
    size = jnp.minimum(jnp.maximum(old, new) + jnp.log(shapes), _LARGE)
    chosen = lax.top_k(size + luck, min(_ROWS, len(old)))[1]
    rows, before, after = (
        places[chosen],
        equations.moments(mixed),
        equations.moments(with_values(new)),
    )
    in_mean, in_variance = ((b - a)[rows] for a, b in zip(before, after, strict=True))
    units = jnp.arange(len(data))[:, None] == rows[None]
    columns = jnp.concatenate([(data - before[0])[:, None], units], axis=1)
    gram = conditional.least_squares(columns)[1]

    def take_turn(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        pull, precision = state
        row, own = precision[k], precision[k, k]
        moved, growth = pull[k] - in_mean[k] * own, 1 + in_variance[k] * own
        gain = in_mean[k] * (pull[k] + moved) + in_variance[k] * moved**2 / growth
        is_taken = level[chosen[k]] < (gain - jnp.log(growth)) / 2
        rate = jnp.where(is_taken, in_variance[k] / growth, 0)
        pull -= jnp.where(is_taken, in_mean[k] + rate * moved, 0) * row
        return (pull, precision - rate * jnp.outer(row, row)), is_taken

    is_taken = lax.scan(take_turn, (gram[1:, 0], gram[1:, 1:]), jnp.arange(len(rows)))[1]
    is_taken &= conditional.factor.valid
    return with_values(old.at[chosen].set(jnp.where(is_taken, new[chosen], old[chosen])))

"""Estimates of the score from one state of the Gibbs sampler.

By Fisher's identity, the score is the posterior mean of the gradient of log p(y, W, V), which is a
sum over rows. The complete score integrates W out of it. The Rao-Blackwellised score also
integrates out each row's own V, against the cavity distribution that all the other rows give that
row's noise. A node that the data say nothing about then adds nothing, where it would add most of
the variance. docs/stochastic-score.md derives both, and the Stein control variates (Mira, Solgi
and Imparato 2013).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from gaussjax.latent._assembly.system import Equations, Mixed, System
from gaussjax.latent._gibbs.quadrature import lattice_through
from gaussjax.latent._gibbs.sweep import Sweep
from gaussjax.latent._noises.families import RowDistribution
from gaussjax.latent._noises.mixing import bounded_exp
from gaussjax.linalg._indexing import take

_REACH = 4.0


class _Cavity(NamedTuple):
    """Each row's noise given the present V: its mean, its variance, and its own row's part."""

    mean: Array
    variance: Array
    # The share of the precision that the other rows give, and the slope of their log-density.
    rest: Array
    pull: Array
    active: Array


class _Slopes(NamedTuple):
    """Of a row's expected log-density: in the parts of its moments, and in its noise's variance."""

    offset: Array
    shift: Array
    floor: Array
    spread: Array
    variance: Array
    energy: Array | None


def surrogates(
    system: System,
    equations: Equations,
    data: Array,
    observed: Bool[Array, " n"],
    mixed: Mixed,
    state: Sweep,
) -> tuple[Float[Array, " 2"], Float[Array, " c"]]:
    """Numbers whose gradients, with that of log |K|, are the Rao-Blackwellised and complete scores.

    Control variates come with them, the Stein ones first.
    Only `equations` and `data` may carry derivatives.
    """
    frozen, weights, rows = lax.stop_gradient(equations), state.conditional.weights, system.rows
    variance, moves = state.conditional.row_variances()
    mean = state.noise
    rest, pull = jnp.maximum(1 - variance * weights, 0), weights * (mean - state.means)
    whole = _Cavity(mean, variance, rest, pull, weights > 0)
    cavities = map(_Cavity, *map(frozen.by_block, whole))
    blocks = list(zip(frozen.dists, mixed, cavities, strict=True))
    # The rows of a stationary start count for less than one each in the normalising constant.
    surplus = frozen.by_block(weights * (1 - system.counted(observed)) / 2)

    def surrogate(slopes: list[_Slopes]) -> Array:
        pull = jnp.concatenate([-part.offset for part in slopes])
        stiffness = jnp.concatenate([part.variance for part in slopes])
        of_mean = take(pull, rows) * take(state.nodes[:, 0], system.columns)
        total = (of_mean + take(stiffness, rows) * moves) @ equations.values + pull @ data
        for dist, part, more in zip(equations.dists, slopes, surplus, strict=True):
            of_moments = part.offset @ dist.offset + part.shift @ dist.shift
            total += of_moments + (part.spread + more) @ dist.spread
            if dist.floor is not None:
                total += part.floor @ dist.floor
            if dist.mixing is not None:
                total += jnp.sum(dist.mixing.log_constant(dist.shape) - dist.shape * part.energy)
        return total

    averaged, complete = ([_slopes(*block, how) for block in blocks] for how in (True, False))
    parts = zip(frozen.dists, mixed, complete, strict=True)
    variates = [_stein_variate(dist, s, slopes) for dist, s, slopes in parts if s is not None]
    for (dist, log_u, cavity), one, other in zip(blocks, averaged, complete, strict=True):
        variates += [] if log_u is None else _gaps(dist, cavity, one, other)
    return jnp.stack([surrogate(averaged), surrogate(complete)]), jnp.stack(variates)


def _gaps(dist: RowDistribution, cavity: _Cavity, one: _Slopes, other: _Slopes) -> list[Array]:
    """What the two scores would differ by, for a mean, a Gaussian part and a scale of the rows.

    These have mean 0, and follow the noise that the V's cause in the scores of other rows.
    """
    unit, in_mean = dist.moments()[1], one.offset - other.offset
    of_scale = (one.variance - other.variance) @ cavity.variance - in_mean @ cavity.mean
    return [jnp.sqrt(unit) @ in_mean, unit @ (one.floor - other.floor), of_scale]


def _stein_variate(dist: RowDistribution, log_u: Array, slopes: _Slopes) -> Array:
    ones = jnp.ones_like(log_u)
    field, divergence = jax.jvp(dist.mixing.flow, (log_u,), (ones,))
    _, of_prior = jax.jvp(lambda s: dist.mixing.log_density(s, dist.shape), (log_u,), (ones,))
    of_data = dist.by_variable(slopes.shift * dist.shift + slopes.spread * dist.spread)
    return jnp.sum(field * (of_prior + of_data) + divergence)


def _slopes(dist: RowDistribution, log_u: Array | None, cavity: _Cavity, average: bool) -> _Slopes:
    """With `average`, Rao-Blackwellised over each row's own V, unless rows share their V."""
    if dist.mixing is None or log_u is None:
        return _Slopes._make([*_given(dist, cavity, 1.0)[1], None])
    if not average or dist.owner is not None:
        u = bounded_exp(log_u)
        energy = dist.mixing.energy(log_u, u, 1 / u)
        return _Slopes._make([*_given(dist, cavity, dist.by_row(u))[1], energy])
    lattice = lattice_through(log_u, dist.mixing, dist.shape, _plausible(dist, cavity))
    (exponent, width), slopes = _given(dist, _Cavity(*(part[None] for part in cavity)), lattice.u)
    exponent += lattice.log_prior
    weights = jnp.exp(exponent - exponent.max(axis=0, keepdims=True)) * lax.rsqrt(width)
    total = weights.sum(axis=0)
    return _Slopes(*(jnp.sum(weights * part, axis=0) / total for part in (*slopes, lattice.energy)))


def _plausible(dist: RowDistribution, cavity: _Cavity) -> tuple[Array, Array]:
    """The ends of the u that bring a row's mean within a few standard deviations of its cavity."""
    spread = cavity.variance / jnp.where(cavity.active, jnp.maximum(cavity.rest, 1e-12), 1e-12)
    distance = jnp.abs(cavity.mean + cavity.pull * spread - dist.offset)
    spread += 0 if dist.floor is None else dist.floor
    half = jnp.abs(dist.shift) * distance + _REACH**2 * dist.spread / 2
    constant = distance**2 - _REACH**2 * spread
    far = half + jnp.sqrt(half**2 - dist.shift**2 * constant)
    return jnp.where(cavity.active, constant / far, 0), jnp.where(
        cavity.active, far / dist.shift**2, jnp.inf
    )


def _given(
    dist: RowDistribution, cavity: _Cavity, u: Array | float
) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
    """The likelihood of u, as exp(first) / √second, and the slopes there."""
    mean, variance = dist.moments(u)
    offset, pull = mean - cavity.mean, cavity.pull
    width = jnp.where(cavity.active, cavity.variance + cavity.rest * variance, 1)
    inverse = jnp.where(cavity.active, 1 / width, 0)
    in_mean = (pull * cavity.variance - cavity.rest * offset) * inverse
    in_variance = (in_mean**2 - cavity.rest * inverse) / 2
    ahead = offset + variance * pull
    exponent = (in_mean * offset + pull * cavity.variance * ahead * inverse) / 2
    in_noise = -(in_mean * ahead + 1) * inverse
    return (exponent, width), (in_mean, in_mean * u, in_variance, in_variance * u, in_noise)

"""Estimates of the score from one state of the Gibbs sampler.

By Fisher's identity, the score is the posterior mean of the gradient of log p(y, W, V), which is a
sum over rows. The complete score integrates W out of it. The smoothed one also integrates out each
row's own V, against the Gaussian law that all the other rows give that row's noise. A node that the
data say nothing about then adds nothing, where it would add most of the variance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from gaussjax.latent._gibbs import Sweep
from gaussjax.latent._lattice import lattice_through
from gaussjax.latent._mixing import bounded_exp
from gaussjax.latent._noise import RowLaw
from gaussjax.latent._system import Equations, Mixed, System
from gaussjax.linalg._indexing import take


class _Cavity(NamedTuple):
    """Each row's noise given the present V: its mean, its variance, and its own row's part."""

    mean: Array
    variance: Array
    # The share of the precision that the other rows give, and the slope of their log-density.
    rest: Array
    pull: Array
    active: Array


class _Slopes(NamedTuple):
    """Of a row's expected log-density: in the parts of its law, and in its noise's variance."""

    offset: Array
    shift: Array
    floor: Array
    spread: Array
    variance: Array
    energy: Any


def surrogates(
    system: System,
    equations: Equations,
    data: Array,
    observed: Bool[Array, " n"],
    mixed: Mixed,
    state: Sweep,
) -> tuple[Float[Array, " 2"], Float[Array, " c"]]:
    """Numbers whose gradients, with that of log |K| added, are the smoothed and complete scores.

    The controls come with them. Only `equations` and `data` may carry derivatives.
    """
    frozen, weights, rows = lax.stop_gradient(equations), state.conditional.weights, system.rows
    variance, moves = state.conditional.row_variances()
    mean = state.noise[:, 0]
    whole = _Cavity(
        mean,
        variance,
        jnp.maximum(1 - variance * weights, 0),
        weights * (mean - state.means),
        weights > 0,
    )
    cavities = map(_Cavity, *map(frozen.by_block, whole))
    blocks = list(zip(frozen.laws, mixed, cavities, strict=True))
    # The rows of a stationary start count for less than one each in the normalising constant.
    surplus = frozen.by_block(weights * (1 - system.counted(observed)) / 2)

    def surrogate(slopes: list[_Slopes]) -> Array:
        pull = jnp.concatenate([-part.offset for part in slopes])
        stiffness = jnp.concatenate([part.variance for part in slopes])
        by_entry = (
            take(pull, rows) * take(state.nodes[:, 0], system.columns)
            + take(stiffness, rows) * moves
        )
        total = by_entry @ equations.values + pull @ data
        for law, part, more in zip(equations.laws, slopes, surplus, strict=True):
            total += (
                part.offset @ law.offset
                + part.shift @ law.shift
                + (part.spread + more) @ law.spread
            )
            if law.floor is not None:
                total += part.floor @ law.floor
            if law.mixing is not None:
                total += jnp.sum(law.mixing.log_constant(law.shape) - law.shape * part.energy)
        return total

    smoothed, complete = ([_slopes(*block, how) for block in blocks] for how in (True, False))
    parts = zip(frozen.laws, mixed, complete, strict=True)
    controls = [_control(law, log_u, slopes) for law, log_u, slopes in parts if log_u is not None]
    return jnp.stack([surrogate(smoothed), surrogate(complete)]), jnp.stack(controls)


def _control(law: RowLaw, log_u: Array, slopes: _Slopes) -> Array:
    ones = jnp.ones_like(log_u)
    flow, divergence = jax.jvp(law.mixing.flow, (log_u,), (ones,))
    _, of_prior = jax.jvp(lambda s: law.mixing.log_density(s, law.shape), (log_u,), (ones,))
    of_data = law.by_variable(slopes.shift * law.shift + slopes.spread * law.spread)
    return jnp.sum(flow * (of_prior + of_data) + divergence)


def _slopes(law: RowLaw, log_u: Array | None, cavity: _Cavity, smoothed: bool) -> _Slopes:
    """Rows that share their variable have no law of their own, and are never smoothed."""
    if law.mixing is None or log_u is None:
        return _Slopes._make([*_given(law, cavity, 1.0)[1], None])
    if not smoothed or law.owner is not None:
        u = bounded_exp(log_u)
        return _Slopes._make(
            [*_given(law, cavity, law.by_row(u))[1], law.mixing.energy(log_u, u, 1 / u)]
        )
    lattice = lattice_through(log_u, law.mixing, law.shape)
    (exponent, width), slopes = _given(law, _Cavity(*(part[None] for part in cavity)), lattice.u)
    exponent += lattice.log_prior
    weights = jnp.exp(exponent - exponent.max(axis=0, keepdims=True)) * lax.rsqrt(width)
    total = weights.sum(axis=0)
    return _Slopes(*(jnp.sum(weights * part, axis=0) / total for part in (*slopes, lattice.energy)))


def _given(law: RowLaw, cavity: _Cavity, u: Any) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
    """The likelihood of u, as exp(first) / √second, and the slopes there."""
    mean, variance = law.moments(u)
    offset, pull = mean - cavity.mean, cavity.pull
    width = jnp.where(cavity.active, cavity.variance + cavity.rest * variance, 1)
    inverse = jnp.where(cavity.active, 1 / width, 0)
    in_mean = (pull * cavity.variance - cavity.rest * offset) * inverse
    in_variance = (in_mean**2 - cavity.rest * inverse) / 2
    ahead = offset + variance * pull
    exponent = (in_mean * offset + pull * cavity.variance * ahead * inverse) / 2
    return (exponent, width), (
        in_mean,
        in_mean * u,
        in_variance,
        in_variance * u,
        -(in_mean * ahead + 1) * inverse,
    )

"""Draws from the prior: of noise, of the nodes that it drives, and of measurement errors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from gaussjax._core.programs import compiled
from gaussjax.distributions._gig_sampler import sample_gig
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.queries import Errors, Targets
from gaussjax.latent._assembly.system import Equations, System
from gaussjax.latent._gaussian.gmrf import GMRF
from gaussjax.latent._noises.families import RowDistribution
from gaussjax.linalg._indexing import take
from gaussjax.params import Value


def draw_moments(dist: RowDistribution, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
    """Means and variances of shape (count, rows), given fresh mixing variables."""
    if dist.mixing is None:
        return dist.moments(jnp.ones((count, 1)))
    shape = jnp.broadcast_to(dist.shape, (count, len(dist.shape)))
    return dist.moments(dist.by_row(sample_gig(key, *dist.mixing.gig(shape)).T).T)


def _draw_noise(dist: RowDistribution, key: PRNGKeyArray, count: int) -> Float[Array, "count rows"]:
    mixing_key, key = jax.random.split(key)
    mean, variance = draw_moments(dist, mixing_key, count)
    return mean + jnp.sqrt(variance) * jax.random.normal(key, mean.shape, mean.dtype)


def draw_errors(errors: Errors, rho: Value, key: PRNGKeyArray, count: int) -> Array:
    """Measurement errors, of shape (count, targets)."""
    mixing_key, key = jax.random.split(key)
    mean, variance = draw_moments(errors.noise._distribution(errors.drive), mixing_key, count)
    white = jax.random.normal(key, mean.shape, mean.dtype)
    if errors.partner is not None:
        rho = jnp.where(errors.partner == jnp.arange(len(errors.partner)), 0, rho)[None]
        white = rho * take(white.T, errors.partner).T + jnp.sqrt(1 - rho**2) * white
    return mean + jnp.sqrt(variance) * white


@compiled
def draw_prior(
    parameters: LatentParameters, system: System, targets: Targets, key: PRNGKeyArray, count: int
) -> Float[Array, "count t"]:
    """NaN if the operators are singular to working precision."""
    unseen = jnp.zeros(system.observations, bool)
    equations = system.equations(parameters, unseen)
    error_key, *keys = jax.random.split(key, len(equations.dists))
    noise = [_draw_noise(*pair, count) for pair in zip(equations.dists, keys, strict=False)]
    (draws,) = driven(parameters, system, equations, jnp.concatenate(noise, axis=1), [targets])
    if targets.errors is not None:
        draws += draw_errors(targets.errors, parameters.rho, error_key, count)
    return draws


def driven(
    parameters: LatentParameters,
    system: System,
    equations: Equations,
    noise: Float[Array, "count latent"],
    targets: list[Targets],
) -> list[Float[Array, "count _"]]:
    """The linear predictor at each set of targets, given the noise of the fields' rows."""
    data = -jnp.pad(noise, ((0, 0), (0, system.observations))).T
    prior = GMRF(system, equations, equations.moments()[1], jnp.zeros(system.observations, bool))
    nodes = prior.refined_minimiser(data)[0]
    nodes = nodes if system.fixed_values is None else nodes + system.fixed_values[:, None]
    each = (own.trend(parameters)[None] + own.read(equations.filter, nodes).T for own in targets)
    return [jnp.where(prior.factor.valid, draws, jnp.nan) for draws in each]

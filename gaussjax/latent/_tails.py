"""The normal distributions of targets given each sweep's V, whose average gives tail quantiles."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from gaussjax._core.programs import compiled, compiled_lightly
from gaussjax.distributions._gig_sampler import sample_gig
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.queries import Errors, Query
from gaussjax.latent._assembly.structure import Structure
from gaussjax.latent._assembly.system import Mixed, System
from gaussjax.latent._gaussian.gmrf import GMRF
from gaussjax.latent._gaussian.kriging import PredictiveDistribution, krige
from gaussjax.latent._gibbs.draws import Stretch
from gaussjax.latent._noises.families import RowDistribution
from gaussjax.latent._predictive import with_new_levels

# A stratified draw is picked from so many plain ones, while all of those fit in so many numbers.
_PER_STRATUM, _MOST_NUMBERS = 64, 2**21
# The share of a row's precision that the data give, below which they say nothing of its V.
_UNINFORMED = 1e-10


def conditional_moments(
    stretches: list[Stretch],
    query: Query,
    structure: Structure,
    given: tuple[System, Array | None, np.ndarray, np.ndarray],
    key: PRNGKeyArray,
) -> Float[np.ndarray, "2 sweeps t"]:
    """Their means and variances. `given` holds the system, the covariates, y and its mask."""
    (system, covariates, y, observed), found = given, []
    targets = dataclasses.replace(query.targets, errors=None)
    for index, (_, group) in enumerate(itertools.groupby(stretches, lambda s: id(s.parameters))):
        own = list(group)
        parameters, keys = own[0].parameters, jax.random.split(jax.random.fold_in(key, index), 3)
        residuals, moments = y - parameters.trend(covariates, len(y)), []
        for mixed in _states(own, system, observed, keys[0]):
            kriging = krige(parameters, system, residuals, observed, mixed=mixed)
            dist = PredictiveDistribution(kriging, targets, query.pattern, structure.precision)
            moments.append((dist.mean(), np.maximum(dist.variance(), 0)))
        both = np.stack(moments, axis=1)
        both[0] = with_new_levels(both[0], query, parameters, keys[1])
        if (errors := query.targets.errors) is not None:
            both += _error_moments(errors.at(parameters), keys[2], len(moments))
        found.append(both)
    return np.concatenate(found, axis=1)


def _states(
    stretches: list[Stretch], system: System, observed: np.ndarray, key: PRNGKeyArray
) -> Iterator[Mixed]:
    """Each sweep's log u. What the data say nothing of, as in a forecast, is drawn afresh."""
    blocks = jax.tree.map(lambda *parts: np.concatenate(parts), *(s.mixed for s in stretches))
    dists, shares = _data_shares(stretches[0].parameters, system, observed)
    for k, (block, dist, share) in enumerate(zip(blocks, dists, shares, strict=True)):
        if block is not None and len(free := np.flatnonzero(np.asarray(share) < _UNINFORMED)):
            block[:, free] = _stratified(dist, free, jax.random.fold_in(key, k), len(block))
    for sweep in range(len(jax.tree.leaves(blocks)[0])):
        yield tuple(None if block is None else block[sweep] for block in blocks)


@compiled
def _data_shares(
    parameters: LatentParameters, system: System, observed: Array
) -> tuple[tuple[RowDistribution, ...], list[Array]]:
    """For each variable. A row that is not observed counts as informed, since it has no effect."""
    equations = system.equations(parameters, observed)
    conditional = GMRF(system, equations, equations.moments()[1], observed)
    shares = equations.by_block(jnp.abs(1 - conditional.row_variances()[0] * conditional.weights))
    return equations.dists, list(map(RowDistribution.by_variable, equations.dists, shares))


def _stratified(
    dist: RowDistribution, variables: np.ndarray, key: PRNGKeyArray, count: int
) -> Float[np.ndarray, "count v"]:
    """Draws of log u from its prior, one from each of `count` equally likely ranges."""
    depth = int(np.clip(_MOST_NUMBERS // (count * len(variables)), 1, _PER_STRATUM))
    shape = np.tile(np.asarray(dist.shape)[variables], (count * depth, 1))
    draws = np.sort(np.log(sample_gig(key, *dist.mixing.gig(shape))), axis=0)
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    places = depth * np.arange(count)[:, None] + random.integers(
        depth, size=(count, len(variables))
    )
    return random.permuted(np.take_along_axis(draws, places, axis=0), axis=0)


def _error_moments(errors: Errors, key: PRNGKeyArray, count: int) -> Float[np.ndarray, "2 count t"]:
    dist = _distribution(errors)
    u: Any = np.ones((count, 1))
    if dist.mixing is not None:
        u = dist.by_row(np.exp(_stratified(dist, np.arange(len(dist.shape)), key, count)).T).T
    return np.stack(dist.moments(u))


@compiled_lightly
def _distribution(errors: Errors) -> RowDistribution:
    return errors.noise._distribution(errors.drive)

"""Posterior draws of the nodes and the mixing variables, by Gibbs sampling."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gaussjax._core.eager import array_module, local, on_device
from gaussjax._core.programs import compiled, compiled_lightly
from gaussjax._core.progress import progress_bar
from gaussjax._model.prediction import SampledPrediction
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.queries import Errors, Targets
from gaussjax.latent._assembly.system import Mixed, System
from gaussjax.latent._gaussian.gmrf import check_noise_for_sampler
from gaussjax.latent._gaussian.simulation import draw_errors
from gaussjax.latent._gibbs.sweep import sweep

_SWEEPS_PER_CALL = 10


class Stretch(NamedTuple):
    """A few sweeps at one set of parameters."""

    parameters: LatentParameters
    filter: Float[Array, " z"] | None
    # Rao-Blackwellised: the average of the means given V, and not of the draws.
    mean: Float[Array, " nodes"]
    nodes: Float[Array, "sweeps nodes"]
    # log u, for each block of rows that has it.
    mixed: tuple[Float[Array, "sweeps _"] | None, ...]


def run_sampler(
    settings: Sequence[LatentParameters],
    system: System,
    covariates: Array | None,
    y: Float[np.ndarray, " n"],
    observed: Bool[np.ndarray, " n"],
    key: PRNGKeyArray,
    num_draws: int,
    num_warmup: int,
    state: Mixed,
) -> list[Stretch]:
    """The draws are shared among the settings, and the chain runs a little after each change."""
    check_noise_for_sampler(settings[0], system, y, observed)
    calls = math.ceil(num_draws / (len(settings) * _SWEEPS_PER_CALL))
    schedule = [(settings[0], False)] * math.ceil(num_warmup / _SWEEPS_PER_CALL)
    for index, parameters in enumerate(settings):
        schedule += [(parameters, False)] * (index > 0) + [(parameters, True)] * calls
    kept: list[Stretch] = []
    with progress_bar("gibbs", len(schedule) * _SWEEPS_PER_CALL, None) as bar:
        for parameters, is_kept in schedule:
            state, key, stretch = _advance(
                parameters, system, (covariates, y, observed), state, key
            )
            kept += [stretch._replace(parameters=parameters)] * is_kept
            jax.block_until_ready(key)
            bar.update(_SWEEPS_PER_CALL)
    return kept


@compiled
def _advance(
    parameters: LatentParameters, system: System, data: tuple, state: Mixed, key: PRNGKeyArray
) -> tuple[Mixed, PRNGKeyArray, Stretch]:
    covariates, y, observed = data
    equations = system.equations(parameters, observed)
    residuals = y - parameters.trend(covariates, len(y))
    fixed_values = 0 if system.fixed_values is None else system.fixed_values[None]

    def step(state: Mixed, key: PRNGKeyArray) -> tuple[Mixed, tuple]:
        swept = sweep(system, equations, residuals, observed, state, key)
        return swept.mixed, (swept.nodes.T + fixed_values, swept.drawn)

    keys = jax.random.split(key, _SWEEPS_PER_CALL + 1)
    state, (nodes, mixed) = lax.scan(step, state, keys[1:])
    stretch = Stretch(parameters, equations.filter, nodes[:, 0].mean(axis=0), nodes[:, 1], mixed)
    return state, keys[0], stretch


def predict_from(
    stretches: list[Stretch], targets: Targets, key: PRNGKeyArray
) -> SampledPrediction:
    parts = [_read(stretch, targets, key, k) for k, stretch in enumerate(stretches)]
    means, draws = zip(*parts, strict=True)
    return SampledPrediction(on_device(np.concatenate(draws)), on_device(np.mean(means, axis=0)))


def _read(stretch: Stretch, targets: Targets, key: PRNGKeyArray, index: int) -> tuple[Any, Any]:
    parameters, (mean, nodes) = stretch.parameters, local((stretch.mean, stretch.nodes))
    nodes = array_module().concatenate([mean[None], nodes])
    values = targets.trend(parameters)[None] + targets.read(stretch.filter, nodes.T).T
    mean, draws = values[0], values[1:]
    if targets.errors is None:
        return mean, draws
    offset, noise = local(_errors(targets.errors, parameters, key, np.asarray(index), len(draws)))
    return mean + offset, draws + noise


@compiled_lightly
def _errors(
    errors: Errors, parameters: LatentParameters, key: PRNGKeyArray, index: Array, count: int
) -> tuple[Any, Array]:
    """Their mean, and draws."""
    errors, key = errors.at(parameters), jax.random.fold_in(key, index)
    return errors.moments()[0], draw_errors(errors, parameters.rho, key, count)

"""Posterior draws by NumPyro's No-U-Turn sampler."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree
from numpyro.infer import NUTS

from gaussjax._core.checks import as_count, check_key, check_level, warn
from gaussjax._core.devices import Devices, device_count, mesh_of, spread
from gaussjax._core.programs import compiled
from gaussjax._core.progress import progress_bar
from gaussjax._data.types import Data
from gaussjax._model.protocol import Model
from gaussjax.inference._coordinates import Priors, read_priors
from gaussjax.inference._fit import pose
from gaussjax.inference._mcmc.density import Target
from gaussjax.inference._recipe import Recipe
from gaussjax.inference._results.posterior import Posterior, summarise
from gaussjax.inference._stochastic.averaging import rough_fit

_STEPS_PER_CALL = 10


def hmc(
    model: Model,
    y: Data,
    *,
    key: PRNGKeyArray,
    priors: Priors | None = None,
    num_warmup: int = 500,
    num_samples: int = 500,
    num_chains: int = 2,
    target_accept_prob: float = 0.85,
    devices: Devices = None,
    progress: bool | None = None,
) -> Posterior:
    """Draw every parameter that is not fixed from its posterior, under the exact likelihood.

    Chains start around the mode, in coordinates that its curvature makes round. Divergences and
    poor mixing warn. Where a noise is not Gaussian, the chains also move its mixing variables, and
    the latent nodes are integrated out.

    Args:
        model: a `GaussianProcess` or a `latent.Model`.
        y: the data. NaN marks a missing value.
        key: a JAX random key.
        priors: NumPyro distributions by parameter name. The defaults are uniform for a bounded
            parameter, log-normal for a positive one, with a factor of e² around the size that the
            data suggest, and a wide normal for a real one. `Posterior.priors` lists them.
        num_warmup: adaptation steps of each chain.
        num_samples: draws that are kept from each chain.
        num_chains: how many chains to run. Each device runs one after another.
        target_accept_prob: raise it towards 1 against divergences.
        devices: `"all"`, a number or a list of devices, among which to divide the chains.
        progress: whether to show a progress bar. By default one appears after five seconds,
            in a terminal or a notebook.
    """
    num_warmup = as_count(num_warmup, "num_warmup", 0)
    num_samples = as_count(num_samples, "num_samples", 4)
    num_chains = as_count(num_chains, "num_chains")
    check_level(target_accept_prob, "target_accept_prob")
    check_key(key)
    problem, mesh, priors = pose(model, y), mesh_of(devices), read_priors(priors)
    settings = {"num_warmup": num_warmup, "num_samples": num_samples, "num_chains": num_chains}
    recipe = Recipe("hmc", settings | {"priors": priors, "target_accept_prob": target_accept_prob})
    if problem.latent is None:
        target, trouble = Target.around_mode(problem, priors)
    else:
        fit_key, key = jax.random.split(key)
        target, trouble = Target.around_fit(rough_fit(problem, priors, fit_key, 2, progress))
    sampler = (target, num_warmup, float(target_accept_prob), mesh)

    total, keys, chains = num_warmup + num_samples, jax.random.split(key, num_chains), []
    with progress_bar("hmc", num_chains * total, progress) as bar:
        for first in range(0, num_chains, at_once := device_count(mesh)):
            own = keys[np.minimum(first + np.arange(at_once), num_chains - 1)]
            state, pieces = _start(*sampler, own), []
            for done in range(0, total, _STEPS_PER_CALL):
                state, piece = _advance(*sampler, state)
                pieces.append(jax.device_get(piece))
                bar.update(min(_STEPS_PER_CALL, total - done) * min(at_once, num_chains - first))
            whole = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *pieces)
            chains.append(jax.tree.map(lambda leaf: leaf[:, num_warmup:total], whole))
    values, diverging = jax.tree.map(lambda *parts: np.concatenate(parts)[:num_chains], *chains)

    names = target.coordinates.names
    result = summarise(
        model, y, problem, {n: values[n] for n in names}, diverging, target.priors, recipe, trouble
    )
    for message in result.warnings:
        warn(message)
    return result


def _on_each_device(function: Callable) -> Callable:
    """For a leading axis that has one chain for each device."""

    @compiled
    def run(
        target: Target, num_warmup: int, accept: float, mesh: Mesh | None, items: PyTree
    ) -> Any:
        def own(items: PyTree) -> Any:
            result = function(target, num_warmup, accept, jax.tree.map(lambda leaf: leaf[0], items))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)

        return spread(mesh, own, items)

    return run


def _sampler(
    target: Target, num_warmup: int, accept: float, key: PRNGKeyArray, position: Array
) -> tuple[NUTS, Any]:
    is_dense = len(position) == len(target.centre)
    sampler = NUTS(
        potential_fn=target.potential, step_size=0.5, dense_mass=is_dense, target_accept_prob=accept
    )
    return sampler, sampler.init(key, num_warmup, position, (), {})


def _first_state(target: Target, num_warmup: int, accept: float, key: PRNGKeyArray) -> Any:
    """The state at a random point near the mode, pulled in until its density is finite."""
    position_key, key = jax.random.split(key)
    size = len(target.centre) + sum(leaf.size for leaf in jax.tree.leaves(target.blank_state()))
    offset = jax.random.uniform(position_key, (size,), minval=-2.0, maxval=2.0)

    def attempt(tries: Array) -> tuple[Array, Any]:
        position = jnp.where(tries < 20, 0.5**tries, 0) * offset
        return tries + 1, _sampler(target, num_warmup, accept, key, position)[1]

    def failed(carry: tuple[Array, Any]) -> Array:
        return (carry[0] == 0) | ((carry[0] <= 20) & ~jnp.isfinite(carry[1].potential_energy))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.zeros((), int)))
    return lax.while_loop(failed, lambda carry: attempt(carry[0]), blank)[1]


def _steps(target: Target, num_warmup: int, accept: float, state: PyTree) -> tuple[Any, Any]:
    # A NumPyro kernel learns its warm-up schedule in `init`. The state that it returns is dropped.
    sampler, _ = _sampler(target, num_warmup, accept, state.rng_key, state.z)

    def step(state: PyTree, _: None) -> tuple[Any, Any]:
        state = sampler.sample(state, (), {})
        return state, (target.coordinates.to_values(target.vector(state.z)), state.diverging)

    return lax.scan(step, state, length=_STEPS_PER_CALL)


_start, _advance = _on_each_device(_first_state), _on_each_device(_steps)

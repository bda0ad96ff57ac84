"""The first state of the Gibbs sampler, from a user's values of W and V."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gaussjax._core.checks import as_finite
from gaussjax._core.programs import compiled_lightly
from gaussjax._data.rows import refuse
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.structure import Structure
from gaussjax.latent._assembly.system import Mixed, System
from gaussjax.latent._gibbs.sweep import at_rest, given_noise


def first_state(
    parameters: LatentParameters,
    structure: Structure,
    system: System,
    residuals: Float[np.ndarray, " n"],
    observed: Bool[np.ndarray, " n"],
    nodes: Any,
    mixing: Any,
    key: PRNGKeyArray,
) -> Mixed:
    """V as given, or else drawn given any W, or else at its mass."""
    state = list(_at_rest(parameters, system, observed))
    pairs = zip(parameters.noises.items(), structure.drives, strict=True)
    drives = {name: drive for (name, noise), drive in pairs if not noise._is_gaussian}
    blocks = dict(zip(drives, (k for k, own in enumerate(state) if own is not None), strict=True))
    sizes = {
        field.name: size for field, size in zip(structure.fields, structure.sizes, strict=True)
    }
    if given := _read(nodes, sizes, "initial_nodes"):
        whole = np.concatenate([given.get(name, np.zeros(size)) for name, size in sizes.items()])
        drawn = _given_nodes(parameters, system, residuals, observed, whole, key)
        for name, k in blocks.items():
            is_known = len(given) == len(sizes) or name.partition(".")[0] in given
            state[k] = drawn[k] if is_known else state[k]
    lengths = {name: len(drive.mass) for name, drive in drives.items()}
    for name, values in _read(mixing, lengths, "initial_mixing").items():
        refuse(values <= 0, f"initial_mixing of {name!r} must be positive.")
        log_u, leader = np.log(values / drives[name].mass), drives[name].leader
        state[blocks[name]] = jnp.asarray(log_u if leader is None else log_u[leader], float)
    return tuple(state)


def _read(given: Any, sizes: dict[str, int], what: str) -> dict[str, np.ndarray]:
    if not isinstance(given, Mapping | None) or (given or {}).keys() - sizes.keys():
        raise ValueError(f"{what} must be a dict with some of the keys {', '.join(sizes)}.")
    found = {k: np.asarray(as_finite(v, f"{what} of {k!r}")) for k, v in (given or {}).items()}
    for name, values in found.items():
        if values.shape not in ((), (sizes[name],)):
            raise ValueError(
                f"{what} of {name!r} must have shape ({sizes[name]},), but has {values.shape}."
            )
    return {name: np.broadcast_to(values, sizes[name]) for name, values in found.items()}


@compiled_lightly
def _at_rest(parameters: LatentParameters, system: System, observed: Array) -> Mixed:
    return at_rest(system.equations(parameters, observed))


@compiled_lightly
def _given_nodes(
    parameters: LatentParameters,
    system: System,
    residuals: Array,
    observed: Array,
    nodes: Array,
    key: PRNGKeyArray,
) -> Mixed:
    equations = system.equations(parameters, observed)
    nodes = nodes if system.is_fixed is None else nodes * ~system.is_fixed
    data = system.data(equations, jnp.where(observed, residuals, 0)[:, None])
    noise = (system.multiply(equations.values, nodes[:, None]) + data)[:, 0]
    keys = list(jax.random.split(key, len(equations.dists)))
    return given_noise(equations, at_rest(equations), noise, system.counted(observed) > 0, keys)

"""A latent model's linear predictor as a function of standard-normal sites and mixing variables."""

import jax.numpy as jnp
from jaxtyping import Array

from gaussjax._core.programs import compiled
from gaussjax._model.protocol import NonCentred, Request, white_noise
from gaussjax.distributions import GIG
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.queries import Query, QueryReader, Targets
from gaussjax.latent._assembly.system import System
from gaussjax.latent._gaussian.simulation import driven


def non_centred(reader: QueryReader, request: Request | None) -> NonCentred:
    parameters, system = reader.parameters, reader.structure.system
    queries = [reader(own) for own in (Request(), request) if own is not None]
    sites = {"white": white_noise(len(system.counts))}
    for (name, noise), drive in zip(parameters.noises.items(), system.drives[:-1], strict=False):
        if not noise._is_gaussian:
            rows = noise._distribution(drive)
            gig = GIG(*jnp.broadcast_arrays(*rows.mixing.gig(rows.shape)))
            sites[f"mixing_{name}"] = gig.to_event(1)
    for k, new in enumerate(queries[-1].new_levels):
        if not new.parameters.is_gaussian:
            raise ValueError("x_new has new levels of a random effect that is not Gaussian.")
        sites[f"new_white_{k}"] = white_noise(len(new.structure.system.counts))

    def with_new_levels(query: Query, known: Array, values: dict[str, Array]) -> Array:
        for k, new in enumerate(query.new_levels):
            given = new.at(parameters), new.structure.system, [new.targets]
            known += _predictors(*given, values[f"new_white_{k}"], [])[0]
        return known

    def field(values: dict[str, Array]) -> tuple[Array, Array | None]:
        mixing = [values[name] for name in sites if name.startswith("mixing_")]
        targets = [query.targets for query in queries]
        own, *new = _predictors(parameters, system, targets, values["white"], mixing)
        return own, with_new_levels(queries[1], new[0], values) if new else None

    return NonCentred(sites, field)


@compiled
def _predictors(
    parameters: LatentParameters,
    system: System,
    targets: list[Targets],
    white: Array,
    mixing: list[Array],
) -> list[Array]:
    equations = system.equations(parameters, jnp.zeros(system.observations, bool))
    ratios = iter(mixing)
    each = [
        rows.moments(1.0 if rows.mixing is None else rows.by_row(next(ratios)))
        for rows in equations.dists[:-1]
    ]
    means, variances = map(jnp.concatenate, zip(*each, strict=True))
    draws = driven(
        parameters, system, equations, (means + jnp.sqrt(variances) * white)[None], targets
    )
    return [jnp.where(parameters._in_range(), own[0], jnp.nan) for own in draws]

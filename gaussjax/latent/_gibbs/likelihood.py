"""A latent model with its mixing variables as latent variables, for stochastic fits and for HMC."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gaussjax._model.likelihood import LatentVariableLikelihood
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.system import Equations, Mixed, System
from gaussjax.latent._gaussian.gmrf import log_density
from gaussjax.latent._gibbs.score import surrogates
from gaussjax.latent._gibbs.sweep import Sweep, at_rest, sweep


class WithMixing(LatentVariableLikelihood):
    parameters: LatentParameters
    count: Any
    system: System
    y: Float[Array, " n"]
    covariates: Float[Array, "n k"] | None
    observed: Bool[Array, " n"]

    def _residuals(self, parameters: LatentParameters) -> Array:
        return jnp.where(self.observed, self.y - parameters.trend(self.covariates, len(self.y)), 0)

    def first_state(self) -> Mixed:
        return at_rest(self.system.equations(self.parameters, self.observed))

    def step(
        self, parameters: LatentParameters, state: Mixed, key: PRNGKeyArray, nudge: Array
    ) -> tuple[Array, Array, Mixed]:
        system, residuals = self.system, self._residuals(parameters)
        equations, amounts = system.equations(parameters, self.observed), iter(nudge)
        state = tuple(
            None if log_u is None else log_u + next(amounts) * dist.mixing.flow(log_u)
            for dist, log_u in zip(equations.dists, state, strict=True)
        )
        swept = sweep(system, *lax.stop_gradient((equations, residuals)), self.observed, state, key)
        data = system.data(equations, residuals[:, None])[:, 0]
        both, variates = surrogates(system, equations, data, self.observed, state, swept)
        both += system.logdet(parameters, equations.filter) + _to_shares(equations, data, swept)
        return both, variates, swept.mixed

    def log_density(self, parameters: LatentParameters, standard: Mixed) -> Array:
        total, state = jnp.zeros(()), []
        dists = self.system.equations(parameters, self.observed).dists
        for dist, z in zip(dists, standard, strict=True):
            log_u: Any = None
            if dist.mixing is not None:
                log_u, log_slope = dist.mixing.from_standard(z, dist.shape)
                total += jnp.sum(dist.mixing.log_density(log_u, dist.shape) + log_slope)
            state.append(log_u)
        given = self._residuals(parameters), self.observed, tuple(state)
        return total + log_density(parameters, self.system.sharing("coefficients"), *given)[0]


def _to_shares(equations: Equations, data: Array, swept: Sweep) -> Array | float:
    """A term whose gradient leads coefficients that a walk spans too to their share of it.

    It is -c' S⁻¹ c / 2 for the mean c and the covariance S of the shares, through the data alone.
    The other parameters keep the score of the differences.
    """
    conditional, system = swept.conditional, swept.conditional.system
    if system.diffuse is None or not system.diffuse.shares.size:
        return 0.0
    shares = system.diffuse.on_nodes(system.diffuse.shares, equations.filter, system.size)
    solved = conditional.solve(shares.T)
    pull = solved @ jnp.linalg.solve(shares @ solved, shares @ swept.nodes[:, :1])
    by_row = conditional.weights * system.multiply(conditional.values, pull)[:, 0]
    return lax.stop_gradient(by_row) @ data

"""Posteriors in coordinates where they are roughly standard normal, and their default priors."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from numpyro import distributions
from numpyro.distributions import constraints

from gaussjax._likelihood import Augmented, Problem
from gaussjax.inference._coordinates import Coordinate, Coordinates, Priors, log_prior
from gaussjax.inference._objective import Objective
from gaussjax.inference._search import OPEN_SD, maximise, settled
from gaussjax.inference._stochastic import Outcome, opened


class Target(eqx.Module):
    """A position holds the whitened parameters, and then any hidden variables."""

    centre: Float[Any, " size"]
    root: Float[Any, "size size"]
    coordinates: Coordinates = eqx.field(static=True)
    priors: Priors
    # The exact objective, or the likelihood given hidden variables.
    density: Objective | Augmented

    @classmethod
    def around_mode(cls, problem: Problem, given: Priors) -> "Target":
        searched = Objective.of(problem, given)
        if not searched.coordinates.size:
            raise ValueError("Every parameter of the model is fixed, so there is nothing to draw.")
        centre, covariance = settled(problem, maximise(problem, searched, 50, lambda value: None))
        priors = with_defaults(
            given, searched.coordinates, centre, covariance, problem.likelihood.count
        )
        return cls(
            centre, _root(covariance), searched.coordinates, priors, Objective.of(problem, priors)
        )

    @classmethod
    def around_fit(cls, outcome: Outcome) -> "Target":
        chains, likelihood = outcome.run.chains, outcome.run.likelihood
        centre, covariance = opened(outcome.run)
        priors = with_defaults(
            chains.priors, chains.coordinates, centre, covariance, likelihood.count
        )
        return cls(centre, _root(covariance), chains.coordinates, priors, likelihood)

    def blank_state(self) -> Any:
        if isinstance(self.density, Objective):
            return ()
        return jax.tree.map(
            jnp.zeros_like, jax.eval_shape(type(self.density).first_state, self.density)
        )

    def vector(self, position: Array) -> Array:
        return self.centre + self.root @ position[: len(self.centre)]

    def potential(self, position: Array) -> Array:
        vector = self.vector(position)
        if isinstance(self.density, Objective):
            value = self.density(vector, vector)[0]
        else:
            values = self.coordinates.to_values(vector)
            standard = ravel_pytree(self.blank_state())[1](position[len(vector) :])
            value = -self.density.log_density(
                self.density.parameters._with_values(values), standard
            )
            value = jnp.where(jnp.isfinite(value), value - log_prior(self.priors, values), jnp.inf)
        return value - self.coordinates.log_jacobian(vector)


def _root(covariance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.diagonal(covariance))
    return sd[:, None] * np.linalg.cholesky(covariance / np.outer(sd, sd) + 1e-6 * np.eye(len(sd)))


def with_defaults(
    given: Priors, coordinates: Coordinates, centre: np.ndarray, covariance: np.ndarray, count: int
) -> Priors:
    values, spread = coordinates.to_values(centre), np.sqrt(count * np.diagonal(covariance))
    return {
        part.name: given[part.name]
        if part.name in given
        else _default_prior(
            part, np.asarray(values[part.name]), spread[coordinates.index([part.name])]
        )
        for part in coordinates.parts
    }


def _default_prior(
    part: Coordinate, value: np.ndarray, spread: np.ndarray
) -> distributions.Distribution:
    """`spread` is what one observation would leave of the parameter's uncertainty."""
    low, high = part.range.bounds
    if part.range.constraint is constraints.corr_matrix:
        return distributions.LKJ(part.shape[0])
    if not part.range.is_elementwise:
        return distributions.ImproperUniform(part.range.constraint, (), part.shape)
    if math.isfinite(low) and math.isfinite(high):
        return distributions.Uniform(low, high)
    if math.isinf(low) and math.isinf(high):
        return distributions.Normal(value, 10 * spread.reshape(part.shape))
    bound, sign = (low, 1.0) if math.isfinite(low) else (high, -1.0)
    prior = distributions.LogNormal(np.log(sign * (value - bound)), OPEN_SD)
    if bound == 0 and sign == 1:
        return prior
    shift = distributions.transforms.AffineTransform(bound, sign, domain=constraints.positive)
    return distributions.TransformedDistribution(prior, shift)

"""Posteriors in coordinates where they are roughly standard normal, and their default priors."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from numpyro import distributions
from numpyro.distributions import constraints

from gaussjax._core.module import Module
from gaussjax._model.likelihood import LatentVariableLikelihood
from gaussjax._model.problem import Problem
from gaussjax.inference._coordinates import Coordinate, Coordinates, Priors, through_values
from gaussjax.inference._exact.laplace import WEAK_SD, Laplace
from gaussjax.inference._exact.objective import Objective
from gaussjax.inference._exact.search import maximise
from gaussjax.inference._mcmc.tabulated import tabulate
from gaussjax.inference._stochastic.averaging import Outcome, laplace_of, rough_fit_trouble

_MOST_STEPS = 50
# In squared standard errors.
_NEAR_MODE = 1.0
# In standard errors. Far out a covariance may be too near singular for a table.
_REACHES = (16.0, 10.0)
_SMALL = 2**19


class Target(Module):
    """A position holds the whitened parameters, and then any latent variables."""

    centre: Float[Any, " size"]
    root: Float[Any, "size size"]
    coordinates: Coordinates = eqx.field(static=True)
    priors: Priors
    # The exact objective, or the likelihood given latent variables.
    density: Objective | LatentVariableLikelihood

    @classmethod
    def around_mode(cls, problem: Problem, given: Priors) -> tuple["Target", str | None]:
        """It, and what went wrong in the search for the mode."""
        searched = Objective.of(problem, given)
        if not searched.coordinates.size:
            raise ValueError("Every parameter of the model is fixed, so there is nothing to draw.")
        optimum, trouble = maximise(problem, searched, _MOST_STEPS, lambda value: None), None
        if not optimum.decrement < _NEAR_MODE:
            cause = problem.diagnose(searched.coordinates.to_values(optimum.vector))
            trouble = f"It found no maximum in {optimum.steps} steps. {cause or ''}".strip()
        centre, covariance = Laplace.at_mode(problem, optimum)
        priors = with_defaults(
            given, searched.coordinates, centre, covariance, problem.likelihood.count
        )
        density = Objective.of(_for_integration(problem), priors)
        return cls(centre, _root(covariance), searched.coordinates, priors, density), trouble

    @classmethod
    def around_fit(cls, outcome: Outcome) -> tuple["Target", str | None]:
        chains, likelihood = outcome.run.chains, outcome.run.likelihood
        centre, covariance = laplace_of(outcome.run)
        priors = with_defaults(
            chains.priors, chains.coordinates, centre, covariance, likelihood.count
        )
        target = cls(centre, _root(covariance), chains.coordinates, priors, likelihood)
        return target, rough_fit_trouble(outcome)

    def tabulated(self, problem: Problem) -> "Target | None":
        """One that is far quicker and the same near the mode, and infinite far from it."""
        if not isinstance(self.density, Objective):
            return None
        # Where each coordinate is furthest out, on an ellipsoid around the mode.
        moves = self.root @ self.root.T / np.linalg.norm(self.root, axis=1, keepdims=True)
        for reach in _REACHES:
            ends = self.centre + reach * np.concatenate([moves, -moves])
            if table := tabulate(
                _for_integration(problem), [self.coordinates.to_values(end) for end in ends]
            ):
                density = dataclasses.replace(self.density, likelihood=table)
                return dataclasses.replace(self, density=density)
        return None

    @property
    def is_small(self) -> bool:
        """Whether chains are better run side by side. A large one keeps the cores busy alone."""
        if isinstance(self.density, Objective):
            return self.density.likelihood.working_size <= _SMALL
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self.density)) <= _SMALL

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
            parameters = self.density.parameters._with_values(values)
            value = -self.density.log_density(parameters, standard)
            prior = self.coordinates.log_prior(self.priors, parameters)
            value = jnp.where(jnp.isfinite(value), value - prior, jnp.inf)
        return value - self.coordinates.log_jacobian(vector)


def _for_integration(problem: Problem) -> Problem:
    return dataclasses.replace(problem, likelihood=problem.likelihood.for_integration())


def _root(covariance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.diagonal(covariance))
    return sd[:, None] * np.linalg.cholesky(covariance / np.outer(sd, sd) + 1e-6 * np.eye(len(sd)))


def with_defaults(
    given: Priors, coordinates: Coordinates, centre: np.ndarray, covariance: np.ndarray, count: int
) -> Priors:
    values, spread = coordinates.to_values(centre), np.sqrt(count * np.diagonal(covariance))

    def default(part: Coordinate) -> distributions.Distribution:
        if part.name in through_values(given):
            return distributions.ImproperUniform(part.range.constraint, (), part.shape)
        own = spread[coordinates.index([part.name])]
        return default_prior(part, np.asarray(values[part.name]), own)

    return {
        p.name: given[p.name] if p.name in given else default(p) for p in coordinates.parts
    } | dict(given)


def default_prior(
    part: Coordinate, value: np.ndarray, spread: np.ndarray
) -> distributions.Distribution:
    """`spread` is what one observation would leave of the parameter's uncertainty."""
    if part.range.constraint is constraints.corr_matrix:
        return distributions.LKJ(part.shape[0])
    (low, high), constraint = part.range.bounds, part.range.constraint
    if not part.range.is_elementwise:
        return distributions.ImproperUniform(constraint, (), part.shape)
    has_low, has_high = np.isfinite(low).all(), np.isfinite(high).all()
    if has_low and has_high:
        return distributions.Uniform(low, high)
    if not (has_low or has_high):
        return distributions.Normal(value, 10 * part.by_entry(spread, 1.0))
    bound, sign = (low, 1.0) if has_low else (high, -1.0)
    prior = distributions.LogNormal(
        np.log(np.where(value == bound, 1, sign * (value - bound))), WEAK_SD
    )
    if not np.any(bound) and sign == 1:
        return prior
    shift = distributions.transforms.AffineTransform(bound, sign, domain=constraints.positive)
    return distributions.TransformedDistribution(prior, shift)

"""Posterior draws by NumPyro's No-U-Turn sampler."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro import distributions
from numpyro.distributions import constraints
from numpyro.infer import NUTS

from gaussjax._checks import as_count, check_level, warn
from gaussjax._likelihood import Model, Problem
from gaussjax._module import compiled
from gaussjax._progress import progress_bar
from gaussjax.inference._coordinates import Coordinate, Priors
from gaussjax.inference._fit import pose
from gaussjax.inference._objective import Objective
from gaussjax.inference._posterior import Posterior, summarise
from gaussjax.inference._search import maximise

_STEPS_PER_CALL = 10
_LOG_SD = 2.0


def hmc(
    model: Model,
    y: ArrayLike,
    *,
    key: PRNGKeyArray,
    priors: Priors | None = None,
    num_warmup: int = 500,
    num_samples: int = 500,
    num_chains: int = 2,
    target_accept_prob: float = 0.85,
    progress: bool | None = None,
) -> Posterior:
    """Draw every parameter that is not fixed from its posterior, under the exact likelihood.

    Chains start around the mode, in coordinates that its curvature makes round. Divergences and
    poor mixing warn.

    Args:
        model: such as a `GaussianProcess`.
        y: the data. NaN marks a missing value.
        key: a JAX random key.
        priors: NumPyro distributions by parameter name. The defaults are uniform for a bounded
            parameter, log-normal for a positive one, with a factor of e² around the size that the
            data suggest, and a wide normal for a real one. `Posterior.priors` lists them.
        num_warmup: adaptation steps of each chain.
        num_samples: draws that are kept from each chain.
        num_chains: how many chains to run, one after another.
        target_accept_prob: raise it towards 1 against divergences.
        progress: whether to show a progress bar. By default one appears after five seconds.
    """
    num_warmup, num_samples = (
        as_count(num_warmup, "num_warmup", 0),
        as_count(num_samples, "num_samples", 4),
    )
    num_chains = as_count(num_chains, "num_chains")
    check_level(target_accept_prob, "target_accept_prob")
    problem = pose(model, y)
    target = _Target.around_mode(problem, priors or {})
    sampler = (target, num_warmup, float(target_accept_prob))

    total = num_warmup + num_samples
    chains = []
    with progress_bar("hmc", num_chains * total, progress) as bar:
        for chain_key in jax.random.split(key, num_chains):
            state, pieces = _start(*sampler, chain_key), []
            for done in range(0, total, _STEPS_PER_CALL):
                state, piece = _advance(*sampler, state)
                pieces.append(jax.device_get(piece))
                bar.update(min(_STEPS_PER_CALL, total - done))
            chains.append(
                jax.tree.map(lambda *parts: np.concatenate(parts)[num_warmup:total], *pieces)
            )
    values, diverging = jax.tree.map(lambda *parts: np.stack(parts), *chains)

    names = target.objective.coordinates.names
    result = summarise(
        model, y, problem, {n: values[n] for n in names}, diverging, target.objective.priors
    )
    for message in result.warnings:
        warn(message)
    return result


class _Target(eqx.Module):
    """The posterior, in coordinates where it is roughly standard normal."""

    objective: Objective
    centre: Float[Any, " size"]
    root: Float[Array, "size size"]

    @classmethod
    def around_mode(cls, problem: Problem, given: Priors) -> "_Target":
        searched = Objective.of(problem, given)
        coordinates = searched.coordinates
        if not coordinates.size:
            raise ValueError("Every parameter of the model is fixed, so there is nothing to draw.")
        summit = maximise(problem, searched, 50, lambda value: None)
        covariance, loose = summit.covariance()
        # Where the data leave a parameter open, it starts from the size that they suggest.
        loose |= coordinates.is_unitless & (np.diagonal(covariance) > _LOG_SD**2)
        suggested = np.nan_to_num(
            coordinates.to_vector(problem.candidates[0].parameters), posinf=0, neginf=0
        )
        centre = np.where(loose, suggested, summit.vector)
        covariance = np.where(loose[:, None] | loose, np.eye(len(loose)), covariance)
        sd = np.sqrt(np.diagonal(covariance))

        values = coordinates.to_values(centre)
        spread = sd * math.sqrt(problem.likelihood.count)
        priors = {
            part.name: given[part.name]
            if part.name in given
            else _default_prior(
                part, np.asarray(values[part.name]), spread[coordinates.index([part.name])]
            )
            for part in coordinates.parts
        }
        root = sd[:, None] * np.linalg.cholesky(
            covariance / np.outer(sd, sd) + 1e-6 * np.eye(len(sd))
        )
        return cls(Objective.of(problem, priors), centre, root)

    def vector(self, position: Array) -> Array:
        return self.centre + self.root @ position

    def potential(self, position: Array) -> Array:
        vector = self.vector(position)
        return self.objective(vector, vector)[0] - self.objective.coordinates.log_jacobian(vector)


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
    prior = distributions.LogNormal(np.log(sign * (value - bound)), _LOG_SD)
    if bound == 0 and sign == 1:
        return prior
    shift = distributions.transforms.AffineTransform(bound, sign, domain=constraints.positive)
    return distributions.TransformedDistribution(prior, shift)


def _sampler(
    target: _Target, num_warmup: int, accept: float, key: PRNGKeyArray, position: Array
) -> tuple[NUTS, Any]:
    sampler = NUTS(
        potential_fn=target.potential, step_size=0.5, dense_mass=True, target_accept_prob=accept
    )
    return sampler, sampler.init(key, num_warmup, position, (), {})


@compiled
def _start(target: _Target, num_warmup: int, accept: float, key: PRNGKeyArray) -> Any:
    """The state at a random point near the mode, pulled in until its density is finite."""
    position_key, key = jax.random.split(key)
    offset = jax.random.uniform(position_key, target.centre.shape, minval=-2.0, maxval=2.0)

    def attempt(tries: Array) -> tuple[Array, Any]:
        position = jnp.where(tries < 20, 0.5**tries, 0) * offset
        return tries + 1, _sampler(target, num_warmup, accept, key, position)[1]

    def failed(carry: tuple[Array, Any]) -> Array:
        return (carry[0] == 0) | ((carry[0] <= 20) & ~jnp.isfinite(carry[1].potential_energy))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.zeros((), int)))
    return lax.while_loop(failed, lambda carry: attempt(carry[0]), blank)[1]


@compiled
def _advance(target: _Target, num_warmup: int, accept: float, state: Any) -> tuple[Any, Any]:
    # A NumPyro kernel learns its warm-up schedule in `init`. The state that it returns is dropped.
    sampler, _ = _sampler(target, num_warmup, accept, state.rng_key, state.z)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = sampler.sample(state, (), {})
        return state, (
            target.objective.coordinates.to_values(target.vector(state.z)),
            state.diverging,
        )

    return lax.scan(step, state, length=_STEPS_PER_CALL)

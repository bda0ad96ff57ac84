"""The Optax transformations that stochastic fits need, and that Optax lacks.

`gj.fit` hands an optimiser the gradient of the loss for one observation, in coordinates where 1 is
a sizeable step. Its extra arguments are `information`, the Hessian of that loss; `count`, the
number of observations; and `value`, which `optax.contrib.reduce_on_plateau` watches. In a Gaussian
fit that is the loss, and `grad` and `value_fn` serve a line search. In a stochastic fit it is the
squared length of the gradient in standard errors, and there is a `key`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from gaussjax._core.checks import as_count, as_numbers, is_number

__all__ = [
    "adaptive_gd",
    "batch_means",
    "natural_gradient",
    "polynomial_decay",
    "scale_by_information",
    "sgld",
]


def polynomial_decay(
    initial: float, power: float = 0.7, offset: float = 15.0, burn_in: int = 0
) -> optax.Schedule:
    """A learning rate of initial · (1 + t / offset)^-power, with t counted from the end of
    `burn_in`.

    Args:
        initial: the first rate.
        power: between 1/2 and 1 for an average that converges.
        offset: the number of steps over which the rate stays about the same.
        burn_in: the number of steps before it starts to fall.

    Returns:
        An Optax schedule.

    Example:
        optax.adam(gj.optim.polynomial_decay(0.05, offset=50))
    """
    are_numbers = all(map(is_number, (initial, power, offset, burn_in)))
    if not (are_numbers and initial > 0 and offset > 0 and power >= 0):
        raise ValueError("initial and offset must be positive, and power at least 0.")
    return lambda count: initial * (1 + jnp.maximum(count - burn_in, 0) / offset) ** -power


def scale_by_information() -> optax.GradientTransformationExtraArgs:
    """Multiplies the gradient by the inverse of the extra argument `information`.

    Returns:
        An Optax transformation, to put at the start of a chain.

    Example:
        optax.chain(gj.optim.scale_by_information(), optax.sgd(0.2))
    """

    def update(
        updates: optax.Params,
        state: PyTree,
        params: optax.Params | None = None,
        *,
        information: Array,
        **_: Any,
    ) -> tuple:
        flat, unravel = ravel_pytree(updates)
        return unravel(jnp.linalg.solve(information, flat)), state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)


def natural_gradient(
    learning_rate: optax.ScalarOrSchedule | None = None, max_step: float = 0.3
) -> optax.GradientTransformationExtraArgs:
    """The default optimiser: preconditioned steps, shortened to a length of at most `max_step`.

    A learning rate of 1 is a Newton step. The default is `polynomial_decay(0.5)`.

    Args:
        learning_rate: a number or a schedule.
        max_step: in units of the logarithms or logits of the parameters.

    Returns:
        An Optax optimiser.

    Example:
        gj.fit(gp, y, optimizer=gj.optim.natural_gradient()).trajectories["hurst"]
    """
    rate = polynomial_decay(0.5) if learning_rate is None else learning_rate
    newton_step = scale_by_information(), optax.scale_by_learning_rate(rate)
    return optax.chain(*newton_step, optax.clip_by_global_norm(max_step))


class _AdaptiveState(NamedTuple):
    rate: Array
    growth: Array
    params: Array
    gradient: Array
    steps: Array


def adaptive_gd(initial_rate: float = 0.01) -> optax.GradientTransformationExtraArgs:
    """Gradient descent whose rate follows the local curvature (Malitsky and Mishchenko 2020).

    It suits exact gradients. Noise looks like curvature to it, and so shrinks its rate.

    Args:
        initial_rate: the learning rate of the first step.

    Returns:
        An Optax optimiser.

    Example:
        gj.fit(gp, y, optimizer=gj.optim.adaptive_gd())
    """

    def init(params: optax.Params) -> _AdaptiveState:
        flat = ravel_pytree(params)[0]
        rate, growth = jnp.array([initial_rate, jnp.inf], flat.dtype)
        return _AdaptiveState(rate, growth, flat, 0 * flat, jnp.zeros((), jnp.int32))

    def update(
        updates: optax.Params, state: _AdaptiveState, params: optax.Params | None = None, **_: Any
    ) -> tuple:
        if params is None:
            raise ValueError(
                "adaptive_gd needs the parameters: call update(gradient, state, params)."
            )
        (gradient, unravel), flat = ravel_pytree(updates), ravel_pytree(params)[0]
        local = jnp.linalg.norm(flat - state.params) / (
            2 * jnp.linalg.norm(gradient - state.gradient)
        )
        rate = jnp.minimum(jnp.sqrt(1 + state.growth) * state.rate, local)
        rate = jnp.where((state.steps > 0) & jnp.isfinite(rate) & (rate > 0), rate, state.rate)
        growth = jnp.where(state.steps > 0, rate / state.rate, state.growth)
        return unravel(-rate * gradient), _AdaptiveState(
            rate, growth, flat, gradient, state.steps + 1
        )

    return optax.GradientTransformationExtraArgs(init, update)


def sgld(
    learning_rate: optax.ScalarOrSchedule,
    temperature: float = 1.0,
    *,
    preconditioned: bool = False,
    seed: int = 0,
) -> optax.GradientTransformationExtraArgs:
    """Langevin steps, which sample exp(-count · loss / temperature).

    `count` is an extra argument, and 1 by default. The noise comes from the extra argument `key`,
    or else from `seed`. If `preconditioned`, `information` is the metric.

    Args:
        learning_rate: a number or a schedule.
        temperature: multiplies the variance of the samples.
        preconditioned: whether to scale the steps and their noise by the information.
        seed: for the noise, where no key is passed.

    Returns:
        An Optax optimiser.

    Example:
        gj.optim.sgld(0.05, preconditioned=True)
    """
    if not (is_number(temperature) and temperature >= 0):
        raise ValueError(f"temperature must be at least 0, but is {temperature!r}.")

    def update(
        updates: optax.Params,
        state: optax.ScaleByScheduleState,
        params: optax.Params | None = None,
        *,
        key: PRNGKeyArray | None = None,
        count: Any = 1,
        **extra: Any,
    ) -> tuple:
        gradient, unravel = ravel_pytree(updates)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        key = jax.random.fold_in(jax.random.key(seed) if key is None else key, state.count)
        noise = jax.random.normal(key, gradient.shape, gradient.dtype)
        if preconditioned:
            inverse = jnp.linalg.inv(extra["information"])
            gradient, noise = inverse @ gradient, jnp.linalg.cholesky(inverse) @ noise
        step = jnp.sqrt(2 * rate * temperature / count) * noise - rate * gradient
        return unravel(step), optax.ScaleByScheduleState(state.count + 1)

    return optax.GradientTransformationExtraArgs(
        lambda params: optax.ScaleByScheduleState(jnp.zeros((), jnp.int32)), update
    )


def batch_means(
    iterates: Float[ArrayLike, "*chains steps p"],
    power: float = 0.501,
    *,
    num_batches: int | None = None,
    scale: float | None = None,
    burn_in: int = 0,
    drop_first: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The average of iterates, and the covariance of its Monte Carlo error, by growing batches.

    Batch k, from 0 to M, ends at step ((k + 1) N)^(1 / (1 - power)), as in Chen, Lee, Tong and
    Zhang (2020). Long runs are needed: 10,000 steps give nine batches at the default power.

    Args:
        iterates: shape (steps, p), or (chains, steps, p).
        power: the learning rate was in proportion to step^-power.
        num_batches: M, for each chain. By default steps^((1 - power) / 2).
        scale: N. By default such that the last batch ends at the last step.
        burn_in: so many steps are left out before the batches are formed.
        drop_first: whether batch 0 is left out too.

    Returns:
        The average, of shape (p,), and the covariance of its error, of shape (p, p).

    Example:
        average, covariance = gj.optim.batch_means(np.random.default_rng(0).normal(size=(900, 2)))
    """
    chains = np.asarray(as_numbers(iterates, "iterates"), float)
    if chains.ndim not in (2, 3) or not (is_number(power) and 0 < power < 1):
        raise ValueError(
            "iterates must have shape (steps, p) or (chains, steps, p), and power lie in (0, 1)."
        )
    chains = chains.reshape(-1, *chains.shape[-2:])[:, as_count(burn_in, "burn_in", 0) :]
    if not (scale is None or (is_number(scale) and scale > 0)):
        raise ValueError(f"scale must be positive, but is {scale!r}.")
    steps, exponent = chains.shape[1], 1 / (1 - power)
    count = (
        int(steps ** ((1 - power) / 2))
        if num_batches is None
        else as_count(num_batches, "num_batches")
    )
    marks = np.arange(int(drop_first), count + 2)
    ends = (
        steps * (marks / (count + 1)) ** exponent if scale is None else (marks * scale) ** exponent
    )
    ends = np.unique(np.minimum(ends, steps).astype(int))
    if (len(ends) - 1) * len(chains) < 2:
        raise ValueError(f"{steps} steps are too few for two batches.")
    chains = chains[:, : ends[-1]]
    sizes, average = np.diff(ends)[:, None], chains[:, ends[0] :].mean(axis=(0, 1))
    scaled = (np.add.reduceat(chains, ends[:-1], axis=1) / sizes - average) * np.sqrt(sizes)
    scaled = scaled.reshape(-1, chains.shape[2])
    return average, scaled.T @ scaled / ((len(scaled) - 1) * len(chains) * sizes.sum())

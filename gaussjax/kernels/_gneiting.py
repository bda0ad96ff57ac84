"""Gneiting's non-separable covariances of space and time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from gaussjax.kernels._arguments import abs_power, formula, length, sigma_parameter
from gaussjax.kernels._base import Kernel, Kind, Scales
from gaussjax.kernels._radial import POWER, check_power
from gaussjax.params import Value, parameter


@formula(
    lengthscale=constraints.positive,
    timescale=constraints.positive,
    interaction=constraints.unit_interval,
    space_power=POWER,
    time_power=POWER,
    decay=constraints.nonnegative,
)
def gneiting(
    distance: Array,
    lag: Array,
    lengthscale: Array,
    timescale: Array,
    interaction: Array,
    space_power: Any = 1.0,
    time_power: Any = 1.0,
    decay: Any = 1.0,
    dimension: Any = 2,
) -> Float[Array, "*shape"]:
    """The correlation of `Gneiting`, for `dimension` coordinates of space."""
    log_spread = jnp.log1p(abs_power(lag / timescale, time_power))
    in_space = abs_power(distance / lengthscale, space_power) * jnp.exp(
        -interaction * space_power / 2 * log_spread
    )
    return jnp.exp(-(decay + interaction * dimension / 2) * log_spread - in_space)


class Gneiting(Kernel):
    """A kernel of d coordinates of space, followed by time, in which the two interact.

        psi = 1 + |lag / timescale|^time_power
        r = distance / (lengthscale psi^(interaction / 2))
        k = sigma² psi^-(decay + interaction d / 2) exp(-r^space_power)

    `interaction` lies in [0, 1], and at 0 the kernel is separable. Both powers lie in (0, 2].
    `decay` is hard to tell from `timescale`, so it is fixed unless it is wrapped in `free`.
    """

    lengthscale: Value = parameter(constraints.positive)
    timescale: Value = parameter(constraints.positive)
    interaction: Value = parameter(constraints.unit_interval, 0.5)
    space_power: Value = parameter(POWER)
    time_power: Value = parameter(POWER)
    decay: Value = parameter(constraints.nonnegative, fixed=True)
    sigma: Value = sigma_parameter()

    def __check_init__(self) -> None:
        check_power(self.space_power, "space_power")
        check_power(self.time_power, "time_power")

    @property
    def _kind(self) -> Kind:
        return Kind.STATIONARY

    @property
    def _is_isotropic(self) -> bool:
        return False

    def _at_lag(self, lag: Array) -> Array:
        shape = (
            self.lengthscale,
            self.timescale,
            self.interaction,
            self.space_power,
            self.time_power,
            self.decay,
        )
        return self.sigma**2 * gneiting(
            length(lag[..., :-1]), lag[..., -1], *shape, lag.shape[-1] - 1
        )

    def _check_dimension(self, dimension: int) -> None:
        if dimension < 2:
            raise ValueError(
                "Gneiting needs coordinates of space and then time, but the points have only one."
            )

    def _guesses(self, scales: Scales) -> list[dict[str, Any]]:
        middle = {"interaction": 0.5, "space_power": 1.0, "time_power": 1.0, "decay": 1.0}
        lengths, times = scales.along(np.s_[:-1]).lengths(4), scales.along(np.s_[-1:]).lengths(3)
        return [
            {"lengthscale": length, "timescale": time, **middle}
            for length in lengths
            for time in times
        ]

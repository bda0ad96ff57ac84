"""Ornstein-Uhlenbeck processes: ordinary, and fractional of the first and the second kind."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints

from gaussjax._core.eager import array_module, local
from gaussjax.kernels._arguments import HURST, sigma_parameter
from gaussjax.kernels._base import Kernel, Kind, Scales, require_dimension
from gaussjax.kernels._fou_covariance import fou1, fou2, ou
from gaussjax.kernels._markov import Dynamics, matern_dynamics
from gaussjax.params import Guesses, Range, Value, parameter, read_value


class MeanReverting(Kernel):
    """dX = theta (mean - X) dt + sigma dY for some driving process Y.

    It is stationary, unless `initial` gives its value at time 0. Then it is the stationary
    solution S plus (initial - S(0)) exp(-theta t), for t >= 0.
    """

    theta: eqx.AbstractVar[Value]
    sigma: eqx.AbstractVar[Value]
    initial: Value = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.initial is not None:
            self.initial = read_value(self.initial, "initial", Range(constraints.real))

    @abc.abstractmethod
    def _unit_autocovariance(self, lag: Array) -> Array: ...

    def _stationary(self) -> "MeanReverting":
        return eqx.tree_at(lambda kernel: kernel.initial, self, None, is_leaf=lambda x: x is None)

    def _memory(self, time: ArrayLike) -> Any:
        """The share of the initial value that is left at this time."""
        return array_module().exp(-local(self.theta) * local(time))

    @property
    def _kind(self) -> Kind:
        return Kind.STATIONARY if self.initial is None else Kind.GENERAL

    def _at_lag(self, lag: Array) -> Array:
        return self.sigma**2 * self._unit_autocovariance(lag[..., 0])

    def _between(self, x1: Array, x2: Array) -> Array:
        if self.initial is None:
            return self._at_lag(x2 - x1)
        s, t = x1[..., 0], x2[..., 0]
        # One call, so that the formula is compiled once.
        lags = [t - s, s, t, jnp.zeros((), s.dtype)]
        values = self._at_lag(jnp.concatenate([lag.ravel() for lag in lags])[:, None])
        pieces = jnp.split(values, [lags[0].size, lags[0].size + s.size, len(values) - 1])
        across, at_s, at_t, variance = map(jnp.reshape, pieces, (lag.shape for lag in lags))
        from_s, from_t = self._memory(s), self._memory(t)
        covariance = across - from_t * at_s - from_s * (at_t - from_t * variance)
        return jnp.where((s < 0) | (t < 0), jnp.nan, jnp.where((s == 0) | (t == 0), 0, covariance))

    def _check_dimension(self, dimension: int) -> None:
        require_dimension(self, dimension, at_most=1)

    def _rate_guesses(self, scales: Scales, clock: float | np.ndarray = 1.0) -> Guesses:
        rates = [clock / length for length in scales.lengths(5)]
        return [{"theta": rate, "hurst": hurst} for rate in rates for hurst in (0.3, 0.5, 0.75)]

    def guess_parameters(self, scales: Scales) -> Guesses:
        return self._rate_guesses(scales)


class OU(MeanReverting):
    """The Ornstein-Uhlenbeck process dX = theta (mean - X) dt + sigma dW.

    It is `FOU1` and `FOU2` at hurst = 1/2. `initial=` starts it from a value at time 0.

    Args:
        theta: the rate of reversion, per unit of time.
        sigma: the scale of the driving motion. The variance is sigma² / (2 theta).
        initial: a value at time 0 to start from. By default the process is stationary.

    Example:
        kernels.OU(theta=0.5).autocovariance([0.0, 1.0])
    """

    theta: Value = parameter(constraints.positive)
    sigma: Value = sigma_parameter()

    def _unit_autocovariance(self, lag: Array) -> Array:
        return ou(lag, self.theta)

    @property
    def _state_size(self) -> int:
        return 1 if self._has_formula_of(OU) else 0

    def _dynamics(self, start: Array | None, gap: Array) -> Dynamics:
        dynamics = matern_dynamics(0, self.theta * gap)
        if self.initial is not None and start is not None:
            dynamics = dynamics._replace(
                covariance=matern_dynamics(0, self.theta * start).disturbance
            )
        return dynamics.scaled(self.sigma**2 / (2 * self.theta))


class FOU1(MeanReverting):
    """dX = theta (mean - X) dt + sigma dB, with B a fractional Brownian motion.

    It has long memory for hurst > 1/2 (Cheridito, Kawaguchi and Maejima 2003). `initial=` starts it
    from a value at time 0.

    Args:
        hurst: the Hurst index, between 0 and 1. Above 1/2 the memory is long.
        theta: the rate of reversion, per unit of time.
        sigma: the scale of the driving motion.
        initial: a value at time 0 to start from. By default the process is stationary.

    Example:
        kernels.FOU1(hurst=0.7, theta=2.0).autocovariance([0.0, 1.0])
    """

    hurst: Value = parameter(HURST, 0.5)
    theta: Value = parameter(constraints.positive)
    sigma: Value = sigma_parameter()

    def _unit_autocovariance(self, lag: Array) -> Array:
        return fou1(lag, self.hurst, self.theta)


class FOU2(MeanReverting):
    """The fractional Ornstein-Uhlenbeck process of the second kind: sigma² `fou2(lag / timescale)`.

    It is as rough as fractional Brownian motion, but has short memory (Kaarakka and Salminen 2011).
    Its definition has a clock of its own, so the unit of time matters: time is divided by
    `timescale`, which is fixed unless it is wrapped in `free`. `initial=` starts it from a value at
    time 0.

    Args:
        hurst: the roughness, between 0 and 1.
        theta: the rate of reversion, per `timescale`.
        sigma: the scale of the driving motion.
        timescale: the unit of its clock, in the units of x.
        initial: a value at time 0 to start from. By default the process is stationary.

    Example:
        kernels.FOU2(hurst=0.8, theta=3.0).autocovariance([0.0, 1.0, 2.0])
    """

    hurst: Value = parameter(HURST, 0.5)
    theta: Value = parameter(constraints.positive)
    sigma: Value = sigma_parameter()
    timescale: Value = parameter(constraints.positive, fixed=True)

    def _unit_autocovariance(self, lag: Array) -> Array:
        return fou2(lag / self.timescale, self.hurst, self.theta)

    def _memory(self, time: ArrayLike) -> Any:
        return super()._memory(local(time) / local(self.timescale))

    def guess_parameters(self, scales: Scales) -> Guesses:
        clocks = [float(self.timescale)] if "timescale" in self._fixed else scales.lengths(4)[:3]
        return [own | {"timescale": c} for c in clocks for own in self._rate_guesses(scales, c)]

"""Fractional Brownian motion, and its increments."""

from dataclasses import KW_ONLY

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from gaussjax._core.checks import as_numbers, is_concrete
from gaussjax._core.module import AnyArray
from gaussjax.kernels._arguments import HURST, Numbers, abs_power, formula, length, sigma_parameter
from gaussjax.kernels._base import (
    Kernel,
    Scales,
    Stationary,
    StationaryIncrements,
    require_dimension,
)
from gaussjax.kernels._markov import Dynamics, brownian_dynamics
from gaussjax.params import Guesses, Value, parameter
from gaussjax.special._series import horner

HURST_GUESSES = (0.2, 0.5, 0.8)

SERIES_FROM = 8
_SERIES_TERMS = 9


@formula(hurst=HURST)
def fbm(s: Array, t: Array, hurst: Array) -> Float[Array, "*shape"]:
    """Cov(B(s), B(t)) = (|s|^2H + |t|^2H - |t - s|^2H) / 2 of fractional Brownian motion.

    Args:
        s, t: times, which broadcast together.
        hurst: the Hurst index, between 0 and 1. Above 1/2 the memory is long.

    Returns:
        The covariance of each pair.

    Example:
        kernels.fbm(1.0, [1.0, 2.0], 0.7)
    """
    return 0.5 * (abs_power(s, 2 * hurst) + abs_power(t, 2 * hurst) - abs_power(t - s, 2 * hurst))


@formula(hurst=HURST)
def fgn(lag: Array, hurst: Array) -> Float[Array, "*shape"]:
    """The autocorrelation (|k + 1|^2H - 2 |k|^2H + |k - 1|^2H) / 2 of fractional Gaussian noise.

    It keeps its relative accuracy at long lags and near H = 1/2, where that formula cancels.

    Args:
        lag: numbers of steps, of any shape.
        hurst: the Hurst index, between 0 and 1. Above 1/2 the memory is long.

    Returns:
        The correlation at each lag.

    Example:
        kernels.fgn([0, 1, 1000], 0.8)
    """
    return unchecked_fgn(lag, hurst)


def unchecked_fgn(lag: Array, hurst: Array) -> Array:
    k, excess = jnp.abs(lag), 2 * hurst - 1
    is_far = k >= SERIES_FROM
    far = hurst * excess * second_difference_series(jnp.where(is_far, k, SERIES_FROM), hurst)

    # A second difference drops a constant or a line, and the nearer of the two cancels less.
    is_flat = (hurst < 0.25) & (k >= 2)

    def rest(y: Array) -> Array:
        growth = jnp.where(is_flat, 2 * hurst, excess) * jnp.log(jnp.where(y > 0, y, 1))
        return jnp.where(is_flat, 1, y) * jnp.expm1(growth)

    bend = rest(k + 1) - 2 * rest(k) + rest(jnp.abs(k - 1))
    return jnp.where(is_far, far, jnp.where(k < 1, 1 - k, 0) + 0.5 * bend)


def second_difference_series(k: Array, hurst: Array) -> Array:
    """The second difference of k^2H over 2H (2H - 1), for k >= 8. Every term is positive."""
    coefficients = [jnp.ones_like(hurst)]
    for j in range(1, _SERIES_TERMS):
        ratio = (2 * j - 2 * hurst) * (2 * j + 1 - 2 * hurst) / ((2 * j + 1) * (2 * j + 2))
        coefficients.append(coefficients[-1] * ratio)
    return jnp.exp((2 * hurst - 2) * jnp.log(k)) * horner(coefficients, 1 / k**2)


class FBM(StationaryIncrements):
    """Fractional Brownian motion, with X(0) = 0 and Var X(t) = sigma² |t|^(2 hurst).

    Its increments are stationary (Mandelbrot and Van Ness 1968). In more dimensions it is Lévy's
    fractional Brownian field. With `hurst=fixed(0.5)` it is Brownian motion.

    Args:
        hurst: between 0 and 1. Above 1/2 the path persists, and below it turns back.
        sigma: the standard deviation of its change over one unit of time.
        scale: that unit, by which t is divided. It is confounded with `sigma`, so a fit fixes it.

    Example:
        kernels.FBM(hurst=0.7).msd([1.0, 2.0])
    """

    hurst: Value = parameter(HURST, 0.5)
    sigma: Value = sigma_parameter()
    _: KW_ONLY
    scale: Value = parameter(constraints.positive, None, fixed=True)
    _is_brownian: bool = eqx.field(static=True, init=False, repr=False, default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        is_known = "hurst" in self._fixed and is_concrete(self.hurst)
        self._is_brownian = is_known and float(self.hurst) == 0.5

    def _rebuilt(self) -> "FBM":
        return FBM(**self._arguments()) if type(self) is FBM else self

    @property
    def _state_size(self) -> int:
        is_changed = is_concrete(self.hurst) and float(self.hurst) != 0.5
        return int(self._is_brownian and not is_changed and self._has_formula_of(FBM))

    @property
    def _unit_variance(self) -> Array:
        return self.sigma**2 / (1 if self.scale is None else self.scale ** (2 * self.hurst))

    def _dynamics(self, start: Array | None, gap: Array) -> Dynamics:
        variance = jnp.where(self.hurst == 0.5, self._unit_variance, jnp.nan)
        return brownian_dynamics(start, gap).scaled(variance)

    def msd(self, lag: Numbers) -> Float[Array, "*shape"]:
        return self._unit_variance * abs_power(jnp.asarray(as_numbers(lag, "lag")), 2 * self.hurst)

    def _increment_covariance(self, count: Array, step: Array) -> Array:
        return self.msd(length(step)) * fgn(count, self.hurst)

    def _change(self, lag: Array, shift: Array) -> Array:
        square = jnp.sum(lag**2, axis=-1)
        is_far = square > 4 * jnp.sum(shift**2, axis=-1)
        growth = jnp.sum(shift * (2 * lag + shift), axis=-1) / jnp.where(is_far, square, 1)
        start = self._at_lag(lag)
        far = start * jnp.expm1(self.hurst * jnp.log1p(jnp.where(is_far, growth, 0)))
        return jnp.where(is_far, far, self._at_lag(lag + shift) - start)

    def guess_parameters(self, scales: Scales) -> Guesses:
        return [{"hurst": hurst} for hurst in HURST_GUESSES]

    def _advice(self) -> str | None:
        if float(self.hurst) >= 0.01:
            return None
        return (
            f"hurst is {float(self.hurst):.2g}, at the bottom of its range: the data look like "
            "stationary noise rather than a path. If they are increments, fit kernels.FGN."
        )


class DiscreteTime(Stationary):
    """A model whose lag counts the steps of the grid, whatever their length."""

    def _stepped_axes(self, dimension: int) -> set[int]:
        return {0}

    def _on_grid(self, step: AnyArray) -> Kernel:
        return _InSteps(self, step)

    def _check_dimension(self, dimension: int) -> None:
        require_dimension(self, dimension, at_most=1)


class _InSteps(Stationary):
    kernel: Kernel
    step: Float[AnyArray, " 1"]

    def autocovariance(self, lag: Numbers) -> Array:
        return self.kernel.autocovariance(jnp.round(jnp.asarray(lag) / self.step[0]))


LOOKS_NON_STATIONARY = (
    "at the top of its range: the data look like a path rather than its increments. "
    "Fit kernels.FBM, or take differences first."
)


class FGN(DiscreteTime):
    """Fractional Gaussian noise, the increments of `FBM`, with standard deviation `sigma`.

    Its lag counts grid steps.

    Args:
        hurst: the Hurst index, between 0 and 1. Above 1/2 the memory is long.
        sigma: the standard deviation of the process, in the units of the data.

    Example:
        kernels.FGN(hurst=0.8).autocovariance([0, 1, 10, 100])
    """

    hurst: Value = parameter(HURST, 0.5)
    sigma: Value = sigma_parameter()

    def autocovariance(self, lag: Numbers) -> Float[Array, "*shape"]:
        return self.sigma**2 * fgn(lag, self.hurst)

    def guess_parameters(self, scales: Scales) -> Guesses:
        return [{"hurst": hurst} for hurst in HURST_GUESSES]

    def _advice(self) -> str | None:
        hurst = float(self.hurst)
        return f"hurst is {hurst:.4f}, {LOOKS_NON_STATIONARY}" if hurst > 0.99 else None

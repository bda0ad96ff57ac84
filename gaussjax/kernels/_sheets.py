"""Sheets: fields that vanish on the coordinate axes, and are a product over the axes."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._core.checks import as_numbers
from gaussjax.kernels._arguments import HURST, Numbers, formula, sigma_parameter
from gaussjax.kernels._base import Kernel, Scales, require_one_per_axis
from gaussjax.kernels._fractional import FBM, HURST_GUESSES, fbm
from gaussjax.kernels._markov import Dynamics, brownian_dynamics
from gaussjax.params import Guesses, Value, parameter


def brownian_sheet(s: Numbers, t: Numbers) -> Float[Array, "*shape"]:
    """The product of min(s, t) over the coordinates, which lie along the last axis.

    Args:
        s, t: points of shape (..., d).

    Returns:
        The covariance of each pair.

    Example:
        kernels.brownian_sheet([1.0, 2.0], [3.0, 1.0])
    """
    return jnp.prod(_brownian(*_as_coordinates(s, t)), axis=-1)


def fractional_brownian_sheet(s: Numbers, t: Numbers, hurst: Numbers) -> Float[Array, "*shape"]:
    """The product of `fbm(s, t, hurst)` over the coordinates.

    `hurst` may hold one index for each.

    Args:
        s, t: points of shape (..., d).
        hurst: the Hurst index, between 0 and 1. Above 1/2 the memory is long.

    Returns:
        The covariance of each pair.

    Example:
        kernels.fractional_brownian_sheet([1.0, 2.0], [3.0, 1.0], [0.3, 0.8])
    """
    return jnp.prod(fbm(*_as_coordinates(s, t), hurst), axis=-1)


def integrated_brownian_sheet(s: Numbers, t: Numbers) -> Float[Array, "*shape"]:
    """The product of a² b / 2 - a³ / 6 over the coordinates, with a, b = min, max of s and t.

    Args:
        s, t: points of shape (..., d).

    Returns:
        The covariance of each pair.

    Example:
        kernels.integrated_brownian_sheet([1.0, 2.0], [3.0, 1.0])
    """
    return jnp.prod(_integrated(*_as_coordinates(s, t)), axis=-1)


def _as_coordinates(s: Numbers, t: Numbers) -> tuple[Any, Any]:
    first, second = as_numbers(s, "s"), as_numbers(t, "t")
    return first.reshape(first.shape or 1), second.reshape(second.shape or 1)


@formula()
def _brownian(s: Array, t: Array) -> Array:
    return jnp.where(s * t >= 0, jnp.minimum(jnp.abs(s), jnp.abs(t)), 0)


@formula()
def _integrated(s: Array, t: Array) -> Array:
    # Which is smaller is decided once, so that the second derivatives are right where they tie.
    is_smaller = jnp.abs(s) <= jnp.abs(t)
    a, b = jnp.abs(jnp.where(is_smaller, s, t)), jnp.abs(jnp.where(is_smaller, t, s))
    return jnp.where(s * t >= 0, a**2 * (b / 2 - a / 6), 0)


class _Sheet(Kernel):
    sigma: eqx.AbstractVar[Value]

    @abc.abstractmethod
    def _along(self, axis: int, sigma: Array) -> Kernel: ...

    def separable_factors(self, dimension: int) -> list[tuple[int, Kernel]]:
        return [(1, self._along(axis, self.sigma ** (axis == 0))) for axis in range(dimension)]


class BrownianSheet(_Sheet):
    """sigma² `brownian_sheet(s, t)`, in any dimension.

    Args:
        sigma: the standard deviation where every coordinate is 1.

    Example:
        kernels.BrownianSheet().matrix(sites[:3])
    """

    sigma: Value = sigma_parameter()

    def evaluate(self, x1: Numbers, x2: Numbers) -> Float[Array, ""]:
        return self.sigma**2 * brownian_sheet(x1, x2)

    @property
    def _state_size(self) -> int:
        return 1 if self._has_formula_of(BrownianSheet) else 0

    def _dynamics(self, start: Array | None, gap: Array) -> Dynamics:
        return brownian_dynamics(start, gap).scaled(self.sigma**2)

    def _along(self, axis: int, sigma: Array) -> Kernel:
        return FBM(0.5, sigma)


class FractionalBrownianSheet(_Sheet):
    """sigma² `fractional_brownian_sheet(s, t, hurst)`, with one Hurst index or one per axis.

    Args:
        hurst: between 0 and 1. One number, or one for each axis.
        sigma: the standard deviation where every coordinate is 1.

    Example:
        kernels.FractionalBrownianSheet([0.3, 0.8]).matrix(sites[:3])
    """

    hurst: Value = parameter(HURST, 0.5, ndim=(0, 1))
    sigma: Value = sigma_parameter()

    def evaluate(self, x1: Numbers, x2: Numbers) -> Float[Array, ""]:
        return self.sigma**2 * fractional_brownian_sheet(x1, x2, self.hurst)

    def _along(self, axis: int, sigma: Array) -> Kernel:
        return FBM(self.hurst[axis] if self.hurst.ndim else self.hurst, sigma)

    def _check_dimension(self, dimension: int) -> None:
        require_one_per_axis(self.hurst, "hurst", dimension)

    def guess_parameters(self, scales: Scales) -> Guesses:
        return [{"hurst": np.full(self.hurst.shape, hurst)} for hurst in HURST_GUESSES]


class IntegratedBrownianSheet(_Sheet):
    """sigma² `integrated_brownian_sheet(s, t)`: the Brownian sheet, integrated along every axis.

    Args:
        sigma: the scale of the sheet before it is integrated.

    Example:
        kernels.IntegratedBrownianSheet().matrix(sites[:3])
    """

    sigma: Value = sigma_parameter()

    def evaluate(self, x1: Numbers, x2: Numbers) -> Float[Array, ""]:
        return self.sigma**2 * integrated_brownian_sheet(x1, x2)

    def _along(self, axis: int, sigma: Array) -> Kernel:
        return IntegratedBrownianSheet(sigma)

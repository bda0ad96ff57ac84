"""The Matérn kernel, for any smoothness."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from gaussjax._core.checks import is_concrete
from gaussjax.kernels._arguments import formula, length, sigma_parameter, squared_length
from gaussjax.kernels._base import Scales
from gaussjax.kernels._markov import Dynamics, matern_dynamics
from gaussjax.kernels._radial import Radial, lengthscale_parameter
from gaussjax.linalg._indexing import take
from gaussjax.params import Guesses, Value, parameter
from gaussjax.special._bessel import LARGE_ORDER, log_normalised_for_large_order, log_power_bessel_k
from gaussjax.special._series import chebyshev_coefficients, chebyshev_nodes, horner

# By twice nu
_POLYNOMIALS = {
    2 * p + 1: [2**k * math.comb(p, k) / math.perm(2 * p, k) for k in range(p + 1)]
    for p in range(6)
}
_TABULATED_FROM = 2**14
_LOWEST, _WIDTH, _PANELS, _TERMS = -25.0, 1 / 12, 384, 8


@formula(nu=constraints.positive, lengthscale=constraints.positive)
def matern(distance: Array, nu: Array, lengthscale: Array) -> Float[Array, "*shape"]:
    """2^(1 - nu) z^nu K_nu(z) / Gamma(nu), where z = sqrt(2 nu) |distance| / lengthscale."""
    scaled = (distance / lengthscale)[..., None]
    return _continued_to_zero(_by_bessel, scaled, nu)


def _by_bessel(z: Array, nu: Array) -> Array:
    return jnp.exp(_log_by_bessel(z, nu))


def _log_by_bessel(z: Array, nu: Array) -> Array:
    def directly(z: Array) -> Array:
        order = jnp.where(is_large, 1, nu)
        return log_power_bessel_k(order, z, 0) - gammaln(order) - (order - 1) * math.log(2)

    def by_debye(z: Array) -> Array:
        return log_normalised_for_large_order(jnp.where(is_large, nu, LARGE_ORDER), z)

    # The direct terms grow as nu log nu, and cancel.
    is_large = nu > LARGE_ORDER
    if nu.ndim:
        return jnp.where(is_large, by_debye(z), directly(z))
    return lax.cond(is_large, by_debye, directly, z)


def _by_table(z: Array, nu: Array) -> Array:
    """From Chebyshev panels in log z, which are as accurate, and far cheaper for many distances."""
    if z.size < _TABULATED_FROM or nu.ndim:
        return _by_bessel(z, nu)
    unit, nodes = jnp.sqrt(1 + 2 * nu), (chebyshev_nodes(_TERMS) + 1) / 2
    logs = _LOWEST + (np.arange(_PANELS)[:, None] + nodes) * _WIDTH
    values = _log_by_bessel(unit * np.exp(logs).astype(z.dtype), nu)
    # Each panel's own level comes off first, so that it adds no rounding error to the slope.
    table = (chebyshev_coefficients(values - values[:, :1]).at[:, 0].add(values[:, 0])).T
    place = (jnp.log(z / unit) - _LOWEST) / _WIDTH
    inside = jnp.where(place < 0, 0, jnp.where(place > _PANELS, _PANELS, place))
    panel = jnp.minimum(inside.astype(jnp.int32), _PANELS - 1)
    x, last, before = 2 * (inside - panel) - 1, 0.0, 0.0
    for row in table[::-1]:
        last, before = take(row, panel) + 2 * x * last - before, last
    correlation = jnp.exp(last - x * before)
    # Below the table, 1 - correlation is a power of z.
    below = 1 - (1 - correlation) * jnp.exp(2 * nu * _WIDTH * jnp.where(place < 0, place, 0))
    return jnp.where(place < 0, below, correlation)


def _continued_to_zero(correlation: Any, scaled: Float[Array, "*batch d"], nu: Any) -> Array:
    """At distance 0 the slope is taken as 0, and the curvature is the true one if that exists."""
    distance = length(scaled)
    is_zero = distance == 0
    curvature = jnp.where(nu > 1, nu / jnp.where(nu > 1, nu - 1, 1), 0)
    away = correlation(jnp.sqrt(2 * nu) * jnp.where(is_zero, 1, distance), nu)
    return jnp.where(is_zero, 1 - 0.5 * curvature * squared_length(scaled), away)


class Matern(Radial):
    """sigma² `matern(distance, nu, lengthscale)`, whose samples have ceil(nu) - 1 derivatives.

    `nu` is estimated unless it is fixed. Fixed at 1/2, 3/2, ..., 11/2, it takes a closed form.
    """

    nu: Value = parameter(constraints.positive, 1.5)
    lengthscale: Value = lengthscale_parameter()
    sigma: Value = sigma_parameter()
    _closed_form: int | None = eqx.field(static=True, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        nu = float(self.nu) if "nu" in self._fixed and is_concrete(self.nu) else 0
        self._closed_form = round(2 * nu) if 2 * nu in _POLYNOMIALS else None

    def _rebuilt(self) -> "Matern":
        return Matern(**self._arguments())

    def radial_correlation(self, scaled: Array) -> Array:
        if self._closed_form is None:
            return _continued_to_zero(_by_table, scaled, self.nu)
        nu, polynomial = self._closed_form / 2, _POLYNOMIALS[self._closed_form]
        closed = _continued_to_zero(lambda z, _: horner(polynomial, z) * jnp.exp(-z), scaled, nu)
        # Overwriting the leaf `nu` behind `replace`'s back must not pass unnoticed.
        return jnp.where(self.nu == nu, closed, jnp.nan)

    @property
    def _state_size(self) -> int:
        return ((self._closed_form or 0) + 1) // 2 if self._has_formula_of(Matern) else 0

    def _dynamics(self, start: Array | None, gap: Array) -> Dynamics:
        twice = self._closed_form or 0
        rate = jnp.where(2 * self.nu == twice, math.sqrt(twice), jnp.nan) / self.lengthscale
        return matern_dynamics(twice // 2, gap * rate.reshape(())).scaled(self.sigma**2)

    def guess_parameters(self, scales: Scales) -> Guesses:
        lengths = self._lengthscale_guesses(scales, 5)
        return [{**guess, "nu": nu} for guess in lengths for nu in (0.4, 1.5)]

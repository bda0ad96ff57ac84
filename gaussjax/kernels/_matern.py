"""The Matérn kernel, for any smoothness."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from gaussjax._core.checks import is_concrete
from gaussjax._core.programs import compiled
from gaussjax.kernels._algebra import Product, Scaled, Sum
from gaussjax.kernels._arguments import formula, length, sigma_parameter, squared_length
from gaussjax.kernels._base import Kernel, Scales
from gaussjax.kernels._markov import Dynamics, matern_dynamics
from gaussjax.kernels._radial import Radial, lengthscale_parameter
from gaussjax.kernels._rotated import Rotated
from gaussjax.kernels._separable import Separable
from gaussjax.params import Guesses, Value, parameter
from gaussjax.special._bessel import LARGE_ORDER, log_normalised_for_large_order, log_power_bessel_k
from gaussjax.special._octaves import look_up, tabulate
from gaussjax.special._series import horner

# By twice nu
_POLYNOMIALS = {
    2 * p + 1: [2**k * math.comb(p, k) / math.perm(2 * p, k) for k in range(p + 1)]
    for p in range(6)
}
# Up to so many values are quicker without a table.
_TABULATED_ABOVE = 2**14


@formula(nu=constraints.positive, lengthscale=constraints.positive)
def matern(distance: Array, nu: Array, lengthscale: Array) -> Float[Array, "*shape"]:
    """2^(1 - nu) z^nu K_nu(z) / Gamma(nu), where z = sqrt(2 nu) |distance| / lengthscale.

    Args:
        distance: of any shape.
        nu: the smoothness, above 0.
        lengthscale: in the units of the distance.

    Returns:
        The correlation at each distance.

    Example:
        kernels.matern([0.0, 1.0], 1.2, 2.0)
    """
    scaled = (distance / lengthscale)[..., None]
    return _continued_to_zero(_by_bessel, scaled, nu)


def _by_bessel(z: Array, nu: Array) -> Array:
    def directly(z: Array) -> Array:
        order = jnp.where(is_large, 1, nu)
        return log_power_bessel_k(order, z, 0) - gammaln(order) - (order - 1) * math.log(2)

    def by_debye(z: Array) -> Array:
        return log_normalised_for_large_order(jnp.where(is_large, nu, LARGE_ORDER), z)

    # The direct terms grow as nu log nu, and cancel.
    is_large = nu > LARGE_ORDER
    if nu.ndim:
        return jnp.exp(jnp.where(is_large, by_debye(z), directly(z)))
    return jnp.exp(lax.cond(is_large, by_debye, directly, z))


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

    Args:
        nu: the smoothness, above 0. At 1/2 it is `Exponential`.
        lengthscale: in the units of x. One number, or one for each axis.
        sigma: the standard deviation of the process, in the units of the data.

    Example:
        kernels.Matern(nu=gj.fixed(1.5), lengthscale=0.3).matrix(sites[:3])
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
            return _continued_to_zero(_by_bessel, scaled, self.nu)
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


class _MaternTable(Radial):
    nu: Array
    lengthscale: Array
    sigma: Array
    table: Float[Array, "panels terms"]

    def radial_correlation(self, scaled: Array) -> Array:
        def correlation(z: Array, nu: Array) -> Array:
            return look_up(self.table, z / jnp.sqrt(1 + 2 * nu), 2 * nu)

        return _continued_to_zero(correlation, scaled, self.nu)


@compiled
def _table_of(nu: Array) -> Array:
    return tabulate(lambda z: _by_bessel(jnp.sqrt(1 + 2 * nu) * z, nu))


def with_tables(kernel: Kernel, count: int) -> Kernel:
    """For `count` values: a table replaces each Bessel function, to a few 1e-15 of sigma²."""

    def needs_table(part: Any) -> bool:
        return isinstance(part, Matern) and not part._closed_form and part._has_formula_of(Matern)

    def replaced(part: Any) -> Any:
        if not needs_table(part):
            return part
        return _MaternTable(part.nu, part.lengthscale, part.sigma, _table_of(part.nu))

    # A user's own kernel may expect its parts to be what it was given.
    def is_leaf(part: Any) -> bool:
        return isinstance(part, Kernel) and type(part) not in (
            Sum,
            Product,
            Rotated,
            Scaled,
            Separable,
        )

    return kernel if count <= _TABULATED_ABOVE else jax.tree.map(replaced, kernel, is_leaf=is_leaf)

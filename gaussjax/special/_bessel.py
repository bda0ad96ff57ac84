"""The modified Bessel function of the second kind, for any real order.

    K_v(x) = integral over t > 0 of exp(v t - x cosh t) (1 + exp(-2 v t)) / 2

The integrand is even in t and dies quickly, so the midpoint rule converges exponentially, and no
order is special. The nodes are placed around its peak, and held constant under differentiation.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from gaussjax._core.checks import as_numbers, is_false
from gaussjax._core.programs import compiled, compiled_fully
from gaussjax._core.rules import with_rule_kept
from gaussjax.special._elementwise import elementwise
from gaussjax.special._series import chebyshev_coefficients, chebyshev_nodes, horner

# The integrand is cut off where it has fallen by this power of e.
_DEPTH = 40.0
_NODES_PER_PASS = 8
_MOST_PASSES = 400

_TABULATE_FROM = 5_000
_PANELS = 64
_PANEL_NODES = 13

# From here on, the terms of Debye's expansion that are kept reach rounding error.
LARGE_ORDER = 300.0
_DEBYE_TERMS = 5


def log_bessel_k(nu: ArrayLike, x: ArrayLike) -> Float[Array, "*shape"]:
    """log K_nu(x) for real nu and x >= 0, differentiable in both. The arguments broadcast.

    Args:
        nu: the order of the modified Bessel function of the second kind.
        x: its argument.

    Returns:
        The logarithm, which is finite where the function itself would overflow.

    Example:
        gj.special.log_bessel_k(2.5, [0.01, 1.0, 1000.0])
    """
    order, argument = as_numbers(nu, "nu"), as_numbers(x, "x")
    if is_false(~(argument < 0)):
        raise ValueError(f"x must not be negative, but got {argument.min()}.")
    try:
        np.broadcast_shapes(order.shape, argument.shape)
    except ValueError:
        raise ValueError(
            f"The shapes must broadcast, but nu has {order.shape} and x {argument.shape}."
        ) from None
    return _log_bessel_k(order.astype(float), argument.astype(float))


@compiled_fully
def _log_bessel_k(nu: Array, x: Array) -> Array:
    if nu.ndim:
        nu, x = jnp.broadcast_arrays(nu, x)
    is_limit = (x == 0) | (x == jnp.inf)
    finite = elementwise(lambda nu, x: _log_scaled(nu, x, with_power=False) - x)
    return jnp.where(
        is_limit, -jnp.log(lax.stop_gradient(x)), finite(nu, jnp.where(is_limit, 1, x))
    )


def _log_scaled(nu: Array, x: Array, *, with_power: bool) -> Array:
    """log(exp(x) K_nu(x)), times x^nu if `with_power`. Then x must not be differentiated."""
    if nu.ndim:
        nu, x = jnp.broadcast_arrays(nu, x)
    v = jnp.where(nu < 0, -nu, nu)
    v0, x0 = jnp.broadcast_arrays(*lax.stop_gradient((v, x)))
    radius = jnp.hypot(v0, x0)
    rising, falling = v0 + radius, x0 * (x0 / (v0 + radius))
    excess = v0 * (v0 / (radius + x0))  # radius - x
    peak = jnp.log1p((v0 + excess) / x0)
    reach = _DEPTH / radius
    left = jnp.minimum(peak, reach / 2 + jnp.sqrt(reach) * jnp.sqrt(reach / 4 + 2))
    width = left + 2 * jnp.arcsinh(jnp.sqrt(reach / 2))
    # The rule's error is the integrand's Fourier transform at 2 pi / step: about 32 nodes do.
    needed = width * (26 + 8.6 * jnp.sqrt(radius)) / (2 * np.pi * _NODES_PER_PASS)
    passes = jnp.clip(
        jnp.ceil(jnp.max(needed, initial=1, where=jnp.isfinite(needed))), 1, _MOST_PASSES
    )
    step = width / (passes * _NODES_PER_PASS)
    growth, shrinkage, fading = jnp.expm1(step), jnp.expm1(-step), jnp.exp(-2 * v * step)
    ratio = 1 + (x - x0) / x0

    def add_nodes(index: Array, total: Array) -> Array:
        # Neighbouring nodes differ by constant factors, which leaves one exponential for each.
        s = (index.astype(step.dtype) * _NODES_PER_PASS + 0.5) * step - left
        up, change, mirror = jnp.exp(s), jnp.expm1(s), jnp.exp(-2 * v * (peak + s))
        above, below = rising * up / 2, falling / up / 2
        rise = (rising - falling / up) * change / 2
        for node in range(_NODES_PER_PASS):
            total = total + jnp.exp(v * (s + node * step) - ratio * rise) * (1 + mirror)
            rise = rise + above * growth + below * shrinkage
            above, below = above + above * growth, below + below * shrinkage
            mirror = mirror * fading
        return total

    total = lax.fori_loop(jnp.int32(0), passes.astype(jnp.int32), add_nodes, jnp.zeros_like(step))
    leading = v * jnp.log(rising) + (nu - v) * jnp.log(x0) if with_power else v * peak
    return leading - ratio * excess + jnp.log(total * step / 2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def log_power_bessel_k(nu: Array, z: Array, order: int = 0) -> Array:
    """log(z^nu K_nu(z)) for z > 0, or its derivative of this order in nu."""
    return _scaled_derivative(nu, z, order) - (z if order == 0 else 0)


@compiled
def _scaled_derivative(nu: Array, z: Array, order: int) -> Array:
    def exact(z: Array) -> Array:
        return _differentiated(lambda nu: _log_scaled(nu, z, with_power=True), order)(nu)

    return _tabulated(exact, z) if nu.ndim == 0 and z.size >= _TABULATE_FROM else exact(z)


def _log_power_bessel_k_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (nu, z), (nu_change, z_change) = primals, tangents

    def value_at(nu: Array, order: int) -> Array:
        return with_rule_kept(lambda nu, z: log_power_bessel_k(nu, z, order), nu, z)

    def slope(nu: Array) -> Array:
        # The plain nu / z + K' / K would cancel at small z.
        return -jnp.exp(jnp.log(z) + value_at(nu - 1, 0) - value_at(nu, 0))

    value = value_at(nu, order)
    change = jnp.zeros_like(value)
    if not isinstance(nu_change, SymbolicZero):
        change = change + value_at(nu, order + 1) * nu_change
    if not isinstance(z_change, SymbolicZero):
        change = change + _differentiated(slope, order)(nu) * z_change
    return value, change


log_power_bessel_k.defjvp(_log_power_bessel_k_jvp, symbolic_zeros=True)


def _differentiated(function: Callable[[Array], Array], order: int) -> Callable[[Array], Array]:
    if order == 0:
        return function
    return _differentiated(lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1], order - 1)


def _tabulated(function: Callable[[Array], Array], z: Array) -> Array:
    """Piecewise polynomials in log z, which reach rounding error while z spans up to 14 decades."""
    position = jnp.log(z)
    low = jnp.min(position, initial=jnp.inf, where=jnp.isfinite(position))
    width = (
        jnp.max(position, initial=-jnp.inf, where=jnp.isfinite(position)) - low + 1e-3
    ) / _PANELS
    nodes = np.arange(_PANELS)[:, None] + (1 + chebyshev_nodes(_PANEL_NODES)) / 2
    values = function(jnp.exp(low + width * nodes.astype(z.dtype)))
    # The panel's level is set aside, so that its rounding error is not spread over every term.
    level = values[:, _PANEL_NODES // 2]
    table = chebyshev_coefficients(values - level[:, None])

    position = (position - low) / width
    panel = jnp.clip(position.astype(jnp.int32), 0, _PANELS - 1)
    x = 2 * (position - panel) - 1
    last = before = jnp.zeros_like(x)
    for term in reversed(range(_PANEL_NODES)):
        last, before = table[:, term][panel] + 2 * x * last - before, last
    return level[panel] + (last - x * before)


@functools.cache
def _debye_polynomials() -> Float[np.ndarray, "terms coefficients"]:
    """u[k](p) of the DLMF, by its recurrence 10.41.9."""
    p, polynomials = np.polynomial.Polynomial([0, 1]), [np.polynomial.Polynomial([1])]
    for _ in range(_DEBYE_TERMS - 1):
        u = polynomials[-1]
        polynomials.append(p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8)
    size = 3 * _DEBYE_TERMS - 2
    return np.array([np.pad(u.trim().coef, (0, size - len(u.trim().coef))) for u in polynomials])


def log_normalised_for_large_order(nu: Array, z: Array) -> Array:
    """log(z^nu K_nu(z)), less its limit at z = 0, by Debye's expansion (DLMF 10.41.4)."""
    square = (z / nu) ** 2
    root = jnp.sqrt(1 + square)
    excess = square / (1 + root)
    weights = [horner(column.tolist(), -1 / nu) for column in _debye_polynomials().T]
    series = horner(weights, 1 / root) / sum(weights)
    return nu * (jnp.log1p(excess / 2) - excess) + jnp.log(series / jnp.sqrt(root))

"""The density and tails of Z = m V + sqrt(V + extra) N, for a GIG variable V and a normal N."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array

from gaussjax.distributions._gig import GIGFamily, InverseGaussian
from gaussjax.distributions._log_gig import (
    capped_exp,
    fall,
    hypot,
    log_gig,
    log_mass,
    reach,
    unit_order_log_mass,
)
from gaussjax.distributions._quadrature import for_each, integrate, log_range, match_tail

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class _Scaled(NamedTuple):
    """A mixture in units where log V has its mode at 0. `extra` is None if there is none."""

    m: Array
    extra: Array | None
    up: Array
    down: Array
    log_mass: Array


def closed_log_density(mixing: GIGFamily, m: Array, z: Array, *, has_a: bool, has_b: bool) -> Array:
    """With no extra variance. `has_a` and `has_b` say which of V's parameters are not 0.

    V given Z is GIG again, so the density is the joint one at the mode of log V given Z, times the
    mass of that law. In the usual formula, terms as large as nu log(nu) cancel.
    """
    p, alpha, beta = mixing._roots()
    is_pole = (z == 0) & (p <= 0.5) & (not has_b)
    z = jnp.where(is_pole, 1, z)
    prior = mixing._logarithm()
    given = log_gig(p - 0.5, hypot(alpha, m) if has_a else m, hypot(beta, z) if has_b else z)

    # Far out on the heavy side the residual cancels, but the mode's equation gives it again.
    first, second = z / given.root, m * given.root
    rising, falling = (alpha * given.root) ** 2, (beta / given.root) ** 2
    is_far = first * second > rising + falling + 2 * jnp.abs(p) + 1
    quotient = (rising - falling + 1 - 2 * p) / jnp.where(is_far, first + second, 1)
    residual = jnp.where(is_far, quotient, first - second)

    joint = -fall(prior.up, prior.down, 2 * jnp.log(given.root / prior.root)) - mixing._log_mass()
    joint = joint - residual**2 / 2 - jnp.log(given.root) - _LOG_ROOT_TWO_PI
    mass = unit_order_log_mass if isinstance(mixing, InverseGaussian) else log_mass
    return jnp.where(is_pole, jnp.inf, joint + mass(given))


def integrated_log_density(mixing: GIGFamily, m: Array, extra: Array, z: Array) -> Array:
    law, root = _scaled(mixing, m, extra)
    return for_each(_log_density, law, z / root) - jnp.log(root)


def probability(mixing: GIGFamily, m: Array, extra: Array | None, z: Array) -> Array:
    law, root = _scaled(mixing, m, extra)
    is_upper = z / root > law.m
    sign = jnp.where(is_upper, -1, 1)
    tail = for_each(_lower_tail, law._replace(m=sign * law.m), sign * z / root)
    return jnp.where(is_upper, 1 - tail, tail)


def quantile(mixing: GIGFamily, m: Array, extra: Array | None, q: Array) -> Array:
    law, root = _scaled(mixing, m, extra)
    sign = jnp.where(q > 0.5, -1, 1)
    return sign * root * for_each(_solve, law._replace(m=sign * law.m), jnp.minimum(q, 1 - q))


def _scaled(mixing: GIGFamily, m: Array, extra: Array | None) -> tuple[_Scaled, Array]:
    _, _, up, down, root = mixing._logarithm()
    extra = None if extra is None else extra / root**2
    return _Scaled(m * root, extra, up, down, mixing._log_mass()), root


def _edges(law: _Scaled, z: Array) -> Array:
    """The modes of log V, alone and given Z, and the ends of its range."""
    law, z = lax.stop_gradient((law, z))
    alpha = hypot(jnp.sqrt(2 * law.up), jnp.abs(law.m) + jnp.finfo(z.dtype).tiny)
    # Extra variance can move the mode as far as z = 0 would.
    points = jnp.stack([z] if law.extra is None else [z, 0 * z])
    beta = hypot(jnp.sqrt(2 * law.down), jnp.abs(points) + 16 * jnp.finfo(z.dtype).tiny)
    modes = jnp.append(2 * jnp.log(log_gig(law.up - law.down - 0.5, alpha, beta).root), 0)
    ends = [modes.min() - reach(law.down, law.up), modes.max() + reach(law.up, law.down)]
    return jnp.append(modes, jnp.stack(ends))


def _residual(law: _Scaled, z: Array, s: Array) -> Array:
    """Z standardised, given log V = s."""
    if law.extra is None:
        return z * capped_exp(-s / 2) - law.m * capped_exp(s / 2)
    v = capped_exp(s)
    return (z - law.m * v) * lax.rsqrt(v + law.extra)


def _log_density(law: _Scaled, z: Array) -> Array:
    extra = 0 if law.extra is None else law.extra

    def integrand(s: Array) -> tuple[Array, Array]:
        level = -fall(law.up, law.down, s) - _residual(law, z, s) ** 2 / 2
        return level, lax.rsqrt(capped_exp(s) + extra)

    level, total = integrate(integrand, _edges(law, z))
    return level + jnp.log(total) - law.log_mass - _LOG_ROOT_TWO_PI


def _lower_tail(law: _Scaled, z: Array) -> Array:
    def integrand(s: Array) -> tuple[Array, Array]:
        residual = _residual(law, z, s)
        residual = jnp.where(jnp.abs(residual) > 40, 40 * jnp.sign(residual), residual)
        return -fall(law.up, law.down, s), erfc(-residual / math.sqrt(2)) / 2

    level, total = integrate(integrand, _edges(law, z))
    return jnp.exp(level - law.log_mass) * total


def _solve(law: _Scaled, q: Array) -> Array:
    """For q <= 1/2. The unknown is log |z|, since quantiles crowd together at a pole."""
    at_zero = _lower_tail(law, jnp.zeros_like(q))
    sign = jnp.where(q > at_zero, 1, -1)
    variance = 1 + law.m**2 / (1 + law.up + law.down) + (0 if law.extra is None else law.extra)
    guess = sign * (law.m + jnp.sqrt(variance) * ndtri(q))
    start = jnp.log(jnp.where(guess > 0, guess, 0.1))
    is_zero = jnp.abs(q - at_zero) < 64 * jnp.finfo(q.dtype).eps * q

    def log_tail(u: Array) -> Array:
        return jnp.log(jnp.where(is_zero, q, _lower_tail(law, sign * jnp.exp(u))))

    u = match_tail(log_tail, q, sign > 0, start, log_range(q))
    return jnp.where(is_zero, 0, sign * jnp.exp(u))

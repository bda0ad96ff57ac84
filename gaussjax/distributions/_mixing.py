"""The density and tails of Z = m V + sqrt(V + extra) N, for a GIG variable V and a normal N."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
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
from gaussjax.distributions._univariate import rough_score
from gaussjax.special._series import horner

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
    mass of that distribution. In the usual formula, terms as large as nu log(nu) cancel.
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
    dist, root = _scaled(mixing, m, extra)
    return for_each(_log_density, dist, z / root) - jnp.log(root)


def near_tail(mixing: GIGFamily, m: Array, extra: Array | None, z: Array) -> tuple[Array, Array]:
    """The log-probability beyond z, on the side away from the bulk, and whether that is above."""
    dist, root = _scaled(mixing, m, extra)
    is_upper = z / root > dist.m
    sign = jnp.where(is_upper, -1, 1)
    return for_each(_log_lower_tail, dist._replace(m=sign * dist.m), sign * z / root), is_upper


def quantile(
    mixing: GIGFamily, m: Array, extra: Array | None, log_tail: Array, is_upper: Array
) -> Array:
    dist, root = _scaled(mixing, m, extra)
    sign = jnp.where(is_upper, -1, 1)
    return sign * root * for_each(_solve, dist._replace(m=sign * dist.m), log_tail)


def _scaled(mixing: GIGFamily, m: Array, extra: Array | None) -> tuple[_Scaled, Array]:
    _, _, up, down, root = mixing._logarithm()
    extra = None if extra is None else extra / root**2
    return _Scaled(m * root, extra, up, down, mixing._log_mass()), root


def _edges(dist: _Scaled, z: Array) -> Array:
    """The modes of log V, alone and given Z, and the ends of its range."""
    dist, z = lax.stop_gradient((dist, z))
    alpha = hypot(jnp.sqrt(2 * dist.up), jnp.abs(dist.m) + jnp.finfo(z.dtype).tiny)
    # Extra variance can move the mode as far as z = 0 would.
    points = jnp.stack([z] if dist.extra is None else [z, 0 * z])
    beta = hypot(jnp.sqrt(2 * dist.down), jnp.abs(points) + 16 * jnp.finfo(z.dtype).tiny)
    modes = jnp.append(2 * jnp.log(log_gig(dist.up - dist.down - 0.5, alpha, beta).root), 0)
    ends = [modes.min() - reach(dist.down, dist.up), modes.max() + reach(dist.up, dist.down)]
    return jnp.append(modes, jnp.stack(ends))


def _residual(dist: _Scaled, z: Array, s: Array) -> Array:
    """Z standardised, given log V = s."""
    if dist.extra is None:
        return z * capped_exp(-s / 2) - dist.m * capped_exp(s / 2)
    v = capped_exp(s)
    return (z - dist.m * v) * lax.rsqrt(v + dist.extra)


def _log_density(dist: _Scaled, z: Array) -> Array:
    extra = 0 if dist.extra is None else dist.extra

    def integrand(s: Array) -> tuple[Array, Array]:
        level = -fall(dist.up, dist.down, s) - _residual(dist, z, s) ** 2 / 2
        return level, lax.rsqrt(capped_exp(s) + extra)

    level, total = integrate(integrand, _edges(dist, z))
    return level + jnp.log(total) - dist.log_mass - _LOG_ROOT_TWO_PI


def normal_tail(r: Array) -> tuple[Array, Array]:
    """Φ(r) as exp(first) · second, neither of which underflows."""
    limits = jnp.finfo(r.dtype)
    farthest, switch = float(limits.max) ** 0.125, -20.0 if limits.bits > 32 else -8.0
    r = jnp.where(r > 40, 40, jnp.where(r < -farthest, -farthest, r))
    near, far = jnp.where(r > switch, r, 0), jnp.where(r > switch, switch, r)
    series = horner([math.prod(range(1, 2 * k, 2)) * 1.0 for k in range(10)], -1 / far**2)
    scaled = -series / (far * math.sqrt(2 * math.pi))
    return jnp.where(r > switch, 0, -(far**2) / 2), jnp.where(r > switch, ndtr(near), scaled)


def _log_lower_tail(dist: _Scaled, z: Array) -> Array:
    def integrand(s: Array) -> tuple[Array, float]:
        level, factor = normal_tail(_residual(dist, z, s))
        return level + jnp.log(factor) - fall(dist.up, dist.down, s), 1.0

    level, total = integrate(integrand, _edges(dist, z))
    return level + jnp.log(total) - dist.log_mass


def _solve(dist: _Scaled, target: Array) -> Array:
    """For a tail of at most 1/2. The unknown is log |z|, since quantiles crowd at a pole."""
    at_zero = _log_lower_tail(dist, jnp.zeros_like(target))
    sign = jnp.where(target > at_zero, 1, -1)
    variance = 1 + dist.m**2 / (1 + dist.up + dist.down) + (0 if dist.extra is None else dist.extra)
    guess = sign * (dist.m + jnp.sqrt(variance) * rough_score(target))
    start = jnp.log(jnp.where(guess > 0, guess, 0.1))
    is_zero = jnp.abs(target - at_zero) < 64 * jnp.finfo(target.dtype).eps

    def log_tail(u: Array) -> Array:
        return jnp.where(is_zero, target, _log_lower_tail(dist, sign * jnp.exp(u)))

    u = match_tail(log_tail, target, sign > 0, start, log_range(target))
    return jnp.where(is_zero, 0, sign * jnp.exp(u))

"""The Kullback-Leibler divergence between two scalar distributions, by quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpyro import distributions
from numpyro.distributions import Distribution

from gaussjax.distributions._gig import GammaLimit, as_gig
from gaussjax.distributions._mixtures import SkewT
from gaussjax.distributions._quadrature import for_each, integrate, log_range
from gaussjax.distributions._symmetric import PlainNormal
from gaussjax.distributions._univariate import Univariate, aligned, log_density_at


def kl_divergence(p: Distribution, q: Distribution) -> Float[Array, "*batch"]:
    """The mean of log p(X) - log q(X) when X follows `p`. Batch shapes broadcast.

    Each distribution is one of the scalar distributions of this package, or NumPyro's `Normal`,
    `StudentT`, `Gamma`, `InverseGamma` or `Exponential`. The result is infinite if `p` has mass
    where `q` has none, or if its tails are too heavy for the integral to converge.

    Args:
        p: the distribution that is taken as true.
        q: the one that is compared with it.

    Returns:
        The Kullback-Leibler divergence, in nats.

    Example:
        distributions.kl_divergence(dist.Normal(0.0, 1.0), dist.Normal(1.0, 2.0))
    """
    first, second = _as_univariate(p, "p"), _as_univariate(q, "q")
    try:
        np.broadcast_shapes(first.batch_shape, second.batch_shape)
    except ValueError:
        raise ValueError(
            f"The batch shapes must broadcast, but p has {p.batch_shape} and q {q.batch_shape}."
        ) from None
    return _divergences(first, second)


def _as_univariate(dist: Distribution, name: str) -> Univariate:
    if isinstance(dist, Univariate):
        return dist
    if isinstance(dist, distributions.Normal):
        return PlainNormal(dist.loc, dist.scale)
    if isinstance(dist, distributions.StudentT):
        return SkewT(dist.loc, 0.0, dist.scale, dist.df)
    if isinstance(dist, distributions.InverseGamma):
        return as_gig(dist)
    if isinstance(dist, distributions.Gamma | distributions.Exponential):
        return GammaLimit(getattr(dist, "concentration", 1.0), dist.rate)
    raise ValueError(
        f"{name} must be a scalar distribution of gaussjax, or NumPyro's Normal, StudentT, Gamma, "
        f"InverseGamma or Exponential, but is a {type(dist).__name__}."
    )


@jax.jit
def _divergences(p: Univariate, q: Univariate) -> Array:
    p, q = aligned(p, q)
    total = for_each(_divergence, p, q)
    if q._is_bounded:
        total = jnp.where((p._origin >= q._origin) & p._is_bounded, total, jnp.inf)
    return jnp.where(p._is_valid() & q._is_valid(), jnp.where(total < 0, 0, total), jnp.nan)


def _divergence(p: Univariate, q: Univariate) -> Array:
    """A density can be singular only at its origin, so four rays leave the two origins.

    Two run outwards, and two meet in the middle. Along each, the variable is the logarithm of the
    distance, in which both a pole and a heavy tail decay exponentially.
    """
    shift = q._origin - p._origin
    gap = lax.stop_gradient(shift)
    far = log_range(gap) / 3
    towards = jnp.where(gap < 0, -1.0, 1.0)
    middle = jnp.clip(jnp.log(jnp.abs(gap) / 2), -far, far)

    def ray(start: Array, direction: Array, end: Array, is_outward: Array) -> Array:
        def integrand(u: Array) -> tuple[Array, Array]:
            step = direction * jnp.exp(u)
            log_p = log_density_at(p, start + step)
            difference = log_p - log_density_at(q, (start - shift) + step)
            return log_p + u, jnp.where(jnp.isfinite(difference), difference, 0)

        level, total = integrate(integrand, jnp.stack([-far, jnp.minimum(end, 0), end]))
        levels, differences = integrand(far * jnp.array([[-1, -0.95], [1, 0.95]]))
        inner, outer = jax.vmap(_remainder, (0, 0, None))(levels, differences, 0.05 * far)
        total = jnp.exp(level) * total + inner + jnp.where(is_outward, outer, 0)
        return jnp.where(end > -far, total, 0)

    return jax.vmap(ray)(
        gap * jnp.array([0, 0, 1, 1]),
        towards * jnp.array([-1, 1, -1, 1]),
        jnp.stack([far, middle, middle, far]),
        jnp.array([True, False, False, True]),
    ).sum()


def _remainder(levels: Array, differences: Array, spacing: float) -> Array:
    """The integral past the end of a ray, from the integrand at that end and a little before it.

    There p is a power of the distance, and log(p / q) is either a power too or a logarithm.
    """
    decay = (levels[1] - levels[0]) / spacing
    last, before = differences
    is_power = (before > 1) & (last > 2 * before)
    net = decay - jnp.log(jnp.where(is_power, last / before, 1)) / spacing
    growth = jnp.where(is_power, 0, (last - before) / spacing)
    weight = jnp.exp(levels[0])
    converges = net > 1e3 * jnp.finfo(net.dtype).eps
    return jnp.where(
        weight > 0, jnp.where(converges, weight * (last + growth / net) / net, jnp.inf), 0
    )

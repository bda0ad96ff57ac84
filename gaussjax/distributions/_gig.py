"""The generalised inverse Gaussian distribution and its special cases."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import constraints

from gaussjax.distributions import _log_gig
from gaussjax.distributions._gig_sampler import sample_gig, sample_inverse_gaussian
from gaussjax.distributions._log_gig import NEARLY_NORMAL, LogGIG, fall, log_gig, log_mass, reach
from gaussjax.distributions._quadrature import for_each, integrate, log_range, match_tail
from gaussjax.distributions._univariate import (
    Borrowed,
    Univariate,
    as_quantile,
    checked,
    require,
    rough_score,
)
from gaussjax.linalg._indexing import same_rank


class GIGFamily(Univariate):
    """A subclass gives p, a and b, and may know a quicker normalising constant or sampler."""

    support = constraints.positive

    def _parameters(self) -> tuple[Array, Array, Array]:
        raise NotImplementedError

    def _roots(self) -> tuple[Array, Array, Array]:
        """p, sqrt(a) and sqrt(b)."""
        p, a, b = self._parameters()
        alpha, beta = (jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x))) for x in (a, b))
        return p, alpha, beta

    def _logarithm(self) -> LogGIG:
        return log_gig(*self._roots())

    def _log_mass(self) -> Array:
        return log_mass(self._logarithm())

    def _exact_draw(self, key: PRNGKeyArray, p: Array, a: Array, b: Array) -> Array:
        return sample_gig(key, p, a, b)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        p, a, b = (jnp.broadcast_to(x, shape) for x in lax.stop_gradient(self._parameters()))
        return as_quantile(self, jnp.zeros(()), jnp.array(False), self._exact_draw(key, p, a, b))

    def _log_density(self, offset: Array) -> Array:
        dist = self._logarithm()
        return (
            -fall(dist.up, dist.down, _position(dist, offset)) - self._log_mass() - jnp.log(offset)
        )

    def _near_tail(self, offset: Array) -> tuple[Array, Array]:
        dist = self._logarithm()
        s = _position(dist, offset)
        return for_each(_log_outer_mass, dist.up, dist.down, s) - self._log_mass(), s > 0

    def _quantile(self, log_tail: Array, is_upper: Array) -> Array:
        dist = self._logarithm()
        half = jnp.exp(
            for_each(_solve, dist.up, dist.down, self._log_mass(), log_tail, is_upper) / 2
        )
        return (dist.root * half) ** 2

    def _moments(self) -> tuple[Array, Array, Array, Array]:
        p, alpha, beta = jnp.broadcast_arrays(*self._roots())
        dist = log_gig(p, alpha, beta)
        is_narrow = dist.up + dist.down > NEARLY_NORMAL
        narrow = _narrow_moments(*(jnp.where(is_narrow, x, NEARLY_NORMAL) for x in dist[2:4]))
        wide = _wide_moments(*(jnp.where(is_narrow, 1, x) for x in (p, alpha, beta)))
        mean, spread, skewness, kurtosis = (
            jnp.where(is_narrow, x, y) for x, y in zip(narrow, wide, strict=True)
        )
        # The inverse gamma distribution has only the moments of order below -p.
        has = [(alpha > 0) | (p < -order) for order in range(1, 5)]
        mean, missing = mean * dist.root**2, jnp.where(has[1], jnp.inf, jnp.nan)
        return (
            jnp.where(has[0], mean, jnp.inf),
            jnp.where(has[1], spread * mean**2, jnp.inf),
            jnp.where(has[2], skewness, missing),
            jnp.where(has[3], kurtosis, missing),
        )


class GIG(GIGFamily):
    """The generalised inverse Gaussian (GIG) distribution.

    Its density is proportional to x^(p-1) exp(-(a x + b/x) / 2). With b = 0 it is the gamma
    distribution of shape p and rate a / 2. With a = 0 it is the inverse gamma distribution of shape
    -p and scale b / 2. SciPy's is `geninvgauss(p, sqrt(a b), scale=sqrt(b / a))`.

    Args:
        p: any real number.
        a: positive, or 0 if p < 0.
        b: positive, or 0 if p > 0.

    Example:
        distributions.GIG(1.0, 1.0, 1.0).sf(100.0)
    """

    arg_constraints = {  # noqa: RUF012
        "p": constraints.real,
        "a": constraints.nonnegative,
        "b": constraints.nonnegative,
    }
    reparametrized_params = ["p", "a", "b"]  # noqa: RUF012

    def __init__(
        self, p: ArrayLike, a: ArrayLike, b: ArrayLike, *, validate_args: bool | None = None
    ):
        super().__init__(validate_args, p=p, a=a, b=b)

    def _check(self) -> None:
        require((self.a > 0) | (self.p < 0), "a", self.a, "positive unless p < 0")
        require((self.b > 0) | (self.p > 0), "b", self.b, "positive unless p > 0")

    def _is_valid(self) -> Array:
        return super()._is_valid() & ((self.a > 0) | (self.p < 0)) & ((self.b > 0) | (self.p > 0))

    def _parameters(self) -> tuple[Array, Array, Array]:
        return self.p, self.a, self.b


class InverseGaussian(GIGFamily):
    """The inverse Gaussian distribution GIG(-1/2, a, b), for positive a and b.

    Its mean is sqrt(b / a) and its usual shape parameter is b, so the distribution of mean m and
    shape l is `InverseGaussian(l / m**2, l)`.

    Args:
        a, b: the coefficients of -x / 2 and of -1 / (2 x) in the log-density.

    Example:
        distributions.InverseGaussian(2.0, 8.0).mean
    """

    arg_constraints = {"a": constraints.positive, "b": constraints.positive}  # noqa: RUF012
    reparametrized_params = ["a", "b"]  # noqa: RUF012

    def __init__(self, a: ArrayLike, b: ArrayLike, *, validate_args: bool | None = None):
        super().__init__(validate_args, a=a, b=b)

    def _parameters(self) -> tuple[Array, Array, Array]:
        return jnp.asarray(-0.5, float), self.a, self.b

    def _log_mass(self) -> Array:
        return _log_gig.inverse_gaussian_log_mass(self._logarithm())

    def _exact_draw(self, key: PRNGKeyArray, p: Array, a: Array, b: Array) -> Array:
        return sample_inverse_gaussian(key, a, b)

    def _moments(self) -> tuple[Array, Array, Array, Array]:
        _, alpha, beta = self._roots()
        mean, omega = beta / alpha, alpha * beta
        return mean, mean / self.a, 3 / jnp.sqrt(omega), 3 + 15 / omega


class GammaLimit(GIGFamily):
    """A gamma of shape p, or an inverse gamma of shape -p, with no Bessel function."""

    arg_constraints = {"p": constraints.real, "rate": constraints.positive}  # noqa: RUF012

    def __init__(self, p: ArrayLike, rate: ArrayLike):
        super().__init__(False, p=p, rate=rate)

    def _parameters(self) -> tuple[Array, Array, Array]:
        is_gamma = self.p > 0
        return self.p, jnp.where(is_gamma, 2 * self.rate, 0), jnp.where(is_gamma, 0, 2 * self.rate)

    def _log_mass(self) -> Array:
        return _log_gig.gamma_log_mass(jnp.abs(self.p))


class InverseGamma(Borrowed, numpyro.distributions.InverseGamma):
    """NumPyro's inverse gamma: density proportional to x^(-concentration-1) exp(-rate / x).

    It gains a quantile function that needs no other package, a distribution function that is
    accurate in the lower tail, and `skewness` and `kurtosis`.

    Args:
        concentration: the shape. Moments of a lower order exist.
        rate: the scale.

    Example:
        distributions.InverseGamma(5.0, 2.0).skewness
    """

    def __init__(
        self, concentration: ArrayLike, rate: ArrayLike = 1.0, *, validate_args: bool | None = None
    ):
        arrays, _ = checked(self.arg_constraints, concentration=concentration, rate=rate)
        super().__init__(*map(jnp.asarray, arrays.values()), validate_args=validate_args)

    @property
    def _computed_by(self) -> Univariate:
        return as_gig(self)

    @property
    def skewness(self) -> Float[Array, "*batch"]:
        shape = jnp.broadcast_to(self.concentration, self.batch_shape)
        safe = jnp.where(shape > 3, shape, 4)
        missing = jnp.where(shape > 2, jnp.inf, jnp.nan)
        return jnp.where(shape > 3, 4 * jnp.sqrt(safe - 2) / (safe - 3), missing)

    @property
    def kurtosis(self) -> Float[Array, "*batch"]:
        """The plain kurtosis, which is 3 for a normal distribution."""
        shape = jnp.broadcast_to(self.concentration, self.batch_shape)
        safe = jnp.where(shape > 4, shape, 5)
        missing = jnp.where(shape > 2, jnp.inf, jnp.nan)
        return jnp.where(shape > 4, 3 + (30 * safe - 66) / ((safe - 3) * (safe - 4)), missing)


def as_gig(inverse_gamma: Any) -> GammaLimit:
    shape = inverse_gamma.concentration
    return GammaLimit(jnp.where(shape > 0, -shape, jnp.nan), inverse_gamma.rate)


def _position(dist: LogGIG, x: Array) -> Array:
    return 2 * jnp.log(jnp.sqrt(x) / dist.root)


def _log_outer_mass(up: Array, down: Array, s: Array) -> Array:
    """Of exp(-fall) beyond s, on the side away from the mode."""
    ahead, behind = jnp.where(s > 0, up, down), jnp.where(s > 0, down, up)
    start = jnp.where(s > 0, s, -s)
    # Far out, the slope at the start ends the integral much sooner than the general bound does.
    slope = ahead * (_log_gig.capped_exp(start) - 1) - behind * jnp.expm1(-start)
    length = jnp.minimum(reach(ahead, behind), 50 / jnp.abs(slope))
    level, total = integrate(
        lambda t: (-fall(ahead, behind, start + t), 1.0), jnp.stack([0, length])
    )
    return level + jnp.log(total)


def _solve(up: Array, down: Array, log_total: Array, target: Array, side: Array) -> Array:
    def log_tail(s: Array) -> Array:
        outer = _log_outer_mass(up, down, s) - log_total
        return jnp.where((s > 0) == (side > 0), outer, jnp.log1p(-jnp.exp(outer)))

    start = jnp.arcsinh((1 - 2 * side) * rough_score(target) / jnp.sqrt(up + down))
    return match_tail(log_tail, target, side == 0, start, 2 * log_range(target))


def _narrow_moments(up: Array, down: Array) -> tuple[Array, Array, Array, Array]:
    """Of exp(s), with the variance over the squared mean. Raw moments would cancel here."""
    up, down = up[..., None], down[..., None]
    s = jnp.divide(*same_rank(jnp.linspace(-15, 15, 61, dtype=up.dtype), jnp.sqrt(up + down)))
    weights = jax.nn.softmax(-fall(up, down, s))
    shift = (weights * jnp.expm1(s)).sum(axis=-1, keepdims=True)
    deviation = (jnp.expm1(s) - shift) / (1 + shift)
    second, third, fourth = ((weights * deviation**k).sum(axis=-1) for k in (2, 3, 4))
    return 1 + shift[..., 0], second, third / second**1.5, fourth / second**2


def _wide_moments(p: Array, alpha: Array, beta: Array) -> tuple[Array, Array, Array, Array]:
    """The same from raw moments, which are ratios of normalising constants."""
    steps = jnp.arange(5, dtype=p.dtype).reshape(5, *(1,) * p.ndim)
    p, alpha, beta = p[None], alpha[None], beta[None]
    orders = p + steps
    exists = (alpha > 0) | (orders < 0)
    dist = log_gig(jnp.where(exists, orders, p), alpha, beta)
    logs = 2 * orders * jnp.log(dist.root / dist.root[:1]) - dist.up - dist.down + log_mass(dist)
    logs = jnp.where(exists, logs - logs[:1], (orders - p) ** 2)
    second = jnp.expm1(logs[2] - 2 * logs[1])
    second = jnp.where(exists[2], second, 1)

    def standard(k: int, power: float) -> Array:
        return jnp.exp(logs[k] - k * logs[1] - power * jnp.log(second))

    skewness = standard(3, 1.5) - (3 + 1 / second) / jnp.sqrt(second)
    kurtosis = standard(4, 2) - 4 * standard(3, 2) + (6 + 3 / second) / second
    return jnp.exp(logs[1]), second, skewness, kurtosis

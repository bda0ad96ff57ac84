"""Normal mean-variance mixtures: the non-Gaussian noises of the latent models."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import constraints

from gaussjax.distributions import _mixing
from gaussjax.distributions._gig import GammaLimit, GIGFamily, InverseGaussian
from gaussjax.distributions._univariate import Univariate, require


class _Mixture(Univariate):
    """X = origin + mu V + sigma sqrt(V + extra) Z, where a subclass gives the distribution of V."""

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real,
        "mu": constraints.real,
        "sigma": constraints.positive,
        "nu": constraints.positive,
        "h": constraints.positive,
    }
    reparametrized_params = list(arg_constraints)  # noqa: RUF012
    support = constraints.real
    # Whether the a and the b of V's GIG distribution are positive.
    _has_a = _has_b = True

    def __init__(
        self,
        loc: ArrayLike,
        mu: ArrayLike,
        sigma: ArrayLike,
        nu: ArrayLike,
        h: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ):
        super().__init__(validate_args, loc=loc, mu=mu, sigma=sigma, nu=nu, h=h)

    def _mixing_family(self) -> GIGFamily:
        raise NotImplementedError

    def _cumulants(self) -> tuple[Array, Array, Array, Array]:
        """The first four of V."""
        raise NotImplementedError

    @property
    def _origin(self) -> Array:
        return self.loc

    @property
    def _extra(self) -> Array | None:
        return None

    def _log_density(self, offset: Array) -> Array:
        dist, m, z = self._mixing_family(), self.mu / self.sigma, offset / self.sigma
        if self._extra is None:
            density = _mixing.closed_log_density(dist, m, z, has_a=self._has_a, has_b=self._has_b)
        else:
            density = _mixing.integrated_log_density(dist, m, self._extra, z)
        return density - jnp.log(self.sigma)

    def _near_tail(self, offset: Array) -> tuple[Array, Array]:
        m, z = self.mu / self.sigma, offset / self.sigma
        return _mixing.near_tail(self._mixing_family(), m, self._extra, z)

    def _quantile(self, log_tail: Array, is_upper: Array) -> Array:
        given = self._mixing_family(), self.mu / self.sigma, self._extra
        return self.sigma * _mixing.quantile(*given, log_tail, is_upper)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        mixing_key, normal_key = jax.random.split(key)
        v = self._mixing_family()._draw(mixing_key, shape)
        spread = jnp.sqrt(v if self._extra is None else v + self._extra)
        return self.mu * v + self.sigma * spread * jax.random.normal(normal_key, shape)

    def _moments(self) -> tuple[Array, Array, Array, Array]:
        k1, k2, k3, k4 = self._cumulants()
        m = self.mu / self.sigma
        second = k1 + m**2 * k2 + (0 if self._extra is None else self._extra)
        third = 3 * m * k2 + m**3 * k3
        fourth = 3 * k2 + 6 * m**2 * k3 + m**4 * k4
        mean = self._origin + self.mu * k1
        return mean, self.sigma**2 * second, third / second**1.5, 3 + fourth / second**2


class NIG(_Mixture):
    """The normal inverse Gaussian distribution of X = loc + mu V + sigma sqrt(V) Z.

    Z is standard normal, and V is GIG(-1/2, nu, nu h^2), with mean h and variance h / nu.

    `loc` is the location, not the mean, which is loc + mu h. The centred noise of a latent model,
    mu (V - h) + sigma sqrt(V) Z, is `NIG(-mu * h, mu, sigma, nu, h)`. ngme2's delta is loc / h.

    Args:
        loc: the location.
        mu: the asymmetry.
        sigma: the scale, positive.
        nu: the shape, positive. The distribution tends to a normal one as nu h grows.
        h: the size of the cell or time step, positive. In a sum of independent terms with the same
            mu, sigma and nu, both loc and h add.

    Example:
        distributions.NIG(-1.0, 1.0, 2.0, 3.0).sample(key, (5,))
    """

    def _mixing_family(self) -> GIGFamily:
        return InverseGaussian(self.nu, self.nu * self.h**2, validate_args=False)

    def _cumulants(self) -> tuple[Array, Array, Array, Array]:
        return self.h, self.h / self.nu, 3 * self.h / self.nu**2, 15 * self.h / self.nu**3


class GAL(_Mixture):
    """Generalised asymmetric Laplace, or variance gamma: X = loc + mu V + sigma sqrt(V) Z.

    Z is standard normal, and V is gamma with shape nu h and rate nu. The density has a cusp at
    `loc` if nu h <= 1, and is infinite there if nu h <= 1/2.

    `loc` is the location, not the mean, which is loc + mu h. The centred noise of a latent model is
    `GAL(-mu * h, mu, sigma, nu, h)`.

    Args:
        loc, mu, sigma, nu, h: as for `NIG`.

    Example:
        distributions.GAL(-1.0, 1.0, 2.0, 3.0).kurtosis
    """

    _has_b = False

    def _mixing_family(self) -> GIGFamily:
        return GammaLimit(self.nu * self.h, self.nu)

    def _cumulants(self) -> tuple[Array, Array, Array, Array]:
        return self.h, self.h / self.nu, 2 * self.h / self.nu**2, 6 * self.h / self.nu**3


class SkewT(_Mixture):
    """The skew-t distribution of X = loc + mu (V - E V) + sigma sqrt(V) Z, centred on `loc`.

    Z is standard normal, and V is h times an inverse gamma(nu / 2, nu / 2) variable, so that E V =
    h nu / (nu - 2). With mu = 0 it is Student's t with nu degrees of freedom and scale sigma
    sqrt(h), for any nu > 0. Otherwise nu must exceed 2, and moments of order below nu / 2 exist.
    Unlike the `loc` of `NIG` and `GAL`, this one is the mean.

    Args:
        loc, mu, sigma, h: as for `NIG`, but `loc` is the mean.
        nu: the degrees of freedom.

    Example:
        distributions.SkewT(0.0, 0.5, 1.0, 10.0).skewness
    """

    _has_a = False

    def _check(self) -> None:
        holds = (self.nu > 2) | (self.mu == 0)
        require(
            holds, "nu", self.nu, "above 2 unless mu = 0, so that the distribution can be centred"
        )

    def _is_valid(self) -> Array:
        return super()._is_valid() & ((self.nu > 2) | (self.mu == 0))

    @property
    def _origin(self) -> Array:
        return self.loc - self.mu * self._cumulants()[0]

    def _mixing_family(self) -> GIGFamily:
        return GammaLimit(-self.nu / 2, self.nu * self.h / 2)

    def _cumulants(self) -> tuple[Array, Array, Array, Array]:
        """Those that do not exist are finite here, and `_moments` leaves them out."""
        d2, d4, d6, d8 = (jnp.where(self.nu > k, self.nu - k, 1) for k in (2, 4, 6, 8))
        mean = self.h * self.nu / d2
        fourth = 48 * mean**4 * (5 * self.nu - 22) / (d4**2 * d6 * d8)
        return mean, 2 * mean**2 / d4, 16 * mean**3 / (d4 * d6), fourth

    def _moments(self) -> tuple[Array, Array, Array, Array]:
        _, variance, skewness, kurtosis = super()._moments()
        is_symmetric = self.mu == 0
        orders = jnp.where(is_symmetric, self.nu, self.nu / 2)
        missing = jnp.where(orders > 2, jnp.inf, jnp.nan)
        one_sided = jnp.where(is_symmetric, jnp.nan, jnp.where(self.mu < 0, -missing, missing))
        return (
            jnp.where(orders > 1, self.loc, jnp.nan),
            jnp.where(orders > 2, variance, jnp.where(orders > 1, jnp.inf, jnp.nan)),
            jnp.where(orders > 3, skewness, one_sided),
            jnp.where(orders > 4, kurtosis, missing),
        )


class NormalNIG(_Mixture):
    """`NIG(loc, mu, sigma, nu, h)` plus an independent normal of variance sigma_normal^2 h.

    Its mean is loc + mu h. The density is an integral, so it costs about as much as `cdf`.

    Args:
        loc, mu, sigma, nu, h: as for `NIG`.
        sigma_normal: the standard deviation of the normal part, for h = 1.

    Example:
        distributions.NormalNIG(0.0, 0.0, 1.0, 2.0, sigma_normal=0.5).variance
    """

    arg_constraints = {  # noqa: RUF012
        **_Mixture.arg_constraints,
        "sigma_normal": constraints.nonnegative,
    }
    reparametrized_params = list(arg_constraints)  # noqa: RUF012

    def __init__(
        self,
        loc: ArrayLike,
        mu: ArrayLike,
        sigma: ArrayLike,
        nu: ArrayLike,
        sigma_normal: ArrayLike,
        h: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ):
        Univariate.__init__(
            self, validate_args, loc=loc, mu=mu, sigma=sigma, nu=nu, sigma_normal=sigma_normal, h=h
        )

    _mixing_family = NIG._mixing_family
    _cumulants = NIG._cumulants

    @property
    def _extra(self) -> Array:
        return (self.sigma_normal / self.sigma) ** 2 * self.h

"""Priors that shrink a model towards a simpler one."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Exponential, constraints

from gaussjax._core.checks import as_finite, is_concrete, outside_jit
from gaussjax.distributions._gig import GammaLimit
from gaussjax.distributions._mixtures import NIG
from gaussjax.distributions._univariate import (
    Borrowed,
    Univariate,
    checked,
    log_complement,
    require,
)

# The search for nu narrows its range 31-fold in each round.
_GRID = 32
_ROUNDS = 9


class PenalisedSD(Borrowed, Exponential):
    """The penalised-complexity prior for a standard deviation, with P(sd > u) = alpha.

    It is the exponential distribution of rate -log(alpha) / u (Simpson, Rue, Riebler, Martins and
    Sørbye 2017).

    Args:
        u: a standard deviation that would be large.
        alpha: the probability of exceeding it.

    Example:
        priors = {"sigma": distributions.PenalisedSD(3.0, 0.01)}
    """

    # Kept so that a saved file can build the prior again.
    pytree_data_fields = ("_u", "_alpha")

    def __init__(self, u: ArrayLike, alpha: ArrayLike, *, validate_args: bool | None = None):
        arrays, _ = checked(
            {"u": constraints.positive, "alpha": constraints.real}, u=u, alpha=alpha
        )
        bound, chance = arrays.values()
        require((chance > 0) & (chance < 1), "alpha", chance, "strictly between 0 and 1")
        self._u, self._alpha = bound, chance
        super().__init__(-jnp.log(chance) / bound, validate_args=validate_args)

    @property
    def _computed_by(self) -> Univariate:
        return GammaLimit(1.0, self.rate)

    @property
    def skewness(self) -> Float[Array, "*batch"]:
        return jnp.full(self.batch_shape, 2.0)

    @property
    def kurtosis(self) -> Float[Array, "*batch"]:
        """The plain kurtosis, which is 3 for a normal distribution."""
        return jnp.full(self.batch_shape, 9.0)


class InverseExponential(Univariate):
    """A prior on nu under which 1 / nu is exponential. It shrinks a noise towards the normal.

    The density is proportional to exp(-rate / nu) / nu^2 for nu > lower, so `lower` truncates the
    distribution and does not shift it. The mean is infinite. `calibrate` chooses the rate.

    Args:
        rate: that of the exponential distribution of 1 / nu.
        lower: the least value of nu.

    Example:
        priors = {"field.nu": distributions.InverseExponential(0.5)}
    """

    arg_constraints = {  # noqa: RUF012
        "rate": constraints.positive,
        "lower": constraints.nonnegative,
    }
    reparametrized_params = ["rate", "lower"]  # noqa: RUF012

    def __init__(
        self, rate: ArrayLike = 1.0, lower: ArrayLike = 0.0, *, validate_args: bool | None = None
    ):
        super().__init__(validate_args, rate=rate, lower=lower)

    @classmethod
    def calibrate(
        cls,
        ratio: float = 2.0,
        alpha: float = 0.1,
        *,
        threshold: float = 3.0,
        mu: float = 0.0,
        sigma: float = 1.0,
        h: float = 1.0,
    ) -> "InverseExponential":
        """The prior that gives probability `alpha` to NIG tails `ratio` times as heavy as normal.

        Let U be centred NIG noise over sigma sqrt(h), and R(nu) the ratio of P(|U| > threshold) to
        the same for a standard normal. R rises from 1 as nu falls, until the noise becomes a spike.
        The prior has P(nu < root) = alpha, at the largest root of R = ratio. The arguments are
        single known numbers.

        Args:
            ratio: how many times as often as normal noise it should pass the threshold.
            alpha: the prior probability of tails that are heavier still.
            threshold: in units of sigma sqrt(h).
            mu, sigma, h: those of the noise.

        Returns:
            The prior.

        Raises:
            ValueError: if no nu reaches the ratio.

        Example:
            distributions.InverseExponential.calibrate(ratio=2.0, alpha=0.1).rate
        """
        given = dict(ratio=ratio, alpha=alpha, threshold=threshold, mu=mu, sigma=sigma, h=h)
        for name, value in given.items():
            if not is_concrete(value) or as_finite(value, name).ndim:
                raise ValueError(f"{name} must be a single known number, but is {value!r}.")
        require(ratio > 1, "ratio", ratio, "above 1")
        require(0 < alpha < 1, "alpha", alpha, "strictly between 0 and 1")
        for name in ("threshold", "sigma", "h"):
            require(given[name] > 0, name, given[name], "positive")
        with outside_jit():
            shape = _heavy_shape(float(ratio), float(threshold), float(mu / sigma) * math.sqrt(h))
        return cls(-math.log(alpha) * shape / h)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.greater_than(self.lower)

    @property
    def _origin(self) -> Array:
        return self.lower

    def _kept(self) -> Array:
        """The probability above `lower` before truncation."""
        is_cut = self.lower > 0
        return jnp.where(is_cut, -jnp.expm1(-self.rate / jnp.where(is_cut, self.lower, 1)), 1)

    def _log_density(self, offset: Array) -> Array:
        nu = self.lower + offset
        return jnp.log(self.rate / self._kept()) - self.rate / nu - 2 * jnp.log(nu)

    def _near_tail(self, offset: Array) -> tuple[Array, Array]:
        nu, is_cut = self.lower + offset, self.lower > 0
        gap = self.rate / jnp.where(is_cut, self.lower, 1) * (offset / nu)
        below = jnp.log(jnp.where(is_cut, -jnp.expm1(-gap), 1)) - self.rate / nu
        above = jnp.log(-jnp.expm1(-self.rate / nu))
        return jnp.minimum(below, above) - jnp.log(self._kept()), above < below

    def _quantile(self, log_tail: Array, is_upper: Array) -> Array:
        share, is_cut = log_tail + jnp.log(self._kept()), self.lower > 0
        cut = -self.rate / jnp.where(is_cut, self.lower, 1)
        below = jnp.where(is_cut, jnp.logaddexp(cut, share), share)
        exponent = jnp.where(is_upper, log_complement(share), below)
        return jnp.maximum(-self.rate / exponent - self.lower, 0)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        q = jax.random.uniform(key, shape) + jnp.finfo(float).eps / 2
        return self._quantile(jnp.log(jnp.minimum(q, 1 - q)), q > 0.5)

    def _moments(self) -> tuple[float, float, float, float]:
        return math.inf, math.inf, math.nan, math.nan


def _heavy_shape(ratio: float, threshold: float, m: float) -> float:
    """The largest nu at which NIG(-m, m, 1, nu) has `ratio` times the normal's two tails."""
    normal = math.erfc(threshold / math.sqrt(2))
    require(normal > 0, "threshold", threshold, "small enough for a normal variable to exceed it")
    # The upper tail is the lower tail of the mirror image.
    skews = np.array([[m], [-m]])
    low, high = math.log(1e-6), math.log(1e14 * (1 + m**2))
    for _ in range(_ROUNDS):
        grid = np.linspace(low, high, _GRID)
        tails = NIG(-skews, skews, 1.0, np.exp(grid)).cdf(-threshold)
        ratios = np.asarray(tails).sum(axis=0) / normal
        (heavy,) = np.nonzero(ratios[:-1] >= ratio)
        # Until a heavy point is seen, close in on the heaviest.
        best = int(ratios.argmax())
        ends = [heavy[-1], heavy[-1] + 1] if heavy.size else [best - 1, best + 1]
        low, high = grid.take(ends, mode="clip")
        if heavy.size and high - low < 100 * np.finfo(tails.dtype).eps:
            break
    if not heavy.size:
        raise ValueError(
            f"ratio must be below {ratios.max():.4g}, the most that NIG noise reaches at a "
            f"threshold of {threshold}, but is {ratio}. Lower it, or raise the threshold."
        )
    return math.exp((low + high) / 2)

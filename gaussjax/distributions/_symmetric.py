"""NumPyro's normal and Student's t distributions, with accurate tails and more moments."""

import math

import jax.numpy as jnp
import numpyro.distributions
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from gaussjax.distributions._mixing import normal_tail
from gaussjax.distributions._mixtures import SkewT
from gaussjax.distributions._univariate import Borrowed, Univariate, checked, rough_score

_NEWTON_STEPS = 4


class PlainNormal(Univariate):
    arg_constraints = {"loc": constraints.real, "scale": constraints.positive}  # noqa: RUF012
    support = constraints.real

    def __init__(self, loc: ArrayLike, scale: ArrayLike):
        super().__init__(False, loc=loc, scale=scale)

    @property
    def _origin(self) -> Array:
        return self.loc

    def _log_density(self, offset: Array) -> Array:
        return -((offset / self.scale) ** 2 + math.log(2 * math.pi)) / 2 - jnp.log(self.scale)

    def _near_tail(self, offset: Array) -> tuple[Array, Array]:
        level, factor = normal_tail(jnp.where(offset > 0, -offset, offset) / self.scale)
        return level + jnp.log(factor), offset > 0

    def _quantile(self, log_tail: Array, is_upper: Array) -> Array:
        z = rough_score(log_tail)
        for _ in range(_NEWTON_STEPS):
            level, factor = normal_tail(z)
            mills = jnp.exp(level + z**2 / 2) * factor * math.sqrt(2 * math.pi)
            z -= (level + jnp.log(factor) - log_tail) * mills
        return self.scale * jnp.where(is_upper, -z, z)

    def _moments(self) -> tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]:
        return self.loc, self.scale**2, 0.0, 3.0


class _WithShape(Borrowed):
    @property
    def skewness(self) -> Float[Array, "*batch"]:
        return self._computed_by.skewness

    @property
    def kurtosis(self) -> Float[Array, "*batch"]:
        """The plain kurtosis, which is 3 for a normal distribution."""
        return self._computed_by.kurtosis


class Normal(_WithShape, numpyro.distributions.Normal):
    """NumPyro's normal distribution, with the tails and the moments that the others here have.

    Args:
        loc: the mean.
        scale: the standard deviation.

    Example:
        distributions.Normal(0.0, 1.0).log_sf(100.0)
    """

    def __init__(
        self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, *, validate_args: bool | None = None
    ):
        arrays, _ = checked(self.arg_constraints, loc=loc, scale=scale)
        super().__init__(*map(jnp.asarray, arrays.values()), validate_args=validate_args)

    @property
    def _computed_by(self) -> Univariate:
        return PlainNormal(self.loc, self.scale)


class StudentT(_WithShape, numpyro.distributions.StudentT):
    """NumPyro's Student's t, with quantiles that need no other package, far tails and moments.

    Args:
        df: the degrees of freedom. Moments of a lower order exist.
        loc: the centre.
        scale: the scale. The variance is scale² df / (df - 2).

    Example:
        distributions.StudentT(5.0).icdf(0.975)
    """

    def __init__(
        self,
        df: ArrayLike,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ):
        arrays, _ = checked(self.arg_constraints, df=df, loc=loc, scale=scale)
        super().__init__(*map(jnp.asarray, arrays.values()), validate_args=validate_args)

    @property
    def _computed_by(self) -> Univariate:
        return SkewT(self.loc, 0.0, self.scale, self.df)

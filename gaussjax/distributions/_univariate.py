"""What the scalar distributions share: checks, limits, and the derivatives of quantiles."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from gaussjax._core.checks import (
    as_finite,
    as_numbers,
    as_sample_shape,
    check_key,
    is_concrete,
    is_false,
)
from gaussjax._core.rules import with_rule_kept
from gaussjax.linalg._indexing import same_rank

_DEMANDS = {
    id(constraints.positive): "positive",
    id(constraints.nonnegative): "zero or positive",
}


def checked(rules: dict[str, Any], **values: ArrayLike) -> tuple[dict[str, Any], tuple[int, ...]]:
    """The parameters as arrays of one rank, which NumPyro expects, and their common shape."""
    arrays = {name: as_finite(value, name) for name, value in values.items()}
    for name, array in arrays.items():
        if is_concrete(array) and id(rules[name]) in _DEMANDS:
            require(rules[name](array), name, array, _DEMANDS[id(rules[name])])
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} has {array.shape}" for name, array in arrays.items())
        raise ValueError(f"The parameters' shapes must broadcast, but {shapes}.") from None
    return {name: x[(None,) * (len(shape) - x.ndim)] for name, x in arrays.items()}, shape


def require(holds: Any, name: str, value: Any, demand: str) -> None:
    """Refuse a value that is known to be bad."""
    if is_concrete(value) and is_false(holds):
        holds, value = np.broadcast_arrays(holds, value)
        raise ValueError(f"{name} must be {demand}, but got {value[~holds][0]}.")


class Tails:
    """Both tails of a scalar distribution, their logarithms and their inverses."""

    @property
    def _computed_by(self) -> "Univariate":
        raise NotImplementedError

    def cdf(self, value: ArrayLike) -> Float[Array, "*shape"]:
        """P(X <= value), to a small relative error in the lower tail.

        Args:
            value: the points, which broadcast with the parameters.

        Returns:
            The probability at each point.

        Example:
            distributions.GIG(1.0, 1.0, 1.0).cdf(0.4)
        """
        return jnp.exp(self.log_cdf(value))

    def sf(self, value: ArrayLike) -> Float[Array, "*shape"]:
        """The survival function P(X > value), to a small relative error in the upper tail.

        Args:
            value: the points, which broadcast with the parameters.

        Returns:
            The probability at each point.

        Example:
            distributions.GIG(1.0, 1.0, 1.0).sf(100.0)
        """
        return jnp.exp(self.log_sf(value))

    def log_cdf(self, value: ArrayLike) -> Float[Array, "*shape"]:
        """The logarithm of `cdf`, which stays accurate where that would underflow.

        Args:
            value: the points, which broadcast with the parameters.

        Returns:
            The logarithm at each point.

        Example:
            distributions.GIG(1.0, 1.0, 1.0).log_cdf(1e-4)
        """
        return _log_tail(self._computed_by, _argument(self, value, "value"), np.array(False))

    def log_sf(self, value: ArrayLike) -> Float[Array, "*shape"]:
        """The logarithm of `sf`, which stays accurate where that would underflow.

        Args:
            value: the points, which broadcast with the parameters.

        Returns:
            The logarithm at each point.

        Example:
            distributions.GIG(1.0, 1.0, 1.0).log_sf(1e4)
        """
        return _log_tail(self._computed_by, _argument(self, value, "value"), np.array(True))

    def icdf(self, q: ArrayLike, *, log: bool = False) -> Float[Array, "*shape"]:
        """The quantile function, which is the inverse of `cdf`.

        Args:
            q: the probabilities below the quantiles.
            log: whether q holds their logarithms.

        Returns:
            The quantiles.

        Example:
            distributions.GIG(1.0, 1.0, 1.0).icdf(0.8)
        """
        return self._inverse(q, log, is_upper=False)

    def isf(self, q: ArrayLike, *, log: bool = False) -> Float[Array, "*shape"]:
        """The inverse of `sf`, for quantiles far in the upper tail.

        Args:
            q: the probabilities above the quantiles.
            log: whether q holds their logarithms.

        Returns:
            The quantiles.

        Example:
            distributions.GIG(1.0, 1.0, 1.0).isf(1e-30)
        """
        return self._inverse(q, log, is_upper=True)

    def _inverse(self, q: ArrayLike, log: bool, is_upper: bool) -> Array:
        level = _argument(self, q, "q")
        if log:
            require(~(level > 0), "q", level, "the logarithm of a probability, at most 0")
        else:
            require(~((level < 0) | (level > 1)), "q", level, "a probability, from 0 to 1")
        return _quantile(self._computed_by, level, np.array(is_upper), log)


class Univariate(Tails, Distribution):
    """A continuous distribution on the real line or above a bound.

    A subclass gives the private methods, which see only finite values inside the support. They
    take offsets from `_origin`, which keeps the digits that matter next to a singularity.
    """

    def __init__(self, validate_args: bool | None, **values: ArrayLike):
        arrays, shape = checked(self.arg_constraints, **values)
        self.__dict__.update(arrays)
        self._check()
        super().__init__(shape, validate_args=validate_args)
        self.__dict__.update({name: jnp.asarray(array, float) for name, array in arrays.items()})

    def log_prob(
        self, value: ArrayLike, intermediates: list | None = None
    ) -> Float[Array, "*shape"]:
        """The log-density: minus infinity outside the support, or for bad traced parameters.

        Args:
            value: the points, which broadcast with the parameters.
            intermediates: unused. NumPyro passes it.

        Returns:
            One number for each point.

        Example:
            distributions.NIG(0.0, 1.0, 1.0, 2.0).log_prob([0.0, 3.0])
        """
        return _log_prob(self, _argument(self, value, "value"))

    @property
    def _computed_by(self) -> "Univariate":
        return self

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "*shape"]:
        """Exact draws, differentiable in the parameters.

        Args:
            key: a JAX random key.
            sample_shape: how many draws, as a shape.

        Returns:
            Shape `sample_shape + batch_shape`.

        Example:
            distributions.NIG(0.0, 1.0, 1.0, 2.0).sample(key, (5,))
        """
        check_key(key)
        return _sample(self, key, (*as_sample_shape(sample_shape), *self.batch_shape))

    @property
    def mean(self) -> Float[Array, "*batch"]:
        return _moments(self)[0]

    @property
    def variance(self) -> Float[Array, "*batch"]:
        return _moments(self)[1]

    @property
    def skewness(self) -> Float[Array, "*batch"]:
        return _moments(self)[2]

    @property
    def kurtosis(self) -> Float[Array, "*batch"]:
        """The plain kurtosis, which is 3 for a normal distribution."""
        return _moments(self)[3]

    def _check(self) -> None:
        """Refuse a bad combination of known parameters."""

    def _is_valid(self) -> Array:
        values = self.get_args().items()
        holds = [self.arg_constraints[name](x) & jnp.isfinite(x) for name, x in values]
        return functools.reduce(jnp.logical_and, holds)

    @property
    def _is_bounded(self) -> bool:
        """Whether the support starts at `_origin`."""
        return self.support is not constraints.real

    @property
    def _origin(self) -> Array:
        return jnp.zeros(())

    def _log_density(self, offset: Array) -> Array:
        raise NotImplementedError

    def _near_tail(self, offset: Array) -> tuple[Array, Array]:
        """The log-probability of one tail, with all its digits, and whether that is the upper."""
        raise NotImplementedError

    def _log_tail(self, offset: Array, is_upper: Array) -> Array:
        near, side = self._near_tail(offset)
        is_same = side == is_upper
        return jnp.where(is_same, near, log_complement(jnp.where(is_same, -1, near)))

    def _quantile(self, log_tail: Array, is_upper: Array) -> Array:
        """An offset, for a tail of at most a half. No derivative is taken through it."""
        raise NotImplementedError

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Offsets."""
        raise NotImplementedError

    def _moments(self) -> tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]:
        """Mean, variance, skewness and kurtosis."""
        raise NotImplementedError


class Borrowed(Tails):
    """A mixin for NumPyro's distributions, whose methods take only arrays and promote ranks."""

    batch_shape: tuple[int, ...]

    def log_prob(
        self, value: ArrayLike, intermediates: list | None = None
    ) -> Float[Array, "*shape"]:
        array = _argument(self, value, "value")
        if not array.size:  # NumPyro's transformed distributions divide by the size.
            return jnp.zeros(np.broadcast_shapes(array.shape, self.batch_shape))
        return self._borrowed("log_prob", array)

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "*shape"]:
        check_key(key)
        return self._borrowed("sample", key, as_sample_shape(sample_shape))

    def _borrowed(self, name: str, *arguments: Any) -> Array:
        with jax.numpy_rank_promotion("allow"):
            return getattr(super(), name)(*arguments)


def _argument(dist: Any, value: ArrayLike, name: str) -> Any:
    array = as_numbers(value, name)
    try:
        np.broadcast_shapes(array.shape, *(jnp.shape(x) for x in jax.tree.leaves(dist)))
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, but the batch has {dist.batch_shape}."
        ) from None
    return array.astype(jnp.result_type(float))


def aligned(*trees: Any) -> tuple:
    """Distributions and arrays with all leaves of one rank, so that no formula promotes any."""
    leaves, structure = jax.tree.flatten(trees)
    return jax.tree.unflatten(structure, same_rank(*leaves))


def _inside(dist: Univariate, offset: Array) -> tuple[Array, Array]:
    is_inside = jnp.isfinite(offset) & ((offset > 0) | (not dist._is_bounded))
    return is_inside, jnp.where(is_inside, offset, 1)


def log_density_at(dist: Univariate, offset: Array) -> Array:
    is_inside, safe = _inside(dist, offset)
    return jnp.where(is_inside & dist._is_valid(), dist._log_density(safe), -jnp.inf)


@jax.jit
def _log_prob(dist: Univariate, value: Array) -> Array:
    dist, value = aligned(dist, value)
    return jnp.where(jnp.isnan(value), jnp.nan, log_density_at(dist, value - dist._origin))


def log_complement(log_p: Array) -> Array:
    """log(1 - p), without cancellation at either end."""
    is_small = log_p < -math.log(2)
    small, large = jnp.where(is_small, log_p, -1), jnp.where(is_small, -1, jnp.minimum(log_p, 0))
    return jnp.where(is_small, jnp.log1p(-jnp.exp(small)), jnp.log(-jnp.expm1(large)))


def rough_score(log_tail: Array) -> Array:
    """About the normal quantile of a lower tail, to start a search from."""
    return jnp.where(log_tail > -80, ndtri(jnp.exp(log_tail)), -jnp.sqrt(-2 * log_tail))


@jax.jit
def _log_tail(dist: Univariate, value: Array, is_upper: Array) -> Array:
    dist, value = aligned(dist, value)
    offset = value - dist._origin
    is_inside, safe = _inside(dist, offset)
    limit = jnp.where((offset > 0) == is_upper, -jnp.inf, 0)
    found = jnp.where(is_inside, dist._log_tail(safe, is_upper), limit)
    return jnp.where(dist._is_valid() & ~jnp.isnan(value), found, jnp.nan)


@functools.partial(jax.jit, static_argnums=3)
def _quantile(dist: Univariate, q: Array, is_upper: Array, log: bool) -> Array:
    dist, q = aligned(dist, q)
    never, always = (-jnp.inf, 0) if log else (0, 1)
    is_inside = (q > never) & (q < always)
    level = jnp.where(is_inside, q, -1) if log else jnp.log(jnp.where(is_inside, q, 0.25))
    is_other = level > -math.log(2)
    tail = jnp.where(is_other, log_complement(level), level), is_other ^ is_upper
    offset = as_quantile(dist, *tail, lax.stop_gradient(dist)._quantile(*lax.stop_gradient(tail)))
    limit = jnp.where((q == never) ^ is_upper, 0 if dist._is_bounded else -jnp.inf, jnp.inf)
    is_valid = dist._is_valid() & (q >= never) & (q <= always)
    return jnp.where(is_valid, dist._origin + jnp.where(is_inside, offset, limit), jnp.nan)


@functools.partial(jax.jit, static_argnums=2)
def _sample(dist: Univariate, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    dist, _ = aligned(dist, np.broadcast_to(0, shape))
    return jnp.where(dist._is_valid(), dist._origin + dist._draw(key, shape), jnp.nan)


@jax.jit
def _moments(dist: Univariate) -> list[Array]:
    return [jnp.where(dist._is_valid(), moment, jnp.nan) for moment in dist._moments()]


@jax.custom_jvp
def as_quantile(dist: Univariate, log_tail: Array, is_upper: Array, offset: Array) -> Array:
    """`offset`, with the derivatives that keep its tail under `dist` at this logarithm."""
    return offset


@as_quantile.defjvp
def _as_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (dist, _, is_upper, _), offset = primals, with_rule_kept(as_quantile, *primals)
    level, drift = jax.jvp(lambda dist: dist._log_tail(offset, is_upper), (dist,), tangents[:1])
    slope = jnp.where(is_upper, -1, 1) * jnp.exp(level - dist._log_density(offset))
    return offset, (tangents[1] - drift) * slope

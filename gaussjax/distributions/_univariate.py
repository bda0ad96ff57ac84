"""What the scalar distributions share: checks, limits, and the derivatives of quantiles."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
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


class Univariate(Distribution):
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
        """The log-density: minus infinity outside the support, or for bad traced parameters."""
        return _log_prob(self, _argument(self, value, "value"))

    def cdf(self, value: ArrayLike) -> Float[Array, "*shape"]:
        """P(X <= value), to a small relative error in the lower tail."""
        return _cdf(self, _argument(self, value, "value"))

    def icdf(self, q: ArrayLike) -> Float[Array, "*shape"]:
        """The quantile at probability `q`."""
        level = _argument(self, q, "q")
        require(~((level < 0) | (level > 1)), "q", level, "a probability, from 0 to 1")
        return _icdf(self, level)

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "*shape"]:
        """Exact draws, differentiable in the parameters."""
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

    def _probability(self, offset: Array) -> Array:
        raise NotImplementedError

    def _quantile(self, q: Array) -> Array:
        """An offset. No derivative is taken through it."""
        raise NotImplementedError

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Offsets."""
        raise NotImplementedError

    def _moments(self) -> tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]:
        """Mean, variance, skewness and kurtosis."""
        raise NotImplementedError


class Borrowed:
    """A mixin for NumPyro's distributions, whose methods take only arrays and promote ranks."""

    batch_shape: tuple[int, ...]

    def log_prob(
        self, value: ArrayLike, intermediates: list | None = None
    ) -> Float[Array, "*shape"]:
        array = _argument(self, value, "value")
        if not array.size:  # NumPyro's transformed distributions divide by the size.
            return jnp.zeros(np.broadcast_shapes(array.shape, self.batch_shape))
        return self._borrowed("log_prob", array)

    def cdf(self, value: ArrayLike) -> Float[Array, "*shape"]:
        return self._borrowed("cdf", _argument(self, value, "value"))

    def icdf(self, q: ArrayLike) -> Float[Array, "*shape"]:
        return self._borrowed("icdf", _argument(self, q, "q"))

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


@jax.jit
def _cdf(dist: Univariate, value: Array) -> Array:
    dist, value = aligned(dist, value)
    offset = value - dist._origin
    is_inside, safe = _inside(dist, offset)
    probability = jnp.where(is_inside, dist._probability(safe), offset > 0)
    return jnp.where(dist._is_valid() & ~jnp.isnan(value), probability, jnp.nan)


@jax.jit
def _icdf(dist: Univariate, q: Array) -> Array:
    dist, q = aligned(dist, q)
    is_inside = (q > 0) & (q < 1)
    safe = jnp.where(is_inside, q, 0.25)
    offset = as_quantile(dist, safe, lax.stop_gradient(dist)._quantile(lax.stop_gradient(safe)))
    limit = jnp.where(q == 0, 0 if dist._is_bounded else -jnp.inf, jnp.inf)
    is_valid = dist._is_valid() & (q >= 0) & (q <= 1)
    return jnp.where(is_valid, dist._origin + jnp.where(is_inside, offset, limit), jnp.nan)


@functools.partial(jax.jit, static_argnums=2)
def _sample(dist: Univariate, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    dist, _ = aligned(dist, np.broadcast_to(0, shape))
    return jnp.where(dist._is_valid(), dist._origin + dist._draw(key, shape), jnp.nan)


@jax.jit
def _moments(dist: Univariate) -> list[Array]:
    return [jnp.where(dist._is_valid(), moment, jnp.nan) for moment in dist._moments()]


@jax.custom_jvp
def as_quantile(dist: Univariate, q: Array, offset: Array) -> Array:
    """`offset`, with the derivatives that keep its probability under `dist` equal to `q`."""
    return offset


@as_quantile.defjvp
def _as_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    dist, offset = primals[0], with_rule_kept(as_quantile, *primals)
    _, drift = jax.jvp(lambda dist: dist._probability(offset), (dist,), tangents[:1])
    return offset, (tangents[1] - drift) * jnp.exp(-dist._log_density(offset))

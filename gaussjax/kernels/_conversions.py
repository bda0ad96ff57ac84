"""Conversions between ways to describe an evenly sampled process. Lags lie along the last axis."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from gaussjax._core.checks import as_finite
from gaussjax.kernels._arguments import Numbers


def msd_to_acf(msd: Numbers) -> Float[Array, "*batch n"]:
    """From the mean squared displacement at lags 1 to n, the increments' acf at lags 0 to n - 1.

    Args:
        msd: shape (n,).

    Returns:
        Shape (n,).

    Example:
        kernels.msd_to_acf([1.0, 2.0, 3.0])
    """
    slope = jnp.diff(_sequence(msd, "msd", 1), prepend=0)
    return jnp.concatenate([slope[..., :1], 0.5 * jnp.diff(slope)], axis=-1)


def acf_to_msd(acf: Numbers) -> Float[Array, "*batch n"]:
    """From the increments' acf at lags 0 to n - 1, the mean squared displacement at lags 1 to n.

    Args:
        acf: the autocovariance of the increments, of shape (n,).

    Returns:
        Shape (n,).

    Example:
        kernels.acf_to_msd([1.0, 0.0, 0.0])
    """
    values = _sequence(acf, "acf", 1)
    return jnp.cumsum(2 * jnp.cumsum(values, axis=-1) - values[..., :1], axis=-1)


def acf_to_increment_acf(acf: Numbers) -> Float[Array, "*batch lags"]:
    """From a stationary series' acf at lags 0 to n - 1, that of its increments at 0 to n - 2.

    Args:
        acf: the autocovariance, of shape (n,).

    Returns:
        Shape (n - 1,).

    Example:
        kernels.acf_to_increment_acf([1.0, 0.5, 0.25])
    """
    values = _sequence(acf, "acf", 2)
    return msd_to_acf(2 * (values[..., :1] - values[..., 1:]))


def _sequence(values: Numbers, name: str, shortest: int) -> Array:
    array = as_finite(values, name)
    if array.ndim == 0 or array.shape[-1] < shortest:
        raise ValueError(f"{name} needs at least {shortest} lag(s), but has shape {array.shape}.")
    return jnp.asarray(array)

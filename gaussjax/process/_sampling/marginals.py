"""Non-Gaussian fields, by transforming each value of a Gaussian one."""

from collections.abc import Callable
from typing import Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array
from numpyro.distributions import Distribution

from gaussjax._core.checks import is_concrete
from gaussjax._core.programs import compiled
from gaussjax.kernels import Kernel
from gaussjax.process._covariance import Sites, between, nugget
from gaussjax.process._layout import points_of
from gaussjax.process._solvers.base import Draws
from gaussjax.process._specification import Specification


@runtime_checkable
class _HasPpf(Protocol):
    def ppf(self, q: np.ndarray, /) -> np.ndarray: ...


# A NumPyro distribution, or a frozen one of SciPy's.
Quantiles: TypeAlias = Distribution | _HasPpf


def to_marginal(
    draws: Draws, spec: Specification, noise: Array | None, marginal: Quantiles
) -> Draws:
    """Map zero-mean draws to the same quantiles of `marginal`."""
    probabilities = _probabilities(draws, spec.parameters.covariance, points_of(spec.where), noise)
    if hasattr(marginal, "ppf"):
        return _on_host(marginal.ppf, probabilities)
    try:
        return marginal.icdf(probabilities)  # type: ignore[union-attr]
    except (AttributeError, NotImplementedError):
        raise ValueError(
            "marginal needs a quantile function: `icdf` as in NumPyro, or `ppf` as in scipy.stats. "
            f"{type(marginal).__name__} has none."
        ) from None


def _on_host(quantile: Callable[[np.ndarray], np.ndarray], probabilities: Array) -> Array:
    """SciPy cannot be traced, so under `jit` or on several devices it is called back."""
    shape, dtype = probabilities.shape, probabilities.dtype

    def call(known: Array) -> np.ndarray:
        return np.asarray(quantile(np.asarray(known)), dtype)

    if is_concrete(probabilities):
        return jnp.asarray(call(probabilities))
    result = jax.ShapeDtypeStruct(shape, dtype)
    return jax.pure_callback(call, result, probabilities, vmap_method="expand_dims")


@compiled
def _probabilities(draws: Array, kernel: Kernel, points: Array, noise: Array | None) -> Array:
    sites = Sites.of_all(points, kernel._components)
    variance = between(kernel, sites, sites)
    variance += jnp.broadcast_to(nugget(noise), (len(points), kernel._components or 1)).ravel()
    precision = jnp.finfo(draws.dtype)
    standard = draws / jnp.sqrt(jnp.where(variance > 0, variance, 1))[None]
    return jnp.clip(ndtr(standard), precision.tiny, 1 - precision.epsneg)

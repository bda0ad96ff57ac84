"""The laws of the mixing variable u = V / h. Each is a GIG law with one shape parameter."""

import abc
import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array


@dataclasses.dataclass(frozen=True)
class Mixing(abc.ABC):
    @abc.abstractmethod
    def shape(self, nu: Array, mass: Array) -> Array:
        """The larger it is, the nearer u stays to 1."""

    @abc.abstractmethod
    def gig(self, shape: Array) -> tuple[Any, Any, Any]:
        """p, a and b."""

    @abc.abstractmethod
    def log_constant(self, shape: Array) -> Array: ...

    @abc.abstractmethod
    def energy(self, log_u: Array, u: Array, inverse: Array) -> Array:
        """log u has the log-density log_constant - shape · energy + slope · log u."""

    @property
    def slope(self) -> float:
        return 0.0

    @abc.abstractmethod
    def bulk(self, shape: Array) -> tuple[Array, Array]:
        """An interval of log u that holds nearly all of the law."""

    def moments(self, shape: Array) -> tuple[Array, Array]:
        """The mean and the variance of u."""
        return jnp.ones_like(shape), 1 / shape

    def log_density(self, log_u: Array, shape: Array) -> Array:
        energy = self.energy(log_u, jnp.exp(log_u), jnp.exp(-log_u))
        return self.log_constant(shape) - shape * energy + self.slope * log_u


class InverseGaussianMixing(Mixing):
    def shape(self, nu: Array, mass: Array) -> Array:
        return nu * mass

    def gig(self, shape: Array) -> tuple[Any, Any, Any]:
        return -0.5, shape, shape

    def log_constant(self, shape: Array) -> Array:
        return 0.5 * jnp.log(shape / (2 * math.pi))

    def energy(self, log_u: Array, u: Array, inverse: Array) -> Array:
        return (u - 1) ** 2 * inverse / 2

    @property
    def slope(self) -> float:
        return -0.5

    def bulk(self, shape: Array) -> tuple[Array, Array]:
        reach = jnp.arccosh(1 + 12 / shape)
        return -reach, reach


class GammaMixing(Mixing):
    def shape(self, nu: Array, mass: Array) -> Array:
        return nu * mass

    def gig(self, shape: Array) -> tuple[Any, Any, Any]:
        return shape, 2 * shape, 0.0

    def log_constant(self, shape: Array) -> Array:
        return shape * (jnp.log(shape) - 1) - gammaln(shape)

    def energy(self, log_u: Array, u: Array, inverse: Array) -> Array:
        return u - 1 - log_u

    def bulk(self, shape: Array) -> tuple[Array, Array]:
        root = jnp.sqrt(20 / shape)
        return -root - 5 / shape, jnp.log1p(root + 10 / shape)


class InverseGammaMixing(GammaMixing):
    def shape(self, nu: Array, mass: Array) -> Array:
        return nu / 2 + 0 * mass

    def gig(self, shape: Array) -> tuple[Any, Any, Any]:
        return -shape, 0.0, 2 * shape

    def energy(self, log_u: Array, u: Array, inverse: Array) -> Array:
        return inverse - 1 + log_u

    def bulk(self, shape: Array) -> tuple[Array, Array]:
        low, high = super().bulk(shape)
        return -high, -low

    def moments(self, shape: Array) -> tuple[Array, Array]:
        mean = jnp.where(shape > 1, shape / (shape - 1), jnp.inf)
        return mean, jnp.where(shape > 2, mean**2 / (shape - 2), jnp.inf)

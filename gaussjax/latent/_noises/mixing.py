"""Distributions of the mixing variable u = V / h: generalised inverse Gaussian, with one shape."""

import abc
import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array


def bounded_exp(log_u: Array) -> Array:
    """u, kept to where its square and that of its inverse are finite."""
    farthest = 0.2 * math.log(jnp.finfo(log_u.dtype).max)
    return jnp.exp(jnp.clip(log_u, -farthest, farthest))


@dataclasses.dataclass(frozen=True)
class Mixing(abc.ABC):
    # The coefficient of log u in the log-density: see `energy`.
    slope: ClassVar[float] = 0.0
    # A shape at which the tails are clearly heavy, and the variance is finite.
    usual_shape: ClassVar[float] = 1.0
    # How many points of a lattice resolve its bulk.
    points: ClassVar[int] = 12

    @abc.abstractmethod
    def shape(self, nu: Array | np.ndarray, mass: Array | np.ndarray) -> Array | np.ndarray:
        """The larger it is, the nearer u stays to 1."""

    @abc.abstractmethod
    def gig(self, shape: Array) -> tuple[Array | float, Array | float, Array | float]:
        """p, a and b."""

    @abc.abstractmethod
    def log_constant(self, shape: Array) -> Array: ...

    @abc.abstractmethod
    def energy(self, log_u: Array, u: Array, inverse: Array) -> Array:
        """log u has the log-density log_constant - shape · energy + slope · log u."""

    @abc.abstractmethod
    def bulk(self, shape: Array) -> tuple[Array, Array]:
        """An interval of log u that holds nearly all of the distribution."""

    @abc.abstractmethod
    def flow(self, log_u: Array) -> Array:
        """How log u moves with log shape, if shape · energy stays the same."""

    def squeezed(self, log_u: Array, shape: Array) -> Array:
        """A scale on which the bulk has no long tail."""
        return log_u

    def stretched(self, t: Array, shape: Array) -> tuple[Array, Array | float]:
        """The inverse of `squeezed`, and the logarithm of its slope."""
        return t, 0.0

    def from_standard(self, z: Array, shape: Array) -> tuple[Array, Array]:
        """log u from a variable of about unit scale, and the logarithm of that map's slope."""
        low, high = (self.squeezed(end, shape) for end in self.bulk(shape))
        scale = (high - low) / 9
        log_u, log_slope = self.stretched((low + high) / 2 + scale * z, shape)
        return log_u, log_slope + jnp.log(scale)

    def moments(self, shape: Array) -> tuple[Array, Array]:
        """The mean and the variance of u."""
        return jnp.ones_like(shape), 1 / shape

    def log_density(self, log_u: Array, shape: Array) -> Array:
        energy = self.energy(log_u, u := bounded_exp(log_u), 1 / u)
        return self.log_constant(shape) - shape * energy + self.slope * log_u


class InverseGaussianMixing(Mixing):
    slope = -0.5

    def shape(self, nu: Array | np.ndarray, mass: Array | np.ndarray) -> Array | np.ndarray:
        return nu * mass

    def gig(self, shape: Array) -> tuple[Array | float, Array | float, Array | float]:
        return -0.5, shape, shape

    def log_constant(self, shape: Array) -> Array:
        return 0.5 * jnp.log(shape / (2 * math.pi))

    def energy(self, log_u: Array, u: Array, inverse: Array) -> Array:
        return (u - 1) ** 2 * inverse / 2

    def bulk(self, shape: Array) -> tuple[Array, Array]:
        reach = jnp.arccosh(1 + 12 / shape)
        return -reach, reach

    def flow(self, log_u: Array) -> Array:
        return -jnp.tanh(log_u / 2)

    def from_standard(self, z: Array, shape: Array) -> tuple[Array, Array]:
        return 2 * jnp.arcsinh(z / (2 * jnp.sqrt(shape))), -0.5 * jnp.log(shape + z**2 / 4)


class GammaMixing(Mixing):
    points = 32

    def shape(self, nu: Array | np.ndarray, mass: Array | np.ndarray) -> Array | np.ndarray:
        return nu * mass

    def gig(self, shape: Array) -> tuple[Array | float, Array | float, Array | float]:
        return shape, 2 * shape, 0.0

    def log_constant(self, shape: Array) -> Array:
        return shape * (jnp.log(shape) - 1) - gammaln(shape)

    def energy(self, log_u: Array, u: Array, inverse: Array) -> Array:
        return u - 1 - log_u

    def bulk(self, shape: Array) -> tuple[Array, Array]:
        root = jnp.sqrt(20 / shape)
        return -root - 5 / shape, jnp.log1p(root + 10 / shape)

    def flow(self, log_u: Array) -> Array:
        is_small = jnp.abs(log_u) < 1e-4
        safe = jnp.where(is_small, 1, log_u)
        return jnp.where(is_small, -log_u / 2, safe / (bounded_exp(safe) - 1) - 1)

    def _pivot(self, shape: Array) -> Array:
        return jnp.log1p(0.3 / shape)

    def squeezed(self, log_u: Array, shape: Array) -> Array:
        return jnp.arcsinh((log_u - self._pivot(shape)) / 2)

    def stretched(self, t: Array, shape: Array) -> tuple[Array, Array | float]:
        growth = jnp.exp(t)
        return self._pivot(shape) + growth - 1 / growth, jnp.log(growth + 1 / growth)


class InverseGammaMixing(GammaMixing):
    usual_shape, points = 3.0, 12

    def shape(self, nu: Array | np.ndarray, mass: Array | np.ndarray) -> Array | np.ndarray:
        return nu / 2 + 0 * mass

    def gig(self, shape: Array) -> tuple[Array | float, Array | float, Array | float]:
        return -shape, 0.0, 2 * shape

    def energy(self, log_u: Array, u: Array, inverse: Array) -> Array:
        return inverse - 1 + log_u

    def bulk(self, shape: Array) -> tuple[Array, Array]:
        low, high = super().bulk(shape)
        return -high, -low

    def _pivot(self, shape: Array) -> Array:
        return -super()._pivot(shape)

    def flow(self, log_u: Array) -> Array:
        return -super().flow(-log_u)

    def moments(self, shape: Array) -> tuple[Array, Array]:
        mean = jnp.where(shape > 1, shape / (shape - 1), jnp.inf)
        return mean, jnp.where(shape > 2, mean**2 / (shape - 2), jnp.inf)

"""The kernel of a linear function with random slopes."""

import jax.numpy as jnp
from jaxtyping import Array

from gaussjax.kernels._arguments import sigma_parameter
from gaussjax.kernels._base import Kernel
from gaussjax.linalg._indexing import product
from gaussjax.params import Value


class Linear(Kernel):
    """sigma² x1 · x2: a line or plane through the origin, whose slopes have the sd `sigma`.

    It is not stationary, so it gets the dense solver. A trend whose slope is a parameter keeps
    the fast solvers: pass x as `covariates` for that.

    Args:
        sigma: in units of y for each unit of x.

    Example:
        kernels.Linear() * kernels.Periodic(gj.fixed(12.0))  # a season that grows
    """

    sigma: Value = sigma_parameter()

    def _between(self, x1: Array, x2: Array) -> Array:
        return self.sigma**2 * jnp.sum(product(x1, x2), axis=-1)

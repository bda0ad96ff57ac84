"""A NumPyro constraint for antisymmetric matrices."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpyro.distributions import biject_to, constraints, transforms


class _AntisymmetricMatrix(constraints.Constraint):
    event_dim = 2
    description = "an antisymmetric matrix"

    def __call__(self, x: Array | np.ndarray) -> Array | np.ndarray | np.bool_:
        return (abs(x + x.swapaxes(-1, -2)) <= 1e-12).all(axis=(-2, -1))

    def feasible_like(self, prototype: ArrayLike) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {})


antisymmetric = _AntisymmetricMatrix()


class _FromUpperTriangle(transforms.ParameterFreeTransform):
    domain = constraints.real_vector
    codomain = antisymmetric

    def __call__(self, x: Any) -> Array:
        shape = self.forward_shape(x.shape)
        upper = jnp.zeros(shape, x.dtype).at[..., *np.triu_indices(shape[-1], 1)].set(x)
        return upper - upper.swapaxes(-1, -2)

    def _inverse(self, y: Any) -> Array:
        return y[..., *np.triu_indices(y.shape[-1], 1)]

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return jnp.zeros(x.shape[:-1], x.dtype)

    def forward_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        side = (1 + math.isqrt(1 + 8 * shape[-1])) // 2
        return (*shape[:-1], side, side)

    def inverse_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return (*shape[:-2], math.comb(shape[-1], 2))


biject_to.register(_AntisymmetricMatrix, lambda _: _FromUpperTriangle())

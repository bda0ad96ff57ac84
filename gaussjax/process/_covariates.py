"""Reading the covariates of a Gaussian process."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from gaussjax._checks import as_finite, is_concrete


def read_covariates(
    covariates: Any, shape: tuple[int, ...], name: str = "covariates"
) -> Float[Any, "n k"]:
    values, size = as_finite(covariates, name), math.prod(shape)
    if values.size == 0 or not {values.shape, values.shape[:-1]} & {shape, (size,)}:
        raise ValueError(
            f"{name} must have one row for each of {size} points, but has shape {values.shape}."
        )
    return values.reshape(size, -1).astype(float if is_concrete(values) else jnp.result_type(float))

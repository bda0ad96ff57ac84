"""Draws of the observations of a zero-mean process: the solver's, checked and with noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from gaussjax._core.programs import compiled
from gaussjax.linalg._indexing import product
from gaussjax.linalg._operator import check_positive_definite
from gaussjax.process._layout import Layout
from gaussjax.process._solvers.base import Draws, Task
from gaussjax.process._solvers.choice import sample_process
from gaussjax.process._solvers.dense import draw_dense
from gaussjax.process._solvers.equal_errors import in_quadrature
from gaussjax.process._specification import Specification


def noise_of(spec: Specification) -> Array | None:
    """The sd of noise and errors together. It broadcasts to (points, components)."""
    errors = spec.error_variances
    if errors is not None and errors.ndim:
        errors = errors.reshape(-1, spec.kernel._components or 1)
    return in_quadrature(spec.parameters.noise, errors)


def draw_data(spec: Specification, key: PRNGKeyArray, count: int, noise: Array | None) -> Draws:
    process_key, noise_key = jax.random.split(key)
    kernel, x = spec.parameters.covariance, spec.where
    if isinstance(x, Layout):
        task = Task(kernel, x, name=spec.solver, neighbours=spec.neighbours)
        draws = sample_process(task, process_key, count)
    else:
        draws = draw_dense(process_key, kernel, x, count)
    check_positive_definite(_all_finite(draws), draws, "The covariance of this kernel")
    return draws if noise is None else add_noise(noise_key, draws, noise, kernel._components or 1)


@compiled
def _all_finite(draws: Array) -> Array:
    return jnp.isfinite(jnp.sum(draws))


@compiled
def add_noise(key: PRNGKeyArray, draws: Draws, noise: Array, components: int) -> Draws:
    shape = len(draws), draws.shape[1] // components, components
    errors = jax.random.normal(key, shape, draws.dtype)
    return draws + product(noise, errors).reshape(draws.shape)

"""Exact draws of a zero-mean process, by the method that its structure allows."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from gaussjax._core.checks import is_concrete, is_false
from gaussjax._core.module import compiled
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.kernels._fou import MeanReverting
from gaussjax.linalg._dense import square_root
from gaussjax.linalg._fallback import with_fallback
from gaussjax.linalg._fft.embedding import sample_series
from gaussjax.linalg._fft.lattice import draw_lattice, find_embedding, lattice_lags
from gaussjax.linalg._indexing import product
from gaussjax.linalg._kronecker import multiply_axes
from gaussjax.linalg._operator import check_positive_definite
from gaussjax.process._covariance import Sites, between_increments, matrix, with_increment
from gaussjax.process._grid import Grid
from gaussjax.process._initial_value import starts_from_value
from gaussjax.process._layout import Layout
from gaussjax.process._solvers.choice import (
    DENSE_LIMIT,
    LARGEST_LATTICE,
    as_step,
    axis_units,
    split_by_factor,
    too_large,
)
from gaussjax.process._solvers.exact import Series, series_acf
from gaussjax.process._solvers.neighbours import coarse_to_fine, earlier_neighbours
from gaussjax.process._solvers.vecchia import local_regressions, simulate_in_turn

Draws = Float[Array, "count entries"]

_LARGEST_EMBEDDING = 2**26
# Up to here a dense factor is cheaper than a search for a valid embedding.
_DENSE_UP_TO = 400


def sample_observations(
    key: PRNGKeyArray,
    kernel: Kernel,
    x: Any,
    noise: Array | None,
    count: int,
    neighbours: int | None,
) -> Draws:
    """Draws with noise. With `neighbours`, Vecchia's approximation stands in for a dense matrix."""
    process_key, noise_key = jax.random.split(key)
    draws = sample_process(process_key, kernel, x, count, neighbours)
    check_positive_definite(_all_finite(draws), draws, "The covariance of this kernel")
    return draws if noise is None else add_noise(noise_key, draws, noise, kernel._components or 1)


@jax.jit
def _all_finite(draws: Array) -> Array:
    return jnp.isfinite(jnp.sum(draws))


@functools.partial(jax.jit, static_argnums=3)
def add_noise(key: PRNGKeyArray, draws: Draws, noise: Array, components: int) -> Draws:
    errors = jax.random.normal(
        key, (len(draws), draws.shape[1] // components, components), draws.dtype
    )
    return draws + product(noise, errors).reshape(draws.shape)


def is_structured(kernel: Kernel, x: Any) -> bool:
    """Whether draws at these points need no dense matrix."""
    if starts_from_value(kernel):
        kernel = kernel._stationary()
    return isinstance(x, Layout) and all(
        _is_separable(part, x) or _fits_lattice(part, x) for part in kernel._summands()
    )


def sample_process(
    key: PRNGKeyArray, kernel: Kernel, x: Any, count: int, neighbours: int | None = None
) -> Draws:
    if not isinstance(x, Layout):
        return _dense(key, kernel, x, count)
    if starts_from_value(kernel):
        return _started(key, kernel, x, count, neighbours)
    summands = kernel._summands()
    if len(summands) > 1 and is_structured(kernel, x):
        keys = jax.random.split(key, len(summands))
        pairs = zip(keys, summands, strict=True)
        terms = (sample_process(key, part, x, count, neighbours) for key, part in pairs)
        return functools.reduce(jnp.add, terms)
    if _is_separable(kernel, x):
        return _separable(key, kernel, x, count)
    if _fits_lattice(kernel, x):
        assert x.grid is not None
        draws = (
            _series(key, kernel, x.grid, count)
            if x.dimension == 1
            else _field(key, kernel, x, count, neighbours)
        )
        if draws is not None:
            return draws if x.places is None else _at_points(draws, x.cells, x.grid.size)
    distinct, which = np.unique(x.points, axis=0, return_inverse=True)
    if neighbours is None:
        draws = _dense(
            key, kernel, distinct - (distinct[0] if kernel._kind is Kind.STATIONARY else 0), count
        )
    else:
        draws = _vecchia(key, kernel, distinct, count, neighbours)
    return _at_points(draws, which.ravel(), len(distinct))


@functools.partial(jax.jit, static_argnums=2)
def _at_points(draws: Draws, index: Array, size: int) -> Draws:
    components = draws.shape[1] // size
    return draws.reshape(len(draws), size, components)[:, index].reshape(
        len(draws), len(index) * components
    )


def _fits_lattice(kernel: Kernel, x: Layout) -> bool:
    # A few points on a vast grid, such as whole metres across a county, count as scattered.
    if x.grid is None or x.grid.size > min(
        max(x.size**2 // 30, x.size), max(LARGEST_LATTICE, x.size)
    ):
        return False
    if x.dimension == 1:
        return kernel._kind is not Kind.GENERAL and x.grid.size > 1
    return kernel._kind is Kind.STATIONARY and x.dimension <= 3 and x.size > _DENSE_UP_TO


def _is_separable(kernel: Kernel, x: Layout) -> bool:
    if len(kernel._factors(x.dimension)) < 2:
        return False
    return (x.places is None and x.grid is not None) or (
        math.prod(layout.size for _, layout, _ in split_by_factor(kernel, x)) <= 16 * x.size
    )


def _dense(key: PRNGKeyArray, kernel: Kernel, points: Any, count: int) -> Draws:
    size = len(points) * (kernel._components or 1)
    if size > DENSE_LIMIT:
        raise too_large(size, "An exact draw at these points")
    return _draw_dense(key, kernel, points, count)


@compiled
def _draw_dense(key: PRNGKeyArray, kernel: Kernel, points: Array, count: int) -> Draws:
    root = _root(kernel, points)
    return jax.random.normal(key, (count, len(root)), root.dtype) @ root.T


@compiled
def _root(kernel: Kernel, points: Array) -> Array:
    return square_root(matrix(kernel, Sites.of_all(points, kernel._components)))


def _started(
    key: PRNGKeyArray, kernel: MeanReverting, x: Layout, count: int, neighbours: int | None
) -> Draws:
    with_zero = Layout.of(np.concatenate([[0.0], x.points[:, 0]]))
    draws = sample_process(key, kernel._stationary(), with_zero, count, neighbours)
    return draws[:, 1:] - draws[:, :1] * kernel._memory(x.points.T)


_series_acf = compiled(series_acf)


def _series(key: PRNGKeyArray, kernel: Kernel, grid: Grid, count: int) -> Draws:
    (n,), step = grid.shape, np.array(grid.step, jnp.result_type(float))

    def stationary(key: PRNGKeyArray, length: int) -> Array:
        return sample_series(key, lambda lags: _series_acf(kernel, lags, step), length, count)

    if kernel._kind is Kind.STATIONARY:
        return stationary(key, n).reshape(count, n)
    # A path is zero at time 0. If that is a grid point nearby, the grid is extended to reach it.
    zero = -grid.start[0] / grid.step[0]
    if abs(zero - round(zero)) < 1e-9 and -n <= zero <= 2 * n:
        first, last = min(round(zero), 0), max(round(zero), n - 1)
        return _integrate(stationary(key, last - first), round(zero) - first, -first, n)
    path_key, level_key = jax.random.split(key)
    path = _integrate(stationary(path_key, n - 1), 0, 0, n)
    return _anchor(level_key, kernel, path, step, np.array(grid.start))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _integrate(increments: Float[Array, "count m *p"], zero: int, first: int, n: int) -> Draws:
    path = jnp.cumsum(increments, axis=1)
    path = jnp.concatenate([jnp.zeros_like(path[:, :1]), path], axis=1)
    path = path[:, first : first + n] - path[:, zero, None]
    return path.reshape(len(path), math.prod(path.shape[1:]))


@compiled
def _anchor(key: PRNGKeyArray, kernel: Kernel, path: Draws, step: Array, start: Array) -> Draws:
    """Draw X(0) given a path that is zero at `start`, and subtract it."""
    p = kernel._components
    n = path.shape[1] // (p or 1)
    sites = Sites.of_all(jnp.arange(n)[:, None] * step[None], p)
    first, zero = Sites.of_all(jnp.zeros((1, 1)), p), Sites.of_all(-start[None], p)
    cross = with_increment(kernel, sites, first.as_column(), zero.as_column())
    weights = Series(step, n - 1, p, "auto").precision(kernel, None).solve(cross)
    prior = between_increments(kernel, (first.as_column(), zero.as_column()), (first, zero))
    root = square_root(prior - weights @ cross.T, trusted=True)
    level = path @ weights.T + jax.random.normal(key, (len(path), p or 1), path.dtype) @ root.T
    return path - jnp.tile(level, n)


@compiled
def _on_lattice(kernel: Kernel, halves: tuple[int, ...], step: Array) -> Array:
    return kernel._at_lag(lattice_lags(halves, step))


def _field(
    key: PRNGKeyArray, kernel: Kernel, x: Layout, count: int, neighbours: int | None
) -> Draws | None:
    """Draws on a whole grid, or None if no embedding is valid and another method can take over."""
    assert x.grid is not None
    grid, step, fits_densely = x.grid, as_step(x), x.size <= DENSE_LIMIT
    largest = min(x.size**2 // 8, _LARGEST_EMBEDDING) if fits_densely else _LARGEST_EMBEDDING
    roots, valid = find_embedding(
        lambda halves: _on_lattice(kernel, halves, step), grid.shape, largest
    )
    if is_false(valid):
        if fits_densely or neighbours is not None:
            return None
        raise ValueError(
            f"No circulant embedding of up to {_LARGEST_EMBEDDING:,} cells is valid for this "
            "kernel: its range is too long beside the grid. "
            f"{too_large(x.size, 'The other exact method')}"
        )
    draws = draw_lattice(key, roots, grid.shape, count)
    if is_concrete(valid):
        return draws
    if grid.size > DENSE_LIMIT // 3:
        return jnp.where(valid, draws, jnp.nan)
    return with_fallback(
        valid, draws, lambda: _draw_dense(key, kernel, grid.points - grid.start, count)
    )


def _separable(key: PRNGKeyArray, kernel: Kernel, x: Layout, count: int) -> Draws:
    """Draw the longest factor by its own best method, and mix the draws along the others."""
    factors, layouts, which = zip(*split_by_factor(kernel, x), strict=True)
    sizes = [layout.size for layout in layouts]
    longest = int(np.argmax(sizes))
    others = [k for k in range(len(sizes)) if k != longest]
    if (widest := max(sizes[k] for k in others)) > DENSE_LIMIT:
        raise too_large(widest, "An exact draw at these points")
    draws = sample_process(
        key, factors[longest], layouts[longest], count * math.prod(sizes) // sizes[longest]
    )
    running = [*others, longest]
    positions = np.ravel_multi_index([which[k] for k in running], [sizes[k] for k in running])
    return _mix([_root(factors[k], layouts[k].points) for k in others], draws, positions)


@jax.jit
def _mix(roots: list[Array], draws: Array, positions: Array) -> Draws:
    shape = (*map(len, roots), draws.shape[1])
    tensor = draws.reshape(len(draws) // math.prod(shape[:-1]), *shape)
    return multiply_axes([*roots, None], tensor).reshape(len(tensor), math.prod(shape))[
        :, positions
    ]


def _vecchia(
    key: PRNGKeyArray, kernel: Kernel, points: np.ndarray, count: int, neighbours: int
) -> Draws:
    scaled = points / axis_units(points, kernel)
    order = coarse_to_fine(scaled)
    # A path is drawn outward from the origin, where it is zero unless it has a stationary part.
    known = int(all(part._kind is Kind.INTRINSIC for part in kernel._summands()))
    drawn = order[np.any(points[order] != 0, axis=1)] if known else order
    ordered, scaled = (np.pad(array[drawn], ((known, 0), (0, 0))) for array in (points, scaled))
    earlier = earlier_neighbours(scaled, neighbours, first=known)
    targets = np.arange(known, len(ordered))
    weights, variances = local_regressions(
        kernel,
        ordered,
        np.zeros(len(ordered)),
        targets,
        earlier,
        with_level=not known,
        for_draws=True,
    )
    noise = jax.random.normal(key, (len(drawn), count))
    values = simulate_in_turn(jnp.zeros((known, count)), earlier, weights, variances, noise)
    return jnp.zeros((count, len(points))).at[:, drawn].set(values.T)

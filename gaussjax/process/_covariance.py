"""Evaluating a kernel between observations, each a point and perhaps a component there."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from gaussjax._core.checks import is_concrete
from gaussjax._core.eager import array_module, local
from gaussjax._core.module import AnyArray
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.kernels._matern import with_tables
from gaussjax.linalg._indexing import same_rank
from gaussjax.process._layout import Layout, Where, points_of

_TILE = 128
# The kernel and the noise, as a function of the coordinates that a fit searches.
Family: TypeAlias = Callable[[Array], tuple[Kernel, Array | None]]


class Sites(NamedTuple):
    x: Float[Any, "*batch d"]
    component: Int[Any, "*batch"] | None = None
    # The known variance of each observation's error.
    errors: Float[Any, "*batch"] | None = None

    @classmethod
    def of_all(cls, points: Float[Any, "n d"], components: int | None) -> "Sites":
        """Every component at every point, in the order of flattened data."""
        if components is None:
            return cls(points)
        return cls(points.repeat(components, axis=0), np.tile(np.arange(components), len(points)))

    @classmethod
    def of(
        cls, x: Where, kernel: Kernel, entries: np.ndarray, errors: AnyArray | None = None
    ) -> "Sites":
        """Those of some entries of the flattened data."""
        points, p = shifted(points_of(x), x, kernel), kernel._components
        own = None if errors is None else local(errors)[entries]
        return cls(points[entries // (p or 1)], None if p is None else entries % p, own)

    def noise_variance(self, noise: Array | None) -> Float[AnyArray, "*batch"]:
        variance = nugget(noise)
        variance = variance[self.component] if variance.ndim else variance
        variance = array_module().broadcast_to(variance, self.x.shape[:-1])
        return variance if self.errors is None else variance + self.errors

    def take(self, index: Any) -> "Sites":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def as_column(self) -> "Sites":
        return self.take((slice(None), None))


def shifted(points: AnyArray, x: Where, kernel: Kernel) -> AnyArray:
    """Points relative to the start of x, if the kernel allows: large coordinates carry rounding."""
    if not isinstance(x, Layout) or kernel._kind is Kind.GENERAL:
        return points
    if x.grid is None or not is_concrete(points):
        return points - (x.points[:1] if x.grid is None else np.array([x.grid.start]))
    points = np.asarray(points)
    steps = np.round((points - x.grid.start) / x.grid.step)
    return np.where(points == x.grid._at(steps), steps * x.grid.step, points - x.grid.start)


def successive_pairs(entries: np.ndarray, components: int | None) -> Int[np.ndarray, "2 m"]:
    """Each observation that has an earlier one of its component, under the latest such."""
    component = entries % (components or 1)
    grouped = np.argsort(component, kind="stable")
    pairs = np.stack([grouped[:-1], grouped[1:]])[:, np.diff(component[grouped]) == 0]
    return pairs[:, np.argsort(pairs[1])]


def matches(sites: Sites, targets: Sites) -> Int[np.ndarray, " t"]:
    """For each target an observation at the same site, or -1."""
    keys = np.concatenate([np.column_stack(jax.tree.leaves(s[:2])) for s in (sites, targets)])
    # A stable sort puts an observation first in each run of equal sites.
    order = np.lexsort(keys.T)
    starts = np.concatenate([[True], np.any(np.diff(keys[order], axis=0) != 0, axis=1)])
    first = np.empty(len(keys), int)
    first[order] = order[starts][np.cumsum(starts) - 1]
    return np.where(first < len(sites.x), first, -1)[len(sites.x) :]


def _aligned(*sites: Sites) -> list[Sites]:
    points, components = (same_rank(*parts) for parts in zip(*(s[:2] for s in sites), strict=True))
    return list(map(Sites, points, components))


def _pick(values: Array, a: Sites, b: Sites) -> Array:
    if a.component is None or b.component is None:
        return values
    p = values.shape[-1]
    which = jnp.broadcast_to(a.component * p + b.component, values.shape[:-2])
    flat = values.reshape(*which.shape, p * p)
    return jnp.take_along_axis(flat, which[..., None], axis=-1)[..., 0]


def between(kernel: Kernel, a: Sites, b: Sites) -> Array:
    """Cov(X(a), X(b)), for sites that broadcast together."""
    a, b = _aligned(a, b)
    return _pick(kernel._between(a.x, b.x), a, b)


def at_lags(kernel: Kernel, a: Sites, b: Sites) -> Array:
    """`between`, or for an intrinsic process what serves as that for its increments."""
    a, b = _aligned(a, b)
    return _pick(kernel._at_lag(b.x - a.x), a, b)


def with_increment(kernel: Kernel, a: Sites, start: Sites, end: Sites) -> Array:
    """Cov(X(a), X(end) - X(start)) of an intrinsic process, up to a term that is free of a."""
    a, start, end = _aligned(a, start, end)
    return _pick(kernel._change(start.x - a.x, end.x - start.x), a, start)


def between_increments(kernel: Kernel, a: tuple[Sites, Sites], b: tuple[Sites, Sites]) -> Array:
    """The covariance of two increments, each given as its start and its end."""
    return with_increment(kernel, a[1], *b) - with_increment(kernel, a[0], *b)


def matrix(
    kernel: Kernel,
    sites: Sites,
    noise: Float[AnyArray, " n"] | None = None,
    real: Bool[AnyArray, " n"] | None = None,
) -> Float[Array, "n n"]:
    """Plus the variances `noise`. Entries that are not `real` are independent, with variance 1.

    It is filled tile by tile, so that what a formula holds stays in the cache.
    """
    n = len(sites.x)
    given = jax.tree.map(jnp.asarray, (sites._replace(errors=None), np.arange(n), noise, real))
    kernel, count = with_tables(kernel, n * n // 2), -(-n // _TILE)
    side = -(-n // count)

    def from_(first: Any) -> Any:
        return jax.tree.map(lambda own: lax.dynamic_slice_in_dim(own, first, side), given)

    def tile(row: Any, column: Any) -> Array:
        (a, i, variance, is_real), (b, j, _, is_also_real) = from_(row), from_(column)
        values, is_diagonal = between(kernel, a.as_column(), b), i[:, None] == j[None]
        values = values if variance is None else values + is_diagonal * variance[:, None]
        if is_real is None:
            return values
        return jnp.where(is_real[:, None] & is_also_real[None], values, is_diagonal)

    def fill(whole: Array, corner: Array) -> tuple[Array, None]:
        values = jax.checkpoint(tile, prevent_cse=False)(*corner)
        whole = lax.dynamic_update_slice(whole, values.T, (corner[1], corner[0]))
        return lax.dynamic_update_slice(whole, values, (corner[0], corner[1])), None

    if count == 1:
        return tile(0, 0)
    corners = np.minimum(side * np.column_stack(np.tril_indices(count)), n - side)
    # Zeros would be shared with another array, and so be copied.
    return lax.scan(fill, jnp.full((n, n), -1.0), jnp.asarray(corners))[0]


def nugget(noise: Array | None) -> Any:
    """The variance of the measurement noise."""
    return array_module().zeros(()) if noise is None else local(noise) ** 2

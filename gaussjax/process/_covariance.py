"""Evaluating a kernel between observations, each a point and perhaps a component there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._core.chunks import map_in_chunks
from gaussjax.kernels import Kernel
from gaussjax.linalg._indexing import same_rank


class Sites(NamedTuple):
    x: Float[Any, "*batch d"]
    component: Int[Any, "*batch"] | None = None

    @classmethod
    def of_all(cls, points: Float[Any, "n d"], components: int | None) -> "Sites":
        """Every component at every point, in the order of flattened data."""
        if components is None:
            return cls(points)
        return cls(points.repeat(components, axis=0), np.tile(np.arange(components), len(points)))

    def take(self, index: Any) -> "Sites":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def as_column(self) -> "Sites":
        return self.take((slice(None), None))


def _aligned(*sites: Sites) -> list[Sites]:
    points, components = (same_rank(*parts) for parts in zip(*sites, strict=True))
    return list(map(Sites, points, components))


def _pick(values: Array, a: Sites, b: Sites) -> Array:
    if a.component is None or b.component is None:
        return values
    p = values.shape[-1]
    which = jnp.broadcast_to(a.component * p + b.component, values.shape[:-2])
    return jnp.take_along_axis(values.reshape(*which.shape, p * p), which[..., None], axis=-1)[
        ..., 0
    ]


def between(kernel: Kernel, a: Sites, b: Sites) -> Array:
    """Cov(X(a), X(b)), for sites that broadcast together."""
    a, b = _aligned(a, b)
    return _pick(kernel._between(a.x, b.x), a, b)


def with_increment(kernel: Kernel, a: Sites, start: Sites, end: Sites) -> Array:
    """Cov(X(a), X(end) - X(start)) of a path, up to a term that does not depend on a."""
    a, start, end = _aligned(a, start, end)
    return _pick(kernel._change(start.x - a.x, end.x - start.x), a, start)


def between_increments(kernel: Kernel, a: tuple[Sites, Sites], b: tuple[Sites, Sites]) -> Array:
    """The covariance of two increments, each given as its start and its end."""
    return with_increment(kernel, a[1], *b) - with_increment(kernel, a[0], *b)


def matrix(kernel: Kernel, sites: Sites) -> Float[Array, "n n"]:
    """Each pair is evaluated once, on a band that starts at the diagonal and wraps round."""
    n, sites = len(sites.x), jax.tree.map(jnp.asarray, sites)
    index, width = jnp.arange(n), min(n // 2 + 2, n)

    def band(rows: Array) -> Array:
        wraps, columns = jnp.divmod(rows[:, None] + index[None, :width], n)
        return between(kernel, sites.take((rows[:, None] + wraps) % n), sites.take(columns))

    # Rows of n + 1 entries, read as rows of n, each begin on the diagonal.
    flat = jnp.pad(map_in_chunks(band, index, 4 * width), ((0, 0), (0, n + 1 - width))).ravel()
    half, offset = flat[: n * n].reshape(n, n), index[None] - index[:, None]
    return jnp.where(((offset >= 0) & (offset < width)) | (offset <= -width), half, half.T)


def noise_variance(noise: Array | None, sites: Sites) -> Float[Array, "*batch"]:
    variance = jnp.zeros(()) if noise is None else noise**2
    return (
        variance[sites.component]
        if variance.ndim
        else jnp.broadcast_to(variance, sites.x.shape[:-1])
    )

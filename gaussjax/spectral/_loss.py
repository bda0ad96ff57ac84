"""The Hilbert-Schmidt distance between the lag-window estimates of the data and of a network.

The network's fields are Y = Z B, for coefficients Z and basis functions B. The distance depends on
the grid only through the sums over points B X' and B B', so its cost is linear in D.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from gaussjax._core.devices import device_count, placed, spread
from gaussjax._core.programs import compiled
from gaussjax.spectral._networks import Basis, Network
from gaussjax.spectral._windows import Window, midpoints

_MOST_RIDGE_IN_TRAINING = 5e-3


class Batch(NamedTuple):
    """Points and their series, in equal chunks. The padding has a series and `used` of zero."""

    points: Float[Array, "chunks size d"]
    series: Float[Array, "chunks size times"]
    used: Float[Array, "chunks size"]
    power: Float[Array, "n half"]  # Of the data's Gram matrix, which never changes.
    energy: Float[Array, ""]  # The trace of that matrix.
    mesh: Mesh | None  # The devices that share the chunks, or None.


class Moments(NamedTuple):
    """Means over `size` points."""

    cross: Float[Array, "R times"]  # B X'
    square: Float[Array, "R R"]  # B B'
    energy: Float[Array, ""]
    size: Float[Array, ""]

    def merged(self, other: "Moments") -> "Moments":
        count = self.size + other.size
        share = other.size / count
        cross, square, energy = (
            a + share * (b - a) for a, b in zip(self[:3], other[:3], strict=True)
        )
        return Moments(cross, square, energy, count)


def make_batch(
    points: Float[np.ndarray, "D d"],
    series: Float[np.ndarray, "D times"],
    rows: Int[np.ndarray, " k"],
    window: Window,
    chunk_size: int,
    mesh: Mesh | None = None,
) -> Batch:
    """The given rows of the data."""
    chunks = device_count(mesh) * math.ceil(len(rows) / (chunk_size * device_count(mesh)))
    index = np.resize(rows, (chunks, math.ceil(len(rows) / chunks)))
    used = (np.arange(index.size) < len(rows)).reshape(index.shape)
    chosen = series[index]
    chosen[~used] = 0
    places, values, weights = (
        placed(mesh, np.asarray(a, series.dtype)) for a in (points[index], chosen, used)
    )
    return Batch(places, values, weights, *_summarise(window, values, weights, mesh), mesh)


@compiled
def _summarise(
    window: Window, series: Array, used: Array, mesh: Mesh | None
) -> tuple[Array, Array]:
    gram = products_over_points(series, mesh) / used.sum()
    return window.power(gram), jnp.trace(gram)


def products_over_points(
    series: Float[Array, "*points times"], mesh: Mesh | None
) -> Float[Array, "times times"]:
    def share(some: Array) -> Array:
        rows = some.reshape(-1, some.shape[-1])
        return (rows.T @ rows)[None]

    return spread(mesh, share, series).sum(axis=0)


def moments(basis: Basis, batch: Batch) -> Moments:
    """The only pass over the grid."""

    def sums(points: Array, series: Array, used: Array) -> tuple[Array, Array]:
        values = basis(points) * used[None]
        return values @ series, _outer(values)

    def share(chunks: tuple) -> tuple[Array, ...]:
        if len(chunks[0]) == 1:
            return tuple(part[None] for part in sums(*(part[0] for part in chunks)))
        # A deep basis recomputes its own hidden layers already.
        one = sums if basis.architecture == "deep" else jax.checkpoint(sums, prevent_cse=False)
        return tuple(part.sum(axis=0)[None] for part in lax.map(lambda chunk: one(*chunk), chunks))

    shares = spread(batch.mesh, share, (batch.points, batch.series, batch.used))
    cross, square = (part.sum(axis=0) for part in shares)
    count = batch.used.sum()
    return Moments(cross / count, square / count, batch.energy, count)


@jax.custom_jvp
def _outer(values: Float[Array, "R P"]) -> Float[Array, "R R"]:
    return values @ values.T


@_outer.defjvp
def _outer_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Symmetry saves one of the two products.
    half = tangents[0] @ primals[0].T
    return _outer(*primals), half + half.T


def coefficients(network: Network, sums: Moments, *, training: bool) -> Float[Array, "times R"]:
    """The moving-average layer if the network has one, and otherwise ridge regression."""
    if network.factors is not None:
        return network.moving_average(sums.cross.shape[1])
    frozen = lax.stop_gradient(sums)
    ridge = _tuned_ridge(frozen)
    if training:
        # On a basis that explains nothing yet, the best penalty would shrink the fields to zero,
        # and the gradient with them.
        ridge = jnp.minimum(ridge, _MOST_RIDGE_IN_TRAINING * jnp.trace(frozen.square))
    matrix = sums.square + ridge * jnp.eye(len(sums.square), dtype=ridge.dtype)
    return jnp.linalg.solve(matrix, sums.cross).T


def _tuned_ridge(sums: Moments) -> Float[Array, ""]:
    """The penalty on the coefficients that generalised cross-validation over the points picks."""
    values, vectors = jnp.linalg.eigh(sums.square)
    # The least is what float32 can resolve. Float64 keeps to it, and so gives the same estimate.
    ridges = values[-1] * np.geomspace(1e-5, 1, 41, dtype=values.dtype)
    shifted = jnp.maximum(values, 0)[None] + ridges[:, None]
    kept = 1 - ridges[:, None] / shifted
    explained = ((2 - kept) / shifted) @ jnp.sum((vectors.T @ sums.cross) ** 2, axis=1)
    freedom = 1 - kept.sum(axis=1) / sums.size
    return ridges[jnp.argmin((sums.energy - explained) / freedom**2)]


def squared_distance(
    window: Window,
    power: Float[Array, "n half"],
    sums: Moments,
    series: Float[Array, "times R"],
    theta: Float[Array, " k"],
) -> Float[Array, " k"]:
    """Between the estimates of the data, whose `power` is given, and of `series` @ basis."""
    own, cross = series @ sums.square @ series.T, series @ sums.cross
    return window.inner_product(power + window.power(own) - 2 * window.power(cross), theta)


def relative_distance(
    window: Window, batch: Batch, sums: Moments, series: Float[Array, "times R"]
) -> Float[Array, ""]:
    """The distance integrated over frequency, in units of that of the zero estimate."""
    theta = jnp.asarray(midpoints(max(2 * window.q, 32)), series.dtype)
    limits = jnp.finfo(series.dtype)
    whole = jnp.maximum(window.inner_product(batch.power, theta), limits.eps**2)
    square = squared_distance(window, batch.power, sums, series, theta)
    # Below this the difference is rounding error, and the root's slope has no bound.
    return jnp.sqrt(jnp.maximum(square, limits.eps * whole)).sum() / jnp.sqrt(whole).sum()

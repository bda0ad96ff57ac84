"""The lag-window estimator, held as the data and their Gram matrix over time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float

from gaussjax._core.devices import Devices, mesh_of, placed, to_local
from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled
from gaussjax._data.types import Data
from gaussjax.spectral._density import Source, SpectralDensity
from gaussjax.spectral._domain import Domain
from gaussjax.spectral._fields import read_fields
from gaussjax.spectral._loss import products_over_points
from gaussjax.spectral._windows import as_window


class Observed(Source):
    """The data themselves, read at the nearest point."""

    series: Float[Array, "D times"]

    @property
    def rank(self) -> int:
        return min(self.series.shape)

    def locate(self, domain: Domain, points: Float[AnyArray, "P d"]) -> Any:
        return domain.nearest(domain.to_unit(points))

    def series_at(self, places: Array) -> Float[Array, "P times"]:
        return self.series[places]

    def combine(self, domain: Domain, weights: Float[Array, "k times"]) -> Float[Array, "k D"]:
        return jnp.inner(weights, self.series)


class LagWindowDensity(SpectralDensity):
    """What `lag_window` returns. Between the observed points it takes the nearest one's value.

    Example:
        spectral.lag_window(X, grid, q=10).norm(0.5)
    """


def lag_window(
    X: ArrayLike,
    points: Data | None = None,
    q: int = 20,
    window: str = "parzen",
    *,
    mask: Data | None = None,
    devices: Devices = None,
) -> LagWindowDensity:
    """The sum over |h| <= q of w(h / q) exp(-i h theta) C_h / 2 pi, with no D x D matrix.

    C_h is the sample autocovariance, with divisor N, of the N fields less their mean. The estimate
    takes N² D operations to build, and N D + N² numbers to hold.

    Args:
        X: of shape (times, D), or (times, *grid) for a grid of 1 to 3 dimensions.
        points: of shape (D, d), (D,) or (*grid, d), or a `Grid`. The default is the array indices.
        q: the bandwidth, less than the number of times. A larger one resolves sharper peaks, with
            more noise.
        window: "parzen", "bartlett", "truncated", "tukey_hanning" or "quadratic_spectral". Only
            the first two always give a positive semidefinite estimate.
        mask: of the shape of one field, and True at the points to use.
        devices: `"all"`, a number or a list of devices, among which to divide the points.

    Returns:
        A `LagWindowDensity`.

    Raises:
        ValueError: for NaN inside the mask, or a `q` that is not below the number of times.

    Example:
        spectral.lag_window(X, grid, q=10, window="parzen").norm(np.linspace(0, np.pi, 5))
    """
    fields = read_fields(X, points, mask)
    checked = as_window(window, q, fields.series.shape[1])
    series, mesh = jnp.asarray(fields.series), mesh_of(devices)
    gram = _gram(series, len(series), None) if mesh is None else _spread_gram(fields.series, mesh)
    data = Observed(series), gram, fields.mean, jnp.asarray(fields.scale), fields.domain
    return LagWindowDensity(*data, checked.name, checked.q)


def _spread_gram(series: Float[np.ndarray, "D times"], mesh: Mesh) -> Float[Array, "times times"]:
    padded = np.pad(series, ((0, -len(series) % mesh.size), (0, 0)))
    return to_local(_gram(placed(mesh, padded), len(series), mesh))


@compiled
def _gram(
    series: Float[Array, "D times"], count: int, mesh: Mesh | None
) -> Float[Array, "times times"]:
    return products_over_points(series, mesh) / count

"""What both estimators offer. Each is the lag-window formula, applied to its own series."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from gaussjax._core.checks import as_finite
from gaussjax._core.chunks import map_in_chunks
from gaussjax._core.module import AnyArray, Module
from gaussjax._core.programs import compiled
from gaussjax._data.names import matched
from gaussjax.spectral._components import (
    DynamicComponents,
    component_sizes,
    decompose,
    with_positive_peak,
)
from gaussjax.spectral._domain import Domain, as_pairs
from gaussjax.spectral._windows import Window


class Source(Module):
    """The series of an estimate at any point, in units of its `scale`."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """An upper bound on the number of fields that span the series."""

    @abc.abstractmethod
    def locate(self, domain: Domain, points: Float[AnyArray, "P d"]) -> Any:
        """The points as `series_at` takes them. Work on known values is done here, outside jit."""

    @abc.abstractmethod
    def series_at(self, places: Array) -> Float[Array, "P times"]: ...

    @abc.abstractmethod
    def combine(self, domain: Domain, weights: Float[Array, "k times"]) -> Float[Array, "k D"]:
        """Weighted sums over time of the fields, at the observed points."""


class SpectralDensity(Module):
    """An estimate of f(theta, u, v) = sum over h of exp(-i h theta) c_h(u, v) / 2 pi.

    Here c_h(u, v) = `Cov(X[t + h](u), X[t](v))`, and theta is in radians per step. Methods take one
    frequency or an array of them, whose shape then leads that of the result. `u` and `v` have shape
    (P, d) and are paired row by row; either may be a single point.

    Example:
        density(0.5, [0.3, 0.3], [0.8, 0.5])
    """

    _source: Source
    _gram: Float[Array, "times times"]  # Of the source, each point weighing 1 / D.
    _mean: Float[AnyArray, " D"]
    _scale: Float[Array, ""]
    _domain: Domain
    window: str = eqx.field(static=True)
    q: int = eqx.field(static=True)

    @property
    def points(self) -> Float[AnyArray, "D d"]:
        """The observed points, without those that a mask left out."""
        return self._domain.points

    def __call__(self, theta: ArrayLike, u: ArrayLike, v: ArrayLike) -> Complex[Array, "*theta P"]:
        """The complex density: cospectrum - i quadspectrum."""
        return self._at_pairs(theta, u, v, coherence=False) * self._scale * self._scale

    def cospectrum(self, theta: ArrayLike, u: ArrayLike, v: ArrayLike) -> Float[Array, "*theta P"]:
        """The real part of the density.

        Args:
            theta: one frequency or several, in radians per step.
            u: points of shape (P, d), or one point.
            v: likewise. They are paired with `u` row by row.

        Returns:
            Shape (P,), or (frequencies, P).

        Example:
            density.cospectrum(0.5, [0.3, 0.3], [0.8, 0.5])
        """
        return self(theta, u, v).real

    def quadspectrum(
        self, theta: ArrayLike, u: ArrayLike, v: ArrayLike
    ) -> Float[Array, "*theta P"]:
        """Minus the imaginary part. At low theta > 0 it is positive if u follows v in time.

        Args:
            theta: one frequency or several, in radians per step.
            u: points of shape (P, d), or one point.
            v: likewise. They are paired with `u` row by row.

        Returns:
            Shape (P,), or (frequencies, P).

        Example:
            density.quadspectrum(0.5, [0.3, 0.3], [0.8, 0.5])
        """
        return -self(theta, u, v).imag

    def coherence(self, theta: ArrayLike, u: ArrayLike, v: ArrayLike) -> Float[Array, "*theta P"]:
        """|f(u, v)|² / (f(u, u) f(v, v)), or NaN where either point's density is not positive.

        It is at most 1 under the Bartlett and Parzen windows, but not under the others.

        Args:
            theta: one frequency or several, in radians per step.
            u: points of shape (P, d), or one point.
            v: likewise. They are paired with `u` row by row.

        Returns:
            Shape (P,), or (frequencies, P).

        Example:
            density.coherence(0.5, [0.3, 0.3], [0.8, 0.5])
        """
        return self._at_pairs(theta, u, v, coherence=True)

    def norm(self, theta: ArrayLike) -> Float[Array, "*theta"]:
        """The Hilbert-Schmidt norm: the root mean square of |f| over all pairs of `points`.

        Args:
            theta: one frequency or several, in radians per step.

        Returns:
            An array in the shape of theta.

        Example:
            density.norm(np.linspace(0, np.pi, 5))
        """
        unit = _norm(self._window, self._gram, self._as_frequencies(theta))
        return unit * self._scale * self._scale

    def components(
        self, count: int = 1, *, lags: int | None = None, frequencies: int | None = None
    ) -> DynamicComponents:
        """The leading dynamic principal components.

        Args:
            count: how many.
            lags: the filters reach this far back and ahead. The default is q.
            frequencies: how many to use, evenly spaced from 0 to pi. Each costs an
                eigendecomposition of at most times x times. The default is 2 max(lags, q, 16) + 1.

        Returns:
            `DynamicComponents`.

        Example:
            density.components(2).explained_variance
        """
        rank = min(self._source.rank, len(self.points))
        sizes = component_sizes(count, lags, frequencies, self.q, rank)
        theta, eigenvalues, explained, weights = decompose(self._window, self._gram, rank, *sizes)
        filters = self._source.combine(self._domain, weights.reshape(-1, weights.shape[2]))
        filters = with_positive_peak(filters.reshape(*weights.shape[:2], -1))
        spectrum = theta, eigenvalues * self._scale * self._scale, explained
        return DynamicComponents(*spectrum, filters, self._mean, self._domain.mask)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._description())})"

    def _description(self) -> list[str]:
        size, dimension = self.points.shape[-2:]
        data = f"{self._gram.shape[-1]} times at {size} points in {dimension}-D"
        return [data, f"window={self.window!r}", f"q={self.q}"]

    @property
    def _window(self) -> Window:
        return Window(self.window, self.q, len(self._gram))

    def _as_frequencies(self, theta: ArrayLike) -> Array:
        return jnp.asarray(as_finite(theta, "theta"), self._gram.dtype)

    def _at_pairs(self, theta: ArrayLike, u: ArrayLike, v: ArrayLike, coherence: bool) -> Array:
        names = self._domain.names
        pairs = as_pairs(matched(u, names, "u"), matched(v, names, "v"), self.points.shape[1])
        places = [self._source.locate(self._domain, points) for points in pairs]
        frequencies = self._as_frequencies(theta)
        return _at_pairs(self._source, self._window, frequencies, places, coherence)


@compiled
def _norm(window: Window, gram: Array, theta: Array) -> Array:
    square = window.inner_product(window.power(gram), theta.ravel())
    return jnp.sqrt(jnp.maximum(square, 0)).reshape(theta.shape)


@compiled
def _at_pairs(
    source: Source, window: Window, theta: Array, places: list[Array], coherence: bool
) -> Array:
    smoother = window.smoother(theta.ravel()).T

    def evaluate(some: list[Array]) -> Array:
        first, second = (window.transform(source.series_at(side)) for side in some)
        product = first * second.conj()
        real, imag = product.real @ smoother, product.imag @ smoother
        if not coherence:
            return real + 1j * imag
        a, b = ((side.real**2 + side.imag**2) @ smoother for side in (first, second))
        defined = (a > 0) & (b > 0)
        size = jnp.sqrt(jnp.where(defined, a, 1)) * jnp.sqrt(jnp.where(defined, b, 1))
        return jnp.where(defined, (real / size) ** 2 + (imag / size) ** 2, jnp.nan)

    values = map_in_chunks(evaluate, places, 8 * window.size)
    return values.T.reshape(*theta.shape, len(values))

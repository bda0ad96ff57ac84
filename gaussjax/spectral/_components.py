"""Dynamic principal components: the eigenfunctions of a spectral density, as filters in time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from gaussjax._core.checks import as_count, as_finite, as_numbers
from gaussjax._core.module import AnyArray, Module
from gaussjax._core.programs import compiled
from gaussjax.spectral._fields import select
from gaussjax.spectral._windows import Window


class DynamicComponents(Module):
    """What `SpectralDensity.components` returns. Inner products weigh each point by 1 / D.

    Attributes:
        frequencies: evenly spaced from 0 to pi.
        eigenvalues: of the density at each frequency, in decreasing order.
        explained_variance: each component's share of the variance of the estimate.
        filters: the Fourier coefficients of the eigenfunctions, at `lags` and the observed points.

    Example:
        density.components(2).explained_variance
    """

    frequencies: Float[Array, " frequencies"]
    eigenvalues: Float[Array, "frequencies count"]
    explained_variance: Float[Array, " count"]
    filters: Float[Array, "count lags D"]
    _mean: Float[AnyArray, " D"]
    _mask: Bool[Any, "*grid"]

    @property
    def lags(self) -> np.ndarray:
        """The lag of each filter, from -L to L."""
        return np.arange(self.filters.shape[1]) - self.filters.shape[1] // 2

    def scores(self, X: ArrayLike) -> Float[Array, "times count"]:
        """score[t] = sum over l of <X[t - l] - mean, filter[l]>, with the mean of the fitted data.

        X has shape (times, D), or that of the fitted grid. Beyond its ends it counts as the mean,
        which makes the first and last L scores less accurate.

        Args:
            X: the fields.

        Returns:
            Shape (times, components).

        Example:
            density.components(2).scores(X)
        """
        array, size = as_numbers(X, "X"), self.filters.shape[2]
        if array.shape[1:] not in ((size,), self._mask.shape) or array.size == 0:
            shapes = " or ".join(map(str, dict.fromkeys([(size,), self._mask.shape])))
            raise ValueError(
                f"X must hold one field of shape {shapes} for each time, as the fitted data do, "
                f"but has shape {array.shape}."
            )
        is_whole = np.prod(array.shape[1:]) == size
        values = select(array, np.ones(array.shape[1:], bool) if is_whole else self._mask)
        return _scores(self.filters, jnp.asarray(values - self._mean[None], self.filters.dtype))

    def reconstruct(self, scores: ArrayLike) -> Float[Array, "times D"]:
        """X[t] = mean + sum over components and l of score[t + l] filter[l].

        With fewer columns of scores than there are components, it uses the leading ones.

        Args:
            scores: shape (times, components).

        Returns:
            The fields, of shape (times, D).

        Example:
            parts = density.components(2)
            parts.reconstruct(parts.scores(X))
        """
        given, count = as_finite(scores, "scores"), len(self.filters)
        if given.ndim != 2 or given.size == 0 or given.shape[1] > count:
            raise ValueError(
                f"scores must have shape (times, k) with k at most {count}, but has shape "
                f"{given.shape}. Pass the result of scores(X), or its leading columns."
            )
        dtype = self.filters.dtype
        return _reconstruct(self.filters, jnp.asarray(given, dtype), jnp.asarray(self._mean, dtype))


def component_sizes(
    count: Any, lags: Any, frequencies: Any, q: int, rank: int
) -> tuple[int, int, int]:
    """The arguments of `components`, checked and with their defaults."""
    count = as_count(count, "count")
    if count > rank:
        raise ValueError(f"This estimate has at most {rank} components, but count is {count}.")
    lags = q if lags is None else as_count(lags, "lags", 0)
    if frequencies is None:
        return count, lags, 2 * max(lags, q, 16) + 1
    # With fewer, the filters would wrap around.
    return count, lags, as_count(frequencies, f"With lags={lags}, frequencies", lags + 2)


@compiled
def decompose(
    window: Window, gram: Array, rank: int, count: int, lags: int, frequencies: int
) -> tuple[Array, Array, Array, Float[Array, "count lags times"]]:
    """Frequencies, eigenvalues, shares of variance, and filters as weights of the fields.

    With gram = A A', the density Y' T Y has the eigenvalues of the small matrix A' T A.
    """
    values, vectors = jnp.linalg.eigh(gram)
    values, vectors = values[-rank:], vectors[:, -rank:]
    kept = values > 8 * jnp.finfo(gram.dtype).eps * values[-1]
    root = jnp.sqrt(jnp.where(kept, values, 1))
    transform = window.transform((vectors * jnp.where(kept, root, 0)[None]).T)

    def leading(theta: Array) -> tuple[Array, Array]:
        matrix = (transform * window.smoother(theta)[None]) @ transform.conj().T
        eigenvalues, eigenvectors = jnp.linalg.eigh(matrix)
        return eigenvalues[::-1][:count], eigenvectors[:, ::-1][:, :count]

    theta = jnp.linspace(0, np.pi, frequencies, dtype=gram.dtype)
    eigenvalues, eigenvectors = lax.map(leading, theta)
    period = 2 * (frequencies - 1)
    coefficients = jnp.fft.irfft(_aligned(eigenvectors, theta).conj(), period, axis=0)
    filters = coefficients[np.arange(-lags, lags + 1)]
    weights = jnp.einsum("lrk,tr->klt", filters, vectors * jnp.where(kept, 1 / root, 0)[None])
    variance = jnp.trace(gram) / len(gram)
    power = 2 * jnp.trapezoid(eigenvalues, theta[:, None], axis=0)
    explained = power / jnp.where(variance > 0, variance, 1)
    return theta, eigenvalues, explained, weights


def _aligned(vectors: Complex[Array, "theta r k"], theta: Array) -> Complex[Array, "theta r k"]:
    """Choose the eigenvectors' arbitrary phases so that the filters are real and short.

    That needs vectors that turn as little as possible with frequency, and are real at 0 and pi.
    """
    start = jnp.angle(jnp.sum(vectors[:1] ** 2, axis=1)) / 2
    turns = jnp.angle(jnp.sum(vectors[:-1].conj() * vectors[1:], axis=1))
    vectors = vectors * jnp.exp(-1j * jnp.cumsum(jnp.concatenate([start, turns]), axis=0))[:, None]
    end = jnp.angle(jnp.sum(vectors[-1] ** 2, axis=0)) / 2
    return vectors * jnp.exp(-1j * end[None] * theta[:, None] / np.pi)[:, None]


@compiled
def with_positive_peak(filters: Float[Array, "count lags D"]) -> Float[Array, "count lags D"]:
    """Fix each component's arbitrary sign."""
    is_flipped = filters.max(axis=(1, 2)) < -filters.min(axis=(1, 2))
    return jnp.where(is_flipped[:, None, None], -filters, filters)


def _shifted(times: int, width: int) -> np.ndarray:
    """For each time and lag, the index of time + lag in a series that is padded at both ends."""
    return np.arange(times)[:, None] + np.arange(width)


@compiled
def _scores(filters: Array, centred: Array) -> Array:
    _, width, size = filters.shape
    products = jnp.einsum("td,kld->tlk", centred, filters) / size
    padded = jnp.pad(products, [(width // 2, width // 2), (0, 0), (0, 0)])
    return padded[_shifted(len(centred), width)[:, ::-1], np.arange(width)].sum(axis=1)


@compiled
def _reconstruct(filters: Array, scores: Array, mean: Array) -> Array:
    width = filters.shape[1]
    padded = jnp.pad(scores, [(width // 2, width // 2), (0, 0)])
    shifted = padded[_shifted(len(scores), width)]
    return mean[None] + jnp.einsum("tlk,kld->td", shifted, filters[: scores.shape[1]])

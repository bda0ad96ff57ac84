import numpy as np
import pytest

from gaussjax import spectral
from tests.spectral import dense
from tests.spectral.dense import GRID, POINTS, TIMES, Q
from tests.support import assert_close

X = dense.drifting()


def complete(data, **options):
    """With 64 frequencies on the circle, lags up to 31 miss only one coefficient."""
    return spectral.lag_window(data, q=Q, **options).components(2, lags=31, frequencies=33)


def test_agrees_with_a_dense_eigendecomposition():
    found = complete(X)
    values, vectors = np.linalg.eigh(dense.density(X, found.frequencies) / 12)
    assert_close(found.eigenvalues, values[:, :-3:-1], 1e-12)
    shares = 2 * np.trapezoid(values[:, :-3:-1], found.frequencies, axis=0) / X.var(axis=0).mean()
    assert_close(found.explained_variance, shares, 1e-12)
    phases = np.exp(1j * np.outer(found.frequencies, found.lags))
    functions = np.einsum("fl,kld->fkd", phases, found.filters) / np.sqrt(12)
    overlap = abs(np.einsum("fkd,fdk->fk", functions.conj(), vectors[:, :, :-3:-1]))
    np.testing.assert_allclose(overlap, 1, atol=0.01)


def test_scores_and_reconstruction_are_the_stated_convolutions():
    found, new = complete(X), dense.drifting(1)
    scores, rebuilt = np.zeros((TIMES, 2)), np.tile(X.mean(axis=0), (TIMES, 1))
    filters = dict(zip(found.lags, np.swapaxes(np.asarray(found.filters), 0, 1), strict=True))
    for t, s in np.ndindex(TIMES, TIMES):
        scores[t] += filters[t - s] @ (new[s] - X.mean(axis=0)) / 12
    for t, s in np.ndindex(TIMES, TIMES):
        rebuilt[t] += scores[s] @ filters[s - t]
    assert_close(found.scores(new), scores, 1e-12)
    assert_close(found.reconstruct(scores), rebuilt, 1e-12)
    assert_close(found.reconstruct(scores[:, :1]), found.reconstruct(scores * [1, 0]), 1e-12)


def test_one_dynamic_component_explains_a_travelling_signal():
    data = dense.drifting(times=300, size=5, noise=0)
    centred = data - data.mean(axis=0)
    static = np.linalg.svd(centred, compute_uv=False) ** 2
    assert static[0] / static.sum() < 0.3
    found = spectral.lag_window(data, q=40).components(lags=6)
    assert found.explained_variance[0] > 0.95
    residual = (np.asarray(found.reconstruct(found.scores(data))) - data)[12:-12]
    assert residual.var() < 0.02 * centred.var()
    # Each point's filter is a single delay, one step longer than its neighbour's.
    peaks = np.argmax(np.asarray(found.filters[0]), axis=0)
    np.testing.assert_array_equal(np.diff(peaks), -1)


def test_components_beyond_the_rank_of_the_data_are_zero():
    pattern = np.linspace(1, 2, 12)
    found = complete(np.outer(X[:, 0], pattern))
    assert_close(found.explained_variance, [1.0, 0.0], 1e-12)
    wanted = np.zeros((2, 63, 12))
    wanted[0, 31] = pattern / np.sqrt(np.mean(pattern**2))
    assert_close(found.filters, wanted, 1e-10)


def test_units_precision_and_masks_change_nothing():
    wanted = complete(X)
    mask = np.arange(20).reshape(4, 5) % 5 < 3
    fields = np.full((TIMES, 4, 5), np.nan, np.float32)
    fields[:, mask] = 1e12 * X
    found = complete(fields, mask=mask)
    assert found.filters.dtype == np.float32
    assert_close(found.filters, wanted.filters, 1e-4)
    assert_close(found.scores(fields), 1e12 * wanted.scores(X), 1e-4)
    assert_close(found.scores(fields[:, mask]), found.scores(fields), 1e-6)


def test_bad_arguments_are_refused():
    f, found = spectral.lag_window(X, POINTS, q=Q), complete(X)
    with pytest.raises(ValueError, match="at most 12 components"):
        f.components(13)
    with pytest.raises(ValueError, match="frequencies must be an integer of at least 12"):
        f.components(lags=10, frequencies=11)
    with pytest.raises(ValueError, match=r"one field of shape \(12,\)"):
        found.scores(X.reshape(TIMES, *GRID))
    with pytest.raises(ValueError, match="NaN"):
        found.scores(X * np.nan)
    with pytest.raises(ValueError, match="k at most 2"):
        found.reconstruct(X)

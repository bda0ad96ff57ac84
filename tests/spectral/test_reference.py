"""Stored figures: from dense float64 algebra, and from the code of the spectral-NN paper."""

import numpy as np
import pytest

from gaussjax import spectral
from gaussjax._core.programs import compiled
from gaussjax.spectral._loss import Moments, squared_distance
from gaussjax.spectral._windows import Window
from tests.spectral import dense
from tests.support import assert_close, reference

STORED = reference("spectral")
X, POINTS = np.array(STORED["X"]), np.arange(3.0)[:, None]


def assert_rounds_to(actual, stored):
    """The stored figures have 8 significant digits, and all of them must be right."""
    rounded = np.vectorize(lambda value: float(f"{value:.8g}"))(np.asarray(actual))
    np.testing.assert_allclose(rounded, stored, rtol=0, atol=1e-10)


@compiled
def distance(window, X, Y, theta):
    """Through the training loss, with one basis function for each point."""
    sums = Moments(X.T, np.eye(X.shape[1]), None, None)
    return squared_distance(window, window.power(X @ X.T), sums, Y, theta) ** 0.5


@pytest.mark.parametrize("name", dense.WINDOWS)
def test_weights_and_loss(name):
    stored, window = STORED["windows"][name], Window(name, STORED["q"], len(X))
    assert_rounds_to(window.weights[abs(np.arange(-3, 4))], stored["exact_weights"])
    Y, theta = np.array(STORED["X_tilde"]), np.array(STORED["loss_thetas"])
    found = np.asarray(distance(window, X, Y, theta))
    assert_rounds_to(found, stored["exact_distance_per_theta"])
    assert_rounds_to(found.sum(), stored["exact_loss"])
    difference = dense.density(X, theta, 3, name) - dense.density(Y, theta, 3, name, centre=False)
    assert_close(found, np.linalg.norm(difference, axis=(1, 2)), 1e-13)


@pytest.mark.parametrize("name", dense.WINDOWS)
def test_cospectrum_and_quadspectrum(name):
    stored, theta = STORED["windows"][name], STORED["eval_thetas"]
    f = spectral.lag_window(X, POINTS, q=STORED["q"], window=name)
    for part in ("cospectrum", "quadspectrum"):
        found = dense.matrices(getattr(f, part), theta, POINTS)
        if f"exact_{part}" in stored:
            assert_rounds_to(found, stored[f"exact_{part}"])
        else:
            assert_close(found, stored[f"authors_{part}"], 1e-6)
    assert_close(dense.matrices(f, theta, POINTS), dense.density(X, theta, 3, name), 1e-13)

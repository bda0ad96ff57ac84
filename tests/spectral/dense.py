"""The definitions, with D x D matrices and a loop over lags."""

import numpy as np

WINDOWS = ("truncated", "bartlett", "parzen", "tukey_hanning", "quadratic_spectral")
# Most tests share these sizes, and so their compiled functions.
TIMES, GRID, Q = 30, (3, 4), 5
POINTS = np.argwhere(np.ones(GRID)) * [0.5, 0.25] + [1.0, -2.0]
THETA = np.array([0.0, 0.7, -1.9, np.pi])


def weight(window, s):
    s = abs(s)
    z = 6 * np.pi * s / 5
    return {
        "truncated": 1.0,
        "bartlett": 1 - s,
        "parzen": 1 - 6 * s**2 + 6 * s**3 if s < 0.5 else 2 * (1 - s) ** 3,
        "tukey_hanning": (1 + np.cos(np.pi * s)) / 2,
        "quadratic_spectral": 3 * (np.sin(z) / z - np.cos(z)) / z**2 if s else 1.0,
    }[window]


def density(X, theta, q=Q, window="parzen", centre=True):
    """Of shape (len(theta), D, D)."""
    X = np.asarray(X, float)
    X, n, total = X - centre * X.mean(axis=0), len(X), 0
    for h in range(-q, q + 1):
        ahead = X[abs(h) :].T @ X[: n - abs(h)] / n
        phase = np.exp(-1j * h * np.asarray(theta))[:, None, None]
        total = total + weight(window, h / q) * phase * (ahead if h >= 0 else ahead.T)
    return total / (2 * np.pi)


def norm(matrices):
    return np.linalg.norm(matrices, axis=(1, 2)) / matrices.shape[1]


def all_pairs(points):
    return np.repeat(points, len(points), axis=0), np.tile(points, (len(points), 1))


def matrices(function, theta, points):
    values = np.asarray(function(theta, *all_pairs(points)))
    return values.reshape(len(theta), len(points), len(points))


def drifting(seed=0, times=TIMES, size=12, noise=0.3):
    """Each column repeats the one before it a step later, so time cannot be reversed."""
    rng = np.random.default_rng(seed)
    source = rng.normal(size=times + size)
    delayed = source[np.arange(times)[:, None] + size - np.arange(size)]
    return delayed + noise * rng.normal(size=(times, size)) + rng.normal(size=size)

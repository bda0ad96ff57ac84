"""Independent references: stored figures, real data, and plain dense algebra."""

import contextlib
import functools
import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
KEY = jax.random.key(0)


@functools.cache
def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def real_data(name):
    path = Path(os.environ.get("GAUSSJAX_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with gaussjax; set GAUSSJAX_DATA to its folder")
    return pd.read_csv(path)


def slow_but_for(names, *quick):
    """Parameters of which `make test` runs only the quick ones."""
    assert set(quick) <= set(names)
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def bead_tracks():
    """The x coordinate of each particle, with NaN at the frames that lost it."""
    tracks = []
    for _, rows in real_data("beads_in_water.csv").groupby("particle"):
        frames = range(rows.frame.min(), rows.frame.max() + 1)
        tracks.append(rows.set_index("frame").x_um.reindex(frames).to_numpy())
    return tracks


def assert_close(actual, expected, tolerance):
    """Relative to the largest expected entry, leaf by leaf."""
    if isinstance(expected, list):
        expected = np.array(expected)
    pairs = zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True)
    for found, wanted in pairs:
        assert np.shape(found) == np.shape(wanted)
        assert np.isfinite(wanted).all()
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * np.abs(wanted).max())


def assert_covariance(draws, expected, mean=0.0):
    """Every second moment lies within 5.5 of its standard errors."""
    draws = np.asarray(draws).reshape(len(draws), -1) - mean
    variance = np.abs(np.diagonal(expected))
    error = np.sqrt((np.outer(variance, variance) + np.square(expected)) / len(draws))
    excess = np.abs(draws.T @ draws / len(draws) - expected) - 5.5 * error
    assert excess.max() <= 1e-9 * variance.max()


def assert_white(draws, covariance):
    """The sharper test for a definite covariance: it sees errors in the smallest eigenvalues."""
    draws = np.asarray(draws).reshape(len(draws), -1)
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.T).T
    assert abs(np.mean(white**2) - 1) < 5 * np.sqrt(2 / white.size)
    assert_covariance(white, np.eye(white.shape[1]))


def normal_log_density(residual, covariance):
    lower = jnp.linalg.cholesky(covariance)
    white = jax.scipy.linalg.solve_triangular(lower, residual, lower=True)
    return -0.5 * (white @ white + len(white) * np.log(2 * np.pi)) - jnp.log(jnp.diag(lower)).sum()


def toeplitz_log_density(residual, acf):
    return normal_log_density(residual, jax.scipy.linalg.toeplitz(acf))


def fgn_acf(n, hurst):
    k = np.arange(n, dtype=np.longdouble)
    power = 2 * hurst
    return np.asarray(((k + 1) ** power - 2 * k**power + abs(k - 1) ** power) / 2, float)


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry for each program that XLA compiles."""
    events = []

    def listen(event, duration, **kwargs):
        if event.endswith("backend_compile_duration"):
            events.append(kwargs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)

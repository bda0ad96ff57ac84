import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from gaussjax.distributions._gig_sampler import sample_gig, sample_inverse_gaussian
from tests.support import KEY

ORDERS = [-1e4, -30, -1, -0.5, -0.02, 0, 1e-3, 0.1, 0.49, 1, 2.5, 1e4]
PRODUCTS = [1e-100, 1e-12, 1e-4, 0.05, 1, 100, 1e8, 1e20]
CASES = [(p, 3 * np.sqrt(ab), np.sqrt(ab) / 3) for p, ab in itertools.product(ORDERS, PRODUCTS)]
DRAWS = 5000


def uniformised(draws, p, a, b):
    """The distribution function at the draws, by the trapezoid rule in log v."""
    s, root = np.log(draws / np.sqrt(b / a)), np.sqrt(a * b)
    grid = np.linspace(s.min() - np.ptp(s), s.max() + np.ptp(s), 30_001)
    log_density = p * grid - 2 * root * np.sinh(grid / 2) ** 2
    density = np.exp(log_density - log_density.max())
    mass = np.cumsum(density) - density / 2
    return np.interp(s, grid, mass / mass[-1])


def assert_uniform(columns):
    assert min(stats.kstest(u, "uniform").pvalue for u in columns) > 1e-3 / len(columns)
    assert stats.kstest(np.concatenate(columns), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("count", "seed"), [(DRAWS, 0), pytest.param(50_000, 1, marks=pytest.mark.study)]
)
def test_draws_follow_the_law_over_the_whole_range(count, seed):
    limits = [(0.05, 2, 0), (1, 2, 1e-300), (1e4, 2, 0), (-0.05, 0, 2), (-3, 0, 2)]
    p, a, b = np.array(CASES + limits).T
    draws = np.asarray(sample_gig(jax.random.key(seed), np.tile(p, (count, 1)), a, b)).T
    columns = [uniformised(v, *case) for v, case in zip(draws, CASES, strict=False)]
    for v, (p, _, _) in zip(draws[len(CASES) :], limits, strict=True):
        columns.append(stats.gamma.cdf(v, p) if p > 0 else stats.invgamma.cdf(v, -p))
    assert_uniform(columns)
    # Entries that share a lane, or a round, must be independent.
    flat = np.array(columns).T.ravel() - 0.5
    correlation = np.fft.irfft(np.abs(np.fft.rfft(flat)) ** 2)
    assert np.abs(correlation[1:]).max() / correlation[0] < 6.5 / np.sqrt(flat.size)


def test_bad_parameters_give_nan_and_tiny_shapes_stay_positive_under_vmap():
    bad = [(np.nan, 1, 1), (1, np.nan, 1), (1, 1, np.nan), (1, -1, 1), (1, 1, np.inf)]
    bad += [(0, 1, 0), (-1, 1, 0), (1, 0, 1), (0, 0, 0)]
    good = [(1e-3, 2, 0), (-1e-3, 0, 2), (0, 1e-300, 1e-300), (1, 1e300, 1e300), (1e-300, 1, 0)]
    sample = jax.vmap(lambda key: sample_gig(key, *np.array(bad + good).T))
    draws = np.asarray(sample(jax.random.split(KEY, DRAWS)))
    assert np.isnan(draws[:, : len(bad)]).all()
    draws = draws[:, len(bad) :]
    assert (draws > 0).all() and np.isfinite(draws).all()
    for level in (1e-300, 1e-100, 1e-10):
        assert abs(np.mean(draws[:, 0] < level) - stats.gamma.cdf(level, 1e-3)) < 0.025


def test_float32():
    p, a, b = np.array([(-1, 1, 1e-4), (0, 1e-6, 1e-6), (2, 1e3, 1e3), (100, 1, 1)], np.float32).T
    draws = sample_gig(KEY, np.tile(p, (DRAWS, 1)), a, b)
    assert draws.dtype == jnp.float32
    cases = zip(np.asarray(draws, float).T, p, a, b, strict=True)
    assert_uniform([uniformised(*case) for case in cases])


def test_inverse_gaussian():
    root = np.sqrt(PRODUCTS)
    draws = np.asarray(
        sample_inverse_gaussian(KEY, np.tile([*root, 0], (DRAWS, 1)), np.r_[root, 1])
    )
    columns = [uniformised(v, -0.5, r, r) for v, r in zip(draws.T, root, strict=False)]
    assert_uniform([*columns, stats.levy.cdf(draws[:, -1])])

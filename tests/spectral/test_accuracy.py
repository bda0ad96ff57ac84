"""Errors against the true density, on seeds that the published study does not use."""

import jax
import numpy as np
import optax
import pytest

from gaussjax import kernels, spectral

pytestmark = pytest.mark.study


def ratio(kernel, side, dimension, seeds=3, **options):
    """The network's mean error over the lag window's."""
    points = (np.argwhere(np.ones((side,) * dimension)) + 1) / (side + 1)
    process, errors = spectral.FunctionalAR1(kernel), []
    for seed in range(seeds):
        data_key, key, pairs_key = jax.random.split(jax.random.key(1000 + seed), 3)
        X = process.sample(data_key, points, 250)
        network = spectral.fit_network(X, points, key=key, progress=False, **options)
        bounds = [(0, 1)] * dimension
        errors.append(
            [
                spectral.relative_error(f, process.spectral_density, bounds, key=pairs_key)
                for f in (network, spectral.lag_window(X, points))
            ]
        )
    return np.divide(*np.mean(errors, axis=0))


@pytest.mark.parametrize(("side", "dimension"), [(200, 1), (20, 2), (7, 3)])
def test_default_is_no_worse_than_the_lag_window_on_the_brownian_sheet(side, dimension):
    assert ratio(kernels.BrownianSheet(), side, dimension) <= 1


@pytest.mark.parametrize(
    "kernel", [kernels.Matern(0.01, 1.0), kernels.Separable([kernels.Matern(0.01, 1.0)] * 2)]
)
def test_default_has_a_fifth_of_the_error_on_rough_fields(kernel):
    assert ratio(kernel, 20, 2) <= 0.2


def test_default_finds_fields_that_oscillate():
    assert ratio(kernels.Cosine(0.12) + kernels.WhiteNoise(0.5), 200, 1) <= 1


@pytest.mark.sole_check
def test_an_optimiser_with_a_line_search_works():
    assert ratio(kernels.Matern(0.01, 1.0), 20, 2, 1, optimizer=optax.lbfgs(), steps=10) <= 0.2

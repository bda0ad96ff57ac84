import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from gaussjax import kernels, spectral
from tests.spectral.dense import THETA
from tests.support import KEY, assert_close, assert_white

GRID = np.array([[a, b] for a in (0.9, 0.2) for b in (0.3, 0.5, 1.0)])
SHEET = spectral.FunctionalAR1(kernels.BrownianSheet(2.0), 0.6)


def sheet(u, v):
    return 4 * np.minimum(u, v).prod(axis=-1)


def exponential(u, v):
    return np.exp(-np.linalg.norm(u - v, axis=-1))


@pytest.mark.parametrize(
    ("kernel", "formula", "points", "gamma"),
    [
        (SHEET.kernel, sheet, GRID, 0.6),
        (SHEET.kernel, sheet, GRID[[0, 3, 1, 4, 2, 5]], 0.0),
        (kernels.Exponential(1.0), exponential, GRID, -0.9),
    ],
)
def test_draws_have_the_stationary_covariance(kernel, formula, points, gamma):
    draws = spectral.FunctionalAR1(kernel, gamma).sample(KEY, points, 3, (4000,))
    assert draws.shape == (4000, 3, 6)
    in_time = gamma ** abs(np.arange(3)[:, None] - np.arange(3)) / (1 - gamma**2)
    assert_white(draws, np.kron(in_time, formula(points[:, None], points)))


def test_density_is_the_transform_of_the_autocovariance():
    lags = np.arange(-200, 201)
    transform = np.exp(-1j * np.outer(THETA, lags)) @ (0.6 ** abs(lags) / (1 - 0.36))
    wanted = np.outer(transform, sheet(GRID, GRID[::-1])) / (2 * np.pi)
    assert_close(SHEET.spectral_density(THETA, GRID, GRID[::-1]), wanted, 1e-13)


def test_from_innovations():
    noise = np.random.default_rng(0).normal(size=(9, 2, 3))
    started = np.concatenate([noise[:1] / 0.8, noise[1:]])
    assert_close(SHEET.from_innovations(noise), lfilter([1], [1, -0.6], started, axis=0), 1e-14)


def test_sampling_in_float32():
    with jax.enable_x64(False):
        process = spectral.FunctionalAR1(kernels.SquaredExponential(5.0), 0.0)
        draws = np.asarray(process.sample(KEY, np.linspace(0, 1, 20), 4000))
    assert draws.dtype == np.float32
    np.testing.assert_allclose(draws.var(axis=0), 1, atol=0.1)


def test_relative_error():
    def error(estimate, truth=SHEET.spectral_density):
        return float(spectral.relative_error(estimate, truth, [(0, 1), (2, 4)], key=KEY))

    assert error(lambda theta, u, v: 0.0) == pytest.approx(1, rel=1e-14)
    assert error(lambda *a: (1 + 0.3j) * SHEET.spectral_density(*a)) == pytest.approx(0.3)
    # The root mean square of u - v is sqrt(2/3) on (2, 4), and the mean of theta is pi/2.
    found = error(lambda theta, u, v: 1 + np.outer(theta, (u - v)[:, 1]), lambda *_: 1.0)
    assert found == pytest.approx(np.sqrt(2 / 3) * np.pi / 2, rel=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spectral.FunctionalAR1(SHEET.kernel, 1.0), "between -1 and 1"),
        (lambda: spectral.FunctionalAR1(kernels.brownian_sheet), "must be a kernel"),
        (lambda: SHEET.sample(KEY, GRID, 0), "times must be"),
        (lambda: SHEET.from_innovations(np.ones(3)), "innovations must have shape"),
        (lambda: spectral.relative_error(sheet, sheet, [(1, 0)], key=KEY), "bounds must hold"),
        (lambda: spectral.relative_error(sheet, sheet, [(0, 1)], key=0), "key must be"),
        (lambda: spectral.fit_network(np.eye(30), key=0), "key must be"),
        (lambda: spectral.FunctionalAR1(kernels.BrownianSheet()).sample(0, [1.0], 2), "key must"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_truth_must_be_a_density_and_not_its_process():
    process = spectral.FunctionalAR1(kernels.BrownianSheet())
    with pytest.raises(ValueError, match=r"truth must be a function.*spectral_density"):
        spectral.relative_error(process.spectral_density, process, [(0, 1)], key=KEY)

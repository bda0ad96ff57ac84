"""Conditional maps from scattered sites, against exact kriging."""

import numpy as np
import pytest

from gaussjax import GaussianProcess, Grid, fixed, kernels
from gaussjax.process._prediction import maps
from tests.process import dense
from tests.support import KEY, assert_covariance

RANDOM = np.random.default_rng(0)
GRID = Grid((50, 44), (0.02, 0.022))
# Some lie outside the grid, one on a node, two in one cell and two at one place.
SITES = np.vstack(
    [RANDOM.uniform(-0.1, 1.1, (150, 2)), [[0.2, 0.22], [0.505, 0.5], [0.51, 0.5], [0.51, 0.5]]]
)
KERNELS = {
    "rough": kernels.Rotated(kernels.Exponential([0.3, 0.2]), 0.7),
    "smooth": kernels.Matern(fixed(2.5), 0.12),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rough", "smooth"])
def test_a_map_has_the_exact_moments_but_for_screening(name, monkeypatch):
    monkeypatch.setattr(maps, "_LARGE", 0)
    errors = RANDOM.uniform(0.02, 0.2, len(SITES))
    gp = GaussianProcess(KERNELS[name], SITES, 3.0, errors=errors, solver="vecchia")
    y = 3 + np.linalg.cholesky(dense.data_covariance(gp)) @ RANDOM.normal(size=len(SITES))
    prediction, (mean, covariance) = gp.predict(y, GRID), dense.predict(gp, y, GRID)
    assert isinstance(prediction._distribution, maps.MapPredictive)
    sd = np.sqrt(np.diag(covariance))
    assert np.abs((np.ravel(prediction.mean) - mean) / sd).max() < 0.1
    assert np.abs(np.ravel(prediction.sd) / sd - 1).max() < 0.002
    some = np.r_[: GRID.size : 37, 25 * 44 + 22, 25 * 44 + 23, 26 * 44 + 23, 10 * 44 + 10]
    deviations = (prediction.sample(KEY, (1000,)) - prediction.mean[None]).reshape(1000, -1)
    assert_covariance(deviations[:, some], covariance[np.ix_(some, some)])

"""Noise densities, against the integral that defines them."""

import numpy as np
import pytest
from scipy import integrate, stats

from gaussjax import latent, plot
from tests.support import assert_close

H, X = 0.5, np.array([-2.0, -0.3, 0.4, 3.0])
INVERSE_GAUSSIAN = stats.invgauss(1 / (3 * H), scale=3 * H**2)
INVERSE_GAMMA = stats.invgamma(3, scale=3 * H)
# Each noise has sigma = 2. Beside it are its V, its mu, and the variance that is added.
CASES = {
    "NIG": (latent.NIG(1.0, 2.0, 3.0), INVERSE_GAUSSIAN, 1, 0),
    "single": (latent.NIG(1.0, 2.0, 3.0, single=True), stats.invgauss(1 / 3, scale=3 * H), 1, 0),
    "GAL": (latent.GAL(-1.0, 2.0, 3.0), stats.gamma(3 * H, scale=1 / 3), -1, 0),
    "NormalNIG": (latent.NormalNIG(1.0, 2.0, 3.0, 0.7), INVERSE_GAUSSIAN, 1, 0.49 * H),
    "StudentT": (latent.StudentT(2.0, 6.0), INVERSE_GAMMA, 0, 0),
    "SkewT": (latent.SkewT(1.0, 2.0, 6.0), INVERSE_GAMMA, 1, 0),
}


@pytest.mark.parametrize("name", CASES)
def test_mixtures(name):
    noise, mixing, mu, extra = CASES[name]
    v = np.geomspace(1e-8, 1e4, 2000)[:, None]
    joint = stats.norm.pdf(X, mu * (v - mixing.mean()), np.sqrt(4 * v + extra)) * mixing.pdf(v)
    expected = integrate.trapezoid(joint * v, np.log(v), axis=0)
    assert_close(plot.noise(noise, X, h=H).lines[0].get_xydata().T, [X, expected], 1e-7)


def test_each_component_has_a_curve_that_covers_it():
    lines = plot.noise(latent.Normal([1.0, 3.0]), h=4.0).lines
    for line, sd in zip(lines, (2, 6), strict=True):
        x, density = line.get_xydata().T
        assert_close(density, stats.norm.pdf(x, scale=sd), 1e-12)
        assert integrate.trapezoid(density, x) == pytest.approx(1, abs=1e-5)


def test_bad_input():
    with pytest.raises(ValueError, match="latent noise"):
        plot.noise(0.5)
    with pytest.raises(ValueError, match="h must"):
        plot.noise(latent.NIG(), h=0)
    with pytest.raises(ValueError, match="mixing is held"):
        plot.noise(latent.NIG(mixing=[1.0, 2.0]))

"""The examples of OpenTURNS's FractionalBrownianMotionModel, by the mappings of the manual."""

import numpy as np
import pytest

import gaussjax as gj
from gaussjax import kernels
from tests.support import assert_close

ETA, RHO = np.array([[0, 0.2], [-0.2, 0]]), np.array([[1, 0.5], [0.5, 1]])
THIRD = kernels.MultivariateFBM.from_classical([0.25, 0.6], [1.5, 1.0], RHO, ETA, scale=0.5)


def test_the_default_model_has_the_exponent_a_quarter():
    assert kernels.FBM(0.25).matrix([0.1], [0.2])[0, 0] == pytest.approx(0.223607, abs=5e-7)


def test_the_univariate_model_takes_a_scale(tmp_path):
    expected = 1.5**2 / 2 * (0.2 / 0.5) ** 0.5
    direct = kernels.FBM(0.25, 1.5, scale=0.5)
    for kernel in (direct, kernels.MultivariateFBM.from_classical(0.25, 1.5, scale=0.5)):
        gj.save(gj.GaussianProcess(kernel, [0.1, 0.2]), tmp_path / "model")
        kernel = gj.load(tmp_path / "model").kernel
        assert kernel.matrix([0.1], [0.2])[0, 0] == pytest.approx(expected)
        assert (kernel.num_components, set(gj.unconstrain(kernel)[0])) == (1, {"hurst", "sigma"})
    times, y = np.array([0.1, 0.35, 1.1]), np.array([0.3, -0.2, 0.5])
    pair = kernels.FBM(gj.fixed(0.5), 2.0, scale=4.0), kernels.FBM(0.5)
    assert_close(*(gj.GaussianProcess(own, times).log_prob(y) for own in pair), 1e-12)


def test_the_multivariate_model_reads_and_sets_its_eta():
    assert THIRD.num_components == 2
    assert_close(THIRD.classical_eta, ETA, 1e-12)
    hurst = [0.3, 0.55]
    changed = kernels.MultivariateFBM.from_classical(hurst, THIRD.sigma, RHO, ETA, THIRD.scale)
    s, t, power = 0.1 / 0.5, 0.2 / 0.5, sum(hurst)
    even, odd = s**power + t**power - (t - s) ** power, s**power - t**power + (t - s) ** power
    expected = 1.5 / 2 * (0.5 * even + 0.2 * odd)
    assert changed.matrix([0.1], [0.2])[0, 1] == pytest.approx(expected)


def test_draw_gives_contours_and_correlations():
    times = np.linspace(0, 2, 21)
    ax = gj.plot.kernel(THIRD, times, contours=True, correlation=True, components=(0, 1))
    matrix = np.asarray(THIRD.matrix(times[1:]))
    sd = np.sqrt(np.diagonal(matrix))
    expected = (matrix / np.outer(sd, sd))[::2, 1::2]
    drawn = ax.collections[0]
    assert_close(np.array([drawn.zmin, drawn.zmax]), [expected.min(), expected.max()], 1e-12)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("s", "t")
    (line,) = gj.plot.kernel(kernels.Exponential(2.0, 3.0), times, correlation=True).lines
    assert_close(line.get_ydata(), np.exp(-times / 2), 1e-12)
    with pytest.raises(ValueError, match="components must be"):
        gj.plot.kernel(THIRD, times, components=(0, 2))

"""Anisotropy at an angle, through every path that assumes something of a kernel's symmetry."""

import numpy as np
import pytest

import gaussjax as gj
from gaussjax import GaussianProcess, Grid, fixed, kernels
from tests.process import dense
from tests.support import KEY, assert_close, assert_covariance

ANGLE = 0.5
VALLEY = kernels.Rotated(kernels.Exponential([3.0, 0.8], 1.5), ANGLE)


def test_the_first_axis_turns_anticlockwise():
    along, across = [np.cos(ANGLE), np.sin(ANGLE)], [-np.sin(ANGLE), np.cos(ANGLE)]
    found = VALLEY.matrix([[0.0, 0.0]], [along, across])[0]
    assert_close(found, 2.25 * np.exp(-1 / np.array([3.0, 0.8])), 1e-14)
    assert list(VALLEY.parameters) == ["lengthscale", "sigma", "angle"]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(21, 21), (17, 26)])
def test_on_a_lattice_it_is_not_mirrored(shape):
    gp = GaussianProcess(
        2.0 * VALLEY + kernels.Exponential(0.5), Grid(shape, 0.5), noise=0.2, solver="cg"
    )
    draws = gp.sample(KEY, (3000,))
    corner = np.arange(draws[0].size).reshape(shape)[:4, :4].ravel()
    assert_covariance(
        draws[:, :4, :4], np.asarray(dense.data_covariance(gp))[np.ix_(corner, corner)]
    )
    y = np.where(np.random.default_rng(0).random(shape) < 0.2, np.nan, draws[0])
    assert_close(gp.predict(y).mean.ravel(), dense.predict(gp, y, gp.x)[0], 1e-8)


def test_a_fit_finds_the_direction_and_saves(tmp_path):
    x = np.random.default_rng(0).uniform(0, 10, (250, 2))
    y = GaussianProcess(VALLEY, x).sample(KEY)
    fit = gj.fit(GaussianProcess(kernels.Rotated(kernels.Exponential([1.0, 1.0])), x), y)
    gj.save(fit, tmp_path / "fit.npz")
    lengths, angle = (gj.load(tmp_path / "fit.npz").estimates[k] for k in ("lengthscale", "angle"))
    error = angle + np.pi / 2 * (lengths[1] > lengths[0]) - ANGLE
    assert fit.converged and abs(np.sin(error)) < 3 * fit.stderr["angle"] < 0.3
    assert_close(fit.log_likelihood, dense.log_prob(fit.model, y), 1e-10)


def test_a_round_kernel_has_no_angle_to_estimate():
    assert list(gj.unconstrain(kernels.Rotated(kernels.Matern(fixed(1.5))))[0]) == [
        "lengthscale",
        "sigma",
    ]


def test_what_cannot_be_turned_is_refused():
    for message, build in {
        "2 coordinates": lambda: GaussianProcess(VALLEY, np.arange(5.0)),
        "a kernel and then an angle": lambda: kernels.Rotated(0.3, 0.2),
        "angle already": lambda: kernels.Rotated(VALLEY),
        "count steps": lambda: kernels.Rotated(kernels.Separable([kernels.FGN(), kernels.OU()])),
    }.items():
        with pytest.raises(ValueError, match=message):
            build()

"""Paths, predictions and checks of a model, against plain dense algebra."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import signal, stats
from scipy.linalg import toeplitz
from statsmodels.tsa.stattools import acf, acovf

import gaussjax as gj
from gaussjax import kernels, latent, plot
from tests.support import assert_close, fgn_acf

N = 40
GRID = gj.Grid(N, step=0.5, start=3.0)
Y = np.random.default_rng(0).normal(size=N)
GAPPY = np.where(np.isin(np.arange(N), [3, 4, 17, 30]), np.nan, Y)
GP = gj.GaussianProcess(kernels.FGN(0.8, 2.0), GRID, mean=1.0, noise=0.5)
COVARIANCE = toeplitz(4 * fgn_acf(N, 0.8)) + 0.25 * np.eye(N)


def curves(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


class Known(gj.Prediction):
    def __init__(self, mean, sd):
        super().__init__()
        self.moments = np.asarray(mean), np.asarray(sd) ** 2

    def _mean(self):
        return self.moments[0]

    def _variance(self):
        return self.moments[1]

    def _sample(self, key, count):
        raise AssertionError("A picture needs no draws.")


def test_a_prediction_is_sorted_and_has_its_band():
    _, given = plt.subplots()
    law = Known([5.0, 1.0, 3.0], [2.0, 1.0, 0.5])
    ax = plot.prediction([2, 0, 1], law, data=(GRID, GAPPY), level=0.8, ax=given)
    assert ax is given
    assert_close(curves(ax)["prediction"], [[0, 1, 2], [1, 3, 5]], 0)
    np.testing.assert_array_equal(curves(ax)["data"], [GRID.points, GAPPY])
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert_close(np.unique(y[x == 2]), list(stats.norm.interval(0.8, 5, 2)), 1e-12)


def test_one_step_ahead_with_dates_and_components():
    days = np.datetime64("2020-01-01") + np.arange(3)
    ax = plot.prediction(days[2:], Known([[1.0, 7.0]], [[1.0, 2.0]]), (days[:2], np.eye(2)))
    assert curves(ax)["prediction [1]"][1] == [7]
    assert_close(
        ax.collections[1].get_segments()[0][:, 1], list(stats.norm.interval(0.95, 7, 2)), 1e-12
    )
    assert ax.lines[0].get_xdata() == days[2:]


def test_long_data_are_a_line_that_marks_lone_values():
    y = np.ones(400)
    y[[5, 7]] = np.nan
    ax = plot.prediction([400, 401], Known([0.0, 0.0], [1.0, 1.0]), (np.arange(400), y))
    assert ax.lines[1].get_markevery() == [6]


def test_paths_take_draws_or_components():
    for y in (np.stack([Y, 2 * Y]), np.stack([Y, 2 * Y], axis=1)):
        assert_close(plot.paths(GRID, y, lw=2).lines[1].get_xydata().T, [GRID.points, 2 * Y], 0)


def test_autocovariance_with_gaps_or_holes():
    kept = np.random.default_rng(1).permutation(np.flatnonzero(~np.isnan(GAPPY)))
    holed = gj.GaussianProcess(GP.kernel, GRID.points[kept], mean=1.0, noise=0.5)
    sample = acovf(GAPPY - 1, adjusted=True, demean=False, missing="conservative", nlag=10)
    for model, y in ((GP, GAPPY), (holed, Y[kept])):
        found = curves(plot.autocovariance(model, y))
        assert_close(found["data"], [0.5 * np.arange(11), sample], 1e-12)
        assert_close(found["model"][1], COVARIANCE[0, :11], 1e-12)


def test_a_noisy_path_with_drift():
    t = GRID.points
    gp = gj.GaussianProcess(kernels.FBM(0.3, 2.0), GRID, noise=0.5, covariates=t, beta=[3.0])
    found = curves(plot.msd(gp, GAPPY + 3 * t, max_lag=6))
    lags = np.arange(1, 7)
    squares = np.subtract.outer(GAPPY, GAPPY) ** 2
    assert_close(found["data"], [lags / 2, [np.nanmean(np.diag(squares, k)) for k in lags]], 1e-12)
    assert_close(found["model"][1], 4 * (lags / 2) ** 0.6 + 0.5, 1e-12)

    levels = 2 * (t**0.6 + t[:, None] ** 0.6 - np.abs(t - t[:, None]) ** 0.6) + 0.25 * np.eye(N)
    found = curves(plot.autocovariance(gp, Y + 3 * t, max_lag=5))
    assert_close(found["model"][1], np.diff(np.diff(levels), axis=0)[0, :6], 1e-12)
    assert_close(found["data"][1], acovf(np.diff(Y), adjusted=True, demean=False, nlag=5), 1e-12)


def test_one_component_of_several():
    gp = gj.GaussianProcess(kernels.MultivariateFBM([0.3, 0.6], [1.0, 3.0]), GRID, noise=[1.0, 0.1])
    found = curves(plot.msd(gp, np.stack([0 * Y, Y], axis=1), component=1, max_lag=2))
    assert_close(found["model"][1], 9 * np.array([0.5, 1.0]) ** 1.2 + 0.02, 1e-12)
    assert_close(found["data"][1, 0], np.mean(np.diff(Y) ** 2), 1e-12)


def test_the_spectrum_is_the_periodogram_and_its_expectation():
    found = curves(plot.spectrum(GP, Y))
    frequencies, density = signal.periodogram(Y - 1, fs=2, detrend=False, return_onesided=False)
    assert_close(found["periodogram"], [np.abs(frequencies[1:21]), density[1:21]], 1e-12)
    assert_close(found["band averages"][1], density[1:21].reshape(5, 4).mean(axis=1), 1e-12)

    frequencies, expected = curves(plot.spectrum(GP, GAPPY))["model"]
    waves = np.exp(2j * np.pi * np.outer(frequencies, GRID.points)) * ~np.isnan(GAPPY)
    assert_close(expected, np.diag(waves @ COVARIANCE @ waves.conj().T).real * 0.5 / 36, 1e-12)


def test_residuals():
    white = np.linalg.solve(np.linalg.cholesky(COVARIANCE), Y - 1)
    in_order, quantiles, correlations = plot.residuals(GP, Y, max_lag=5)
    assert_close(in_order.lines[0].get_xydata().T, [GRID.points, white], 1e-9)
    normal = stats.norm.ppf(np.arange(1, 2 * N, 2) / (2 * N))
    assert_close(quantiles.lines[0].get_xydata().T, [normal, np.sort(white)], 1e-9)
    sums = acovf(white, demean=False, nlag=5)
    assert_close(correlations.lines[0].get_ydata(), sums[1:] / sums[0], 1e-9)
    assert correlations.lines[-1].get_ydata()[0] == pytest.approx(1.96 / N**0.5, 1e-4)

    centred = GAPPY - np.nanmean(GAPPY)
    correlations = plot.residuals(np.stack([Y, centred], axis=1), max_lag=5)[2]
    assert_close(correlations.lines[1].get_ydata(), acf(centred, nlags=5, missing="drop")[1:], 1e-9)


@pytest.mark.sole_check
@pytest.mark.study
def test_a_fit_brings_its_data():
    fit = gj.fit(gj.GaussianProcess(kernels.FGN(), GRID), Y, progress=False)
    found = curves(plot.autocovariance(fit))
    assert_close(found["data"][1, 0], np.mean((Y - fit.estimates["mean"]) ** 2), 1e-12)
    assert_close(found["model"][1, 0], fit.estimates["sigma"] ** 2, 1e-12)
    with pytest.raises(ValueError, match="keeps no trace"):
        plot.trace(fit)
    with pytest.raises(ValueError, match="no posterior draws"):
        plot.posterior(fit)


LAW = Known(Y, np.ones(N))
REFUSED = {
    "result of predict": lambda: plot.prediction(GRID, Y),
    "there are 3 points": lambda: plot.prediction([1, 2, 3], LAW),
    "a pair": lambda: plot.prediction(GRID, LAW, data=Y),
    "2 component": lambda: plot.prediction(GRID, LAW, data=([0, 1], np.eye(2))),
    "level must": lambda: plot.prediction(GRID, LAW, level=95),
    "plot.field": lambda: plot.paths(gj.Grid((5, 8)), Y),
    "one matplotlib Axes": lambda: plot.paths(GRID, Y, ax=plt.figure()),
    "must hold 3": lambda: plot.residuals(Y, axes=plt.subplots(2)[1]),
    "three residuals": lambda: plot.residuals([1.0, np.nan, 2.0]),
    "Pass the data": lambda: plot.msd(GP),
    "below the 40 steps": lambda: plot.msd(GP, Y, max_lag=40),
    "No two observed": lambda: plot.msd(GP, np.where(np.arange(N) % 2, Y, np.nan), max_lag=1),
    "three observed": lambda: plot.spectrum(GP, Y * np.nan),
    "component is 1": lambda: plot.spectrum(GP, Y, component=1),
    "evenly spaced": lambda: plot.spectrum(gj.GaussianProcess(kernels.OU(), Y), Y),
    "not stationary": lambda: plot.msd(gj.GaussianProcess(kernels.OU(initial=0.0), GRID), Y),
    "cross_validate": lambda: plot.residuals(
        latent.Model(latent.Field(latent.IID(2), np.arange(N) % 2)), Y
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

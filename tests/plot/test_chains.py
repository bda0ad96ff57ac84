"""Traces, distances and posterior densities."""

import numpy as np
import pytest
from scipy import stats

import gaussjax as gj
from gaussjax import kernels, latent, plot
from tests.latent.datasets import ar1_data
from tests.support import KEY, assert_close

CHAINS = {
    "time.rho": np.array([[4.0, 2.0, 0.0], [4.0, 6.0, 2.0]]),
    "beta": np.array([[[4.0, 0.0]] * 3, [[4.0, 0.0]] * 3]),
}


def test_a_trace_has_a_panel_for_each_number():
    axes = plot.trace(CHAINS, truth={"beta": [7.0, 8.0]}, window=2)
    assert [ax.get_title() for ax in axes] == ["time.rho", "beta[0]", "beta[1]"]
    assert_close(axes[0].lines[1].get_xydata().T, [[2, 3], [5, 4]], 0)
    assert axes[2].lines[-1].get_ydata() == [8, 8]
    assert [ax.get_title() for ax in plot.trace(CHAINS, "time")] == ["time.rho"]


def test_a_model_serves_as_the_truth():
    truth = latent.Model(latent.Field(latent.AR1(2, 0.5), [0, 1], name="time"))
    assert_close(plot.distance(CHAINS, truth).lines[-1].get_ydata(), [3.5, 3.5, 0.5], 1e-12)


@pytest.mark.parametrize(
    ("norm", "expected"), [("euclidean", [5, 5, 4]), ("manhattan", [7, 7, 4]), ("max", [4, 4, 4])]
)
def test_distance(norm, expected):
    ax = plot.distance(CHAINS, {"time.rho": 1.0, "beta": 0.0}, norm=norm)
    assert_close(ax.lines[-1].get_ydata(), expected, 1e-12)


def test_posterior_densities():
    law = stats.norm(3, 2)
    draws = {"a $_$": law.ppf((np.arange(4000) + 0.5) / 4000).reshape(2, -1), "b": np.ones((2, 5))}
    ax, stuck = plot.posterior(draws, level=0.8)
    x, density = ax.lines[0].get_xydata().T
    assert_close(density, law.pdf(x), 0.03)
    band = ax.patches[0].get_window_extent().transformed(ax.transData.inverted())
    assert_close(band.intervalx, list(law.interval(0.8)), 1e-3)
    assert ax.lines[1].get_xdata()[0] == pytest.approx(3)
    assert stuck.lines[0].get_xdata() == [1, 1]
    ax.figure.canvas.draw()  # This fails unless the name, which is bad mathematics, is escaped.

    lower, upper = plot.posterior(draws, "a $_$", by_chain=True, bins=2)[0].patches[1:]
    height = 2 / np.ptp(draws["a $_$"])
    assert_close(np.array([lower.get_data()[0], upper.get_data()[0]]), height * np.eye(2), 1e-12)


@pytest.mark.sole_check
@pytest.mark.study
def test_results_bring_their_chains():
    fit = gj.fit(*ar1_data(1000, latent.NIG()), key=KEY, progress=False)
    last = plot.trace(fit, "beta")[1].lines[0].get_ydata()
    np.testing.assert_array_equal(last, fit.trajectories["beta"][0, :, 1])
    gp = gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(100))
    post = gj.hmc(gp, gp.sample(KEY), key=KEY, progress=False)
    _, mean, truth = plot.posterior(post, "hurst", truth=gp)[0].lines
    assert mean.get_xdata()[0] == pytest.approx(post.samples["hurst"].mean())
    assert truth.get_xdata()[0] == 0.7


REFUSED = {
    "named 'tim'": lambda: plot.trace(CHAINS, "tim"),
    "truth gives 'rho'": lambda: plot.trace(CHAINS, truth={"rho": 1.0}),
    "dict or a model": lambda: plot.trace(CHAINS, truth=[1.0]),
    r"shape \(2,\)": lambda: plot.trace(CHAINS, truth={"beta": [1.0, 2.0, 3.0]}),
    "only 3 steps": lambda: plot.trace(CHAINS, window=4),
    "add a first axis": lambda: plot.posterior({"a": np.ones(5)}),
    "no parameter": lambda: plot.posterior({}),
    "not from a list": lambda: plot.posterior([1.0]),
    "at least one": lambda: plot.distance(CHAINS, {}),
    "norm must": lambda: plot.distance(CHAINS, {"beta": 0.0}, norm="l2"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_chains_may_be_named_by_numbers():
    chains = {7: np.arange(6.0).reshape(2, 3), 8: np.ones((2, 3))}
    (ax,) = plot.trace(chains, 7, truth={7: 2.5})
    assert (ax.get_title(), ax.lines[-1].get_ydata()[0]) == ("7", 2.5)
    with pytest.raises(ValueError, match="No estimated parameter is named 9"):
        plot.trace(chains, 9)

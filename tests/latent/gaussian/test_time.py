"""Residuals and forecasts of latent models, against Kalman filters and dense algebra."""

import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import gaussjax as gj
from gaussjax import latent
from gaussjax.latent import Field, Model
from tests.support import KEY, assert_close, slow_but_for

N, AHEAD, RANDOM = 14, 3, np.random.default_rng(0)
LINE = latent.Mesh(np.linspace(0, 1, 5))


def single(operator, noise=1.0):
    return lambda t, _, n: Model(Field(operator(n), t, noise), 2.0, 0.4)


def by_series(make):
    return lambda t, which, n: make(t, np.array(["a", "b"])[which], which / 2 + 0.1, n)


# From the time and the series of each row, and the number of steps. Then how many series it has.
CASES = {
    "ARMA": (single(lambda n: latent.ARMA(n, [0.6], [0.3])), 1),
    "OU": (lambda t, _, n: Model(Field(latent.OU(0.1 * np.arange(n), 2.0), 0.1 * t), noise=0.3), 1),
    "pinned walk": (single(lambda n: latent.RW1(n, constrained=False)), 1),
    "season": (
        lambda t, _, n: Model(
            [
                Field(latent.AR1(n, 0.7), t),
                Field(latent.RW1(4, period=4), t, name="cycle"),
                Field(latent.IID(["p", "q", "r"]), np.array(["p", "q", "r"])[t % 3], name="shift"),
            ],
            noise=0.5,
        ),
        1,
    ),
    "VAR": (
        by_series(
            lambda t, g, _, n: Model(Field(latent.VAR1(n, [[0.5, 0.3], [0, 0.7]]), t), groups=g)
        ),
        2,
    ),
    "multivariate": (
        by_series(
            lambda t, g, _, n: Model(
                Field(
                    latent.Multivariate({"a": latent.AR1(n, 0.5), "b": latent.AR1(n, -0.3)}, 0.6), t
                ),
                groups=g,
            )
        ),
        2,
    ),
    "replicates": (
        by_series(
            lambda t, g, _, n: Model(
                [Field(latent.AR1(n, 0.7), t), Field(latent.IID(["a", "b"]), g, name="level")],
                replicates=g,
            )
        ),
        2,
    ),
    "space and time": (
        by_series(
            lambda t, _, s, n: Model(
                Field(latent.Tensor(latent.Matern(LINE), latent.AR1(n, 0.7)), (s, t))
            )
        ),
        2,
    ),
    "advection": (
        by_series(lambda t, _, s, n: Model(Field(latent.AdvectionDiffusion(n, LINE), np.c_[t, s]))),
        2,
    ),
}


@pytest.mark.parametrize("name", slow_but_for(CASES, "ARMA", "VAR"))
def test_forecasts_and_residuals_are_those_of_dense_algebra(name):
    make, count = CASES[name]
    times, which = np.divmod(np.arange((N + AHEAD) * count), count)
    rows = RANDOM.permutation(N * count)
    y = RANDOM.normal(size=len(rows))
    y[2] = np.nan
    model = make(times[rows], which[rows], N)
    all_rows = np.append(rows, np.arange(len(rows), len(times)))
    whole = make(times[all_rows], which[all_rows], N + AHEAD)
    expected = whole.predict(np.append(y, np.full(AHEAD * count, np.nan)), include_noise=True)
    found = model.forecast(y, AHEAD, include_noise=True)
    assert_close((found.mean, found.sd), (expected.mean[len(y) :], expected.sd[len(y) :]), 1e-8)
    steps = found.to_frame().index.get_level_values("time") * (10 if name == "OU" else 1)
    np.testing.assert_allclose(steps, times[len(y) :])
    if name != "season":  # Its level is unknown.
        order = np.argsort(times[rows], kind="stable")
        order = order[order != 2]
        covariance = np.asarray(model.covariance(include_noise=True))[np.ix_(order, order)]
        white = np.linalg.solve(np.linalg.cholesky(covariance), y[order] - float(model.mean))
        assert_close(np.asarray(model.residuals(y))[order], white, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("walk", "level", "start"), [(latent.RW1, "llevel", 1), (latent.RW2, "strend", 2)]
)
def test_a_walk_is_the_kalman_filter_with_a_diffuse_start(walk, level, start):
    y = RANDOM.normal(size=600).cumsum()
    y[[1, 300, 301]] = np.nan
    peer = UnobservedComponents(y, level, use_exact_diffuse=True).filter([0.49, 0.09])
    model = Model(Field(walk(600), np.arange(600), 0.3), noise=0.7)
    expected = np.where(np.isnan(y), np.nan, peer.standardized_forecasts_error[0])
    expected[np.flatnonzero(~np.isnan(y))[:start]] = np.nan
    np.testing.assert_allclose(model.residuals(y), expected, atol=1e-6)
    found, ahead = model.forecast(y, 5, include_noise=True), peer.get_forecast(5)
    assert_close((found.mean, found.sd), (ahead.predicted_mean, ahead.se_mean), 1e-7)


def test_a_fit_forecasts_with_covariates_and_is_plotted():
    t = np.arange(63)
    long, short = (
        Model(Field(latent.AR1(n, 0.7), t[:60]), noise=gj.fixed(0.5), covariates=np.cos(t[:60]))
        for n in (63, 60)
    )
    y = long.sample(KEY)
    fit, expected = gj.fit(short, y), gj.fit(long, y).predict(t[60:], np.cos(t[60:]))
    found = fit.forecast(3, np.cos(t[60:]))
    assert_close((found.mean, found.sd), (expected.mean, expected.sd), 1e-3)
    assert list(expected.to_frame().index) == list(found.to_frame().index) == [60, 61, 62]
    np.testing.assert_array_equal(gj.plot.residuals(fit)[0].lines[0].get_ydata(), fit.residuals())
    np.testing.assert_array_equal(gj.plot.prediction(found).lines[0].get_xdata(), t[60:])


@pytest.mark.slow
def test_heavy_tails_forecast_by_sampling_and_have_linear_residuals():
    t, noise = np.arange(40), latent.NIG(1.0, 1.0, 1.0)
    short, long = (Model(Field(latent.AR1(n, 0.7), t, noise), noise=0.5) for n in (40, 42))
    y = short.sample(KEY)
    assert_close(short.forecast(y, 2).mean, long.predict(y, [40, 41]).mean, 1e-9)
    white = np.linalg.solve(np.linalg.cholesky(short.covariance(include_noise=True)), y)
    assert_close(short.residuals(y), white, 1e-9)


T = np.arange(N)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (Field(latent.IID(3), T % 3), "needs a time for every row"),
        (Field(latent.OU(T**1.5), T**1.5), "evenly spaced"),
        (Field(latent.RW1(N, constrained=True), T), "constrained=True"),
        (Field(latent.AR1(N), T, values=0.0 * T), "needs more nodes"),
        ([Field(latent.AR1(N), T), Field(latent.IID(4), T // 4, name="year")], "'year' change"),
    ],
)
def test_a_forecast_whose_rows_are_unknown_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Model(fields).forecast(np.cos(T), 2)

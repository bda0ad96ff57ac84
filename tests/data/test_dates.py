"""Dates as points: the same numbers however they are held, and dates again in predictions."""

import datetime
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import gaussjax as gj
from gaussjax import kernels
from tests.support import KEY, assert_close

N = 30
Y = np.random.default_rng(0).normal(size=N)
KERNEL = kernels.Exponential(3.0)
# The first date, the unit and the step. The clocks change within each.
FREQUENCIES = {
    "YS": ("1990-01-01", "year", 1),
    "YE": ("1990-12-31", "year", 1),
    "QE": ("2020-03-31", "month", 3),
    "MS": ("2020-02-01", "month", 1),
    "W": ("2024-03-03", "day", 7),
    "D": ("2024-03-15 09:30", "day", 1),
    "h": ("2024-03-30 12:00", "hour", 1),
    "15min": ("2024-03-31 00:00", "minute", 15),
    "250ms": ("2024-03-31 00:59:58", "second", 0.25),
}
HOLDERS = {
    "index": lambda dates: dates,
    "series": lambda dates: pd.Series(dates, name="when"),
    "frame": lambda dates: pd.DataFrame({"when": dates}),
    "nanoseconds": lambda dates: dates.as_unit("ns"),
    "array": lambda dates: dates.to_numpy(),
    "timestamps": list,
    "python": lambda dates: list(dates.to_pydatetime()),
}


@pytest.mark.parametrize(("freq", "zone"), [*itertools.product(FREQUENCIES, [None, "Europe/Oslo"])])
def test_dates_count_in_their_unit_and_come_back(freq, zone, tmp_path):
    first, unit, step = FREQUENCIES[freq]
    dates = pd.date_range(first, periods=N + 3, freq=freq, tz=zone)
    expected = gj.GaussianProcess(KERNEL, gj.Grid(N, step)).forecast(Y, 3)
    for hold in HOLDERS.values():
        gp = gj.GaussianProcess(KERNEL, hold(dates[:N]))
        assert gp.time_unit == unit
        table = gp.forecast(Y, 3).to_frame()
        assert list(table.index) == list(dates[N:])
        assert_close(table["mean"].to_numpy(), expected.mean, 1e-12)
        assert list(pd.Index(gp.x)) == list(dates[:N])
    gj.save(gp, tmp_path / "model")
    new = dates[N:].as_unit("ms")
    new = new if zone is None else new.tz_convert("Asia/Tokyo")
    assert_close(gj.load(tmp_path / "model").predict(Y, new).sd, expected.sd, 1e-12)


def test_periods_days_offsets_and_nanoseconds():
    quarters = pd.period_range("1959Q1", periods=N + 2, freq="Q")
    ahead = gj.GaussianProcess(KERNEL, quarters[:N]).forecast(Y, 2).to_frame()
    assert list(ahead.index) == list(quarters[N:])
    days = [datetime.date(2024, 1, 1) + datetime.timedelta(k) for k in range(N)]
    assert "in days since 2024-01-01" in repr(gj.GaussianProcess(KERNEL, days))
    zoned = pd.date_range("2024-03-20", periods=N, tz="Europe/Oslo")
    with_offsets = [datetime.datetime.fromisoformat(date.isoformat()) for date in zoned]
    quick = pd.date_range("2024", periods=N, freq="100ns")
    for x in (with_offsets, quick):
        density = gj.GaussianProcess(kernels.FGN(0.7), x).log_prob(Y)
        assert_close(density, gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(N)).log_prob(Y), 1e-12)


def test_a_date_within_a_month_is_a_fraction_of_it():
    gp = gj.GaussianProcess(KERNEL, pd.date_range("2023-01-01", periods=N, freq="MS"))
    new = pd.to_datetime(["2023-02-15", "2022-12-31 12:00"], format="ISO8601")
    found = gp.predict(Y, new)
    expected = gj.GaussianProcess(KERNEL, gj.Grid(N)).predict(Y, [1.5, -0.5 / 31])
    assert_close(found.mean, expected.mean, 1e-12)
    assert list(found.to_frame().index) == list(new)


def test_a_fit_prints_and_keeps_its_unit(tmp_path):
    dates = pd.date_range("2001-01-01", periods=N + 5, freq="MS", name="month")
    series = pd.Series(Y.cumsum(), dates.delete([3, 4, 20])[:N])
    fit = gj.fit(gj.GaussianProcess(KERNEL, series.index), series)
    assert "in months since 2001-01-01" in str(fit)
    gj.save(fit, tmp_path / "fit")
    table = fit.forecast(2).to_frame(0.9)
    assert (list(table), list(table.index)) == (["mean", "sd", "5%", "95%"], list(dates[-2:]))
    for copy in (gj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.forecast(2).to_frame(0.9), table)
    assert np.isfinite(gj.cross_validate(fit, key=KEY).scores["model"]["mse"])
    with pytest.warns(UserWarning, match="Row 0 of y has the date 2003-09-01"):
        fit.model.log_prob(series[::-1])


def test_dates_beside_other_coordinates():
    when = pd.date_range("2024-01-01", periods=N, freq="2D")
    sites, kernel = pd.DataFrame({"east": Y, "when": when}), kernels.Exponential([1.0, 9.0])
    found = gj.GaussianProcess(kernel, sites, noise=0.1).predict(Y, sites[["when", "east"]][:3])
    plain = np.column_stack([Y, 2.0 * np.arange(N)])
    assert_close(
        found.sd, gj.GaussianProcess(kernel, plain, noise=0.1).predict(Y, plain[:3]).sd, 1e-12
    )
    assert list(found.to_frame().index) == list(zip(Y[:3], when[:3], strict=True))


def test_series_of_a_dated_model_keep_their_own_dates():
    dates = pd.date_range("2024-01-01", periods=N + 1)
    table = pd.DataFrame({"site": "a", "day": dates[5:N], "level": Y[5:].cumsum()})
    gp = gj.GaussianProcess(KERNEL, dates[:N])
    fit = gj.fit_many(gp, table, by="site", time="day", values="level")["a"]
    assert list(fit.forecast(1).to_frame().index) == [dates[N]]


DAYS = pd.date_range("2024-01-01", periods=N)
DATED, ZONED = gj.GaussianProcess(KERNEL, DAYS), DAYS.tz_localize("UTC")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gj.GaussianProcess(KERNEL, DAYS.insert(4, pd.NaT)), "In row 4: x is NaT"),
        (lambda: gj.GaussianProcess(KERNEL, ZONED.insert(2, pd.NaT)), "In row 2: x is NaT"),
        (lambda: gj.GaussianProcess(KERNEL, [DAYS[0], None]), "In row 1: x is NaT"),
        (lambda: gj.GaussianProcess(KERNEL, [DAYS[0], ZONED[1]]), "In row 1: x has a time zone"),
        (lambda: gj.GaussianProcess(KERNEL, [DAYS[0], 3.0]), "In row 1: x is no date"),
        (lambda: DATED.predict(Y, ZONED), "x_new has a time zone, but the model's dates have none"),
        (lambda: gj.GaussianProcess(KERNEL, ZONED).predict(Y, DAYS), "x_new has no time zone"),
        (lambda: DATED.predict(Y, [2025.0]), "must hold dates too"),
        (lambda: gj.GaussianProcess(KERNEL, gj.Grid(N)).predict(Y, DAYS), "got dates"),
    ],
)
def test_bad_dates_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""What a model is handed for a file and its flags. Nothing here fits."""

import numpy as np
import pytest

from gaussjax import Grid
from gaussjax.cli._arguments import UsageError, parse
from gaussjax.cli._series import read_data
from gaussjax.cli._spacing import place, shared_points

NAN = np.nan


@pytest.fixture
def load(tmp_path):
    def load(text, flags="", model="fgn"):
        (path := tmp_path / "data.csv").write_text(text)
        args = parse(["fit", str(path), "--model", model, *flags.split()])
        data = read_data(args)
        return data, place(data, args, model)

    return load


def timed(times):
    return "t,y\n" + "".join(f"{time},{k}\n" for k, time in enumerate(times))


@pytest.mark.parametrize(
    "text",
    [
        "5\n3\n9\n",
        "year,level\n622,5\n623,3\n624,9\n",
        "date,site,level,\n2024-01-01,a,5,\n2024-01-02,a,3,\n2024-01-03,a,9,\n",
        ",0\n0,5\n1,3\n2,9\n",
    ],
)
def test_the_only_series_needs_no_name(load, text):
    data, (series,) = load(text)
    assert (series.x, series.y.tolist(), data.notes) == (Grid(3), [5, 3, 9], [])


def test_times_are_sorted_and_skipped_ones_are_gaps(load):
    _, (series,) = load("T,Y\n3,9\n1,5\n1.5,\n,NA\n2,-999.0\n", "--time t --missing=-999")
    assert series.x == Grid(5, 0.5, 1)
    np.testing.assert_array_equal(series.y, [5, NAN, NAN, NAN, 9])


def test_uneven_times_that_are_not_used_leave_a_note(load):
    data, _ = load("year,level\n1,5\n2,3\n7,9\n8,4\n")
    assert "pass --time" in data.notes[0]


@pytest.mark.parametrize(
    ("dates", "unit", "step", "following"),
    [
        (["2019-07-01", "2020-07-01", "2021-07-01"], "year", 1, "2022-07-01"),
        (["2023-12-01", "2024-01-01", "2024-02-01"], "month", 1, "2024-03-01"),
        (["2023-11-30", "2023-12-31", "2024-01-31"], "month", 1, "2024-02-29"),
        (["2024-01-01", "2024-01-08", "2024-01-15"], "day", 7, "2024-01-22"),
        (["2024-01-01 22:30", "2024-01-01 23:30"], "hour", 1, "2024-01-02T00:30:00"),
        (["2024-01-01 00:00:00.5", "2024-01-01 00:00:01"], "second", 0.5, "2024-01-01T00:00:01.5"),
    ],
)
def test_dates_count_in_their_own_unit(load, dates, unit, step, following):
    data, (series,) = load(timed(dates), "--time t")
    assert (data.clock.unit, series.x) == (unit, Grid(len(dates), step))
    assert data.clock.labels(series.ahead(1))[0] in (following, following + "00000")


@pytest.mark.parametrize(
    "flags",
    [
        "--time t --time y",
        "--model fbm",
        "--level 0.95 --level 0.9",
        "--separator comma --separator tab",
        "--fix hurst=0.5 --fix Hurst=0.6",
    ],
)
def test_a_second_value_does_not_replace_the_first(load, flags):
    with pytest.raises(UsageError, match=f"{flags.split()[0]}: .* and "):
        load(timed(range(3)), flags)


def test_a_flag_may_be_repeated_with_the_same_value(load):
    data, _ = load(timed(range(3)), "--column y --column y --model FGN --fix mean=0 --fix mean=0")
    assert data.columns == ["y"]


def test_step_undoes_rounding(load):
    _, (series,) = load(timed(np.round(np.arange(50) / 24, 3)), "--time t --step 1/24")
    assert series.x == Grid(50, 1 / 24)


def test_continuous_models_take_uneven_and_with_noise_repeated_times(load):
    times = [0, 1, 1, np.pi, 4.1234]
    _, (series,) = load(timed(times), "--time t --noise", "fou1")
    assert series.x.tolist() == times


@pytest.mark.parametrize("offset", [11, 0.123456789])
def test_groups_share_a_step_and_keep_their_starts(load, offset):
    rows = f"007,0,1\n7,{offset},4\n007,2,2\n007,6,3\n7,{offset + 2},5\n"
    data, placed = load("id,t,y\n" + rows, "--by ID --time t")
    assert [series.label for series in data.series] == ["007", "7"]
    np.testing.assert_array_equal(placed[0].y, [1, 2, NAN, 3])
    assert placed[1].ahead(1) == pytest.approx([offset + 4])
    assert shared_points(placed).points == pytest.approx([0, 2, 4, 6])


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("x,y\n5,1\n3,7\n9,2\n4,4\n", "", "ambiguous.*--column with one of 'x', 'y'"),
        ("year,level\n1,5 m\n2,3 m\n3,9 m\n", "", "--column"),
        ("t,y\n1,5\n2,3\n1,9\n", "--time t", "Row 4 repeats the time of row 2"),
        ("t,y\n1,5\n,3\n3,9\n", "--time t", "Row 3.*no time"),
        ("t,y\n1,NA\n2,NA\n", "--time t", "no values"),
        ("g,y\na,5\n,3\n", "--by g", "Row 3.*no series"),
        ("t,y\n1,5\n", "--time t --column T", "different columns"),
        (timed([0, 1, 2, np.pi, 4, 5, 6, 7]), "--time t", "Row 5: fgn needs evenly spaced"),
        (timed([0, 1, 2, 10**9]), "--time t", "Row 5.*so far"),
        (timed([0, 1, 2.5]), "--time t --step 1", "Row 4.*whole number of steps"),
    ],
)
def test_refusals(load, text, flags, message):
    with pytest.raises(ValueError, match=message):
        load(text, flags)

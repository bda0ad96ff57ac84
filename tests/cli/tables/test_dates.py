import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gaussjax.cli._tables.column import Column
from gaussjax.cli._tables.dates import holds_dates, read_dates


def column(*cells):
    return Column("when", cells, 2 + np.arange(len(cells)))


@pytest.mark.parametrize("clock", ["", " %H:%M:%S", "T%H:%M:%S.%fZ", " %I:%M:%S %p"])
@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y"]
)
@settings(max_examples=6)
@given(st.lists(st.integers(0, 10**9), max_size=4))
def test_forms(form, clock, seconds):
    start = datetime.datetime(1990, 1, 31)
    moments = [start + datetime.timedelta(seconds=s) for s in [*seconds, 0]]
    cells = column(*(moment.strftime(form + clock) for moment in moments))
    assert holds_dates(cells)
    expected = np.array(moments, "datetime64[s]").astype("datetime64[s]" if clock else "M8[D]")
    np.testing.assert_array_equal(read_dates(cells), expected)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2020-12", "NA", "Feb 2021", "2021Q2"], ["2020-12", "NaT", "2021-02", "2021-04"]),
        (["20200131", "20200201"], ["2020-01-31", "2020-02-01"]),
        (["12/31/99", "1/1/00"], ["1999-12-31", "2000-01-01"]),
        (["9:30", "10:00:01"], ["1970-01-01T09:30", "1970-01-01T10:00:01"]),
        (
            ["2024-03-31 01:00+01:00", "2024-03-31 03:00+02:00"],
            ["2024-03-31T00:00", "2024-03-31T01:00"],
        ),
        (["2024-03-31 00:00+01:00", "2024-04-01 00:00+02:00"], ["2024-03-31", "2024-04-01"]),
    ],
)
def test_other_forms(cells, expected):
    assert holds_dates(column(*cells))
    np.testing.assert_array_equal(read_dates(column(*cells)), np.array(expected, "M8[us]"))


@pytest.mark.parametrize("cells", [["1854", "1855"], ["200012", "200013"], ["1854.1", "1854.2"]])
def test_numbers_are_not_dates(cells):
    assert not holds_dates(column(*cells))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2024", "01/02/2024"], "ambiguous"),
        (["2023-02-28", "2023-02-29"], "not a date"),
        (["13/01/2024", "01/14/2024"], "not a date"),
        (["2024-01-01", "soon"], "not a date"),
        (["2024-01-01 10:00", "2024-01-01 10:61"], "not a date"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "time zone"),
        (["31/12/68", "01/01/69"], "century"),
    ],
)
def test_refusals(cells, message):
    with pytest.raises(ValueError, match=f"Row 3, column 'when'.*{message}"):
        read_dates(column(*cells))


def test_order_can_be_given():
    cells = column("01/02/2024")
    assert read_dates(cells, "dmy") == np.datetime64("2024-02-01")
    assert read_dates(cells, "mdy") == np.datetime64("2024-01-02")

"""A table gives the same numbers however it was saved, or one line that names the row."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gaussjax.cli._tables import reader
from gaussjax.cli._tables import text as table_text
from gaussjax.cli._tables.numbers import read_numbers
from gaussjax.cli._tables.reader import read_table
from gaussjax.cli._tables.writer import write_csv

NAN = np.nan


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def read(path, content, name="level", **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(str(path), [name], **options)
    column = table.column(table.find(name))
    return read_numbers(column, table.layout.separator, options.get("decimal"))


@settings(max_examples=80)
@given(
    values=st.lists(st.floats(-1e6, 1e6) | st.just(NAN), max_size=12),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Pegel des Nils"], ["Nile, 622 to 1284; Roda", ""], ["# a b"]]),
    header=st.sampled_from([None, ("year", "Höhe"), ("YEAR", "HÖHE")]),
    gap=st.sampled_from(["", "NA", "nan", "#N/A"]),
    quote=st.sampled_from(["", '"']),
    blank=st.integers(0, 14),
)
def test_any_dialect(path, values, encoding, marks, end, title, header, gap, quote, blank):
    (separator, decimal), values = marks, [0.25, *values, -3.5, 12.0]
    gap = gap or ("NA" if separator == " " else "")
    cells = [gap if np.isnan(v) else repr(v).replace(".", decimal) for v in values]
    rows = [header] * bool(header) + [(str(622 + k), cell) for k, cell in enumerate(cells)]
    lines = [separator.join(quote + cell + quote for cell in row) for row in rows]
    lines.insert(blank, "")
    content = end.join([*title, *lines]).encode(encoding)
    np.testing.assert_array_equal(read(path, content, "höhe" if header else "2"), values)


@settings(max_examples=80)
@given(st.text('012,;.\t "\n\n\n-e#:/aN\0é', max_size=40) | st.binary(max_size=30))
def test_any_content_is_read_or_refused_in_one_line(path, content):
    try:
        assert len(read(path, content, "1")) > 0
    except ValueError as error:
        assert type(error) is ValueError
        assert "\n" not in str(error)
        assert str(error).startswith(("Row ", "The", "No row", "'1' is ambiguous"))


@pytest.mark.parametrize(
    ("content", "name", "expected"),
    [
        ("level\n11,57\n10,88\n12\n", "level", [11.57, 10.88, 12]),
        ("11,57\n10,08\n11,69\n", "1", [11.57, 10.08, 11.69]),
        ("622,1157\n623,1088\n624,1169\n", "2", [1157, 1088, 1169]),
        ("Minima\n622,1157\n623,1088\n624,1169\n", "2", [1157, 1088, 1169]),
        ("The Nile minima\n622 157\n623 188\n624 169\n", "2", [157, 188, 169]),
        ('level\n1\n""\nNA\n\n4\n', "level", [1, NAN, NAN, 4]),
        ("Nile minima\nlevel\n1\n2\n", "1", [1, 2]),
        ("NA\n1\n2\n", "1", [NAN, 1, 2]),
        ("level\n" + "NA\n" * 500 + "1\n2\n", "level", [NAN] * 500 + [1, 2]),
        ("t,level\n1,\n2\n,\n3,5,,\n4,6\n", "level", [NAN, NAN, 5, 6]),
        ("t;level\n1;1.234,5\n2;1\u00a0234,5\n3;\u22122\n", "level", [1234.5, 1234.5, -2]),
        ('t,level\n1,"1,234.5"\n2,1.5D+01\n', "level", [1234.5, 15]),
        ("t;level\n1;1,234\n2;2,345\n", "level", [1.234, 2.345]),
        ("sep=;\nt;level\n1;2\n2;3\n", "level", [2, 3]),
        ("Rate,24\nPoints,2\n\nsite,level\na,5\nb,6\n", "level", [5, 6]),
        ("Nile,,\nt,level,\ns,m,\n1,5,\n2,6,\n", "level", [5, 6]),
        ("# t level\n1 5\n# a pause\n2 6\n", "level", [5, 6]),
        ("t (s)   Level (m)\n  1   5.5\n  2   6.5\n", "level", [5.5, 6.5]),
        ("time level\n2024-01-01 12:00 5\n2024-01-01 13:00 6\n", "level", [5, 6]),
        ('"t" "level"\n"1" 7 5\n"2" 9 6\n', "level", [5, 6]),
        (",0\n0,1.5\n1,2.5\n", "0", [1.5, 2.5]),
        ("t,2020\n1,5\n2,6\n", "t", [1, 2]),
        ('note,level\n"two\nlines",5\n"a, ""b""",6\n', "level", [5, 6]),
        ("Level,level\n1,5\n2,6\n", "level", [5, 6]),
        ("год;уровень\n1;5\n2;6\n".encode("cp1251"), "уровень".upper(), [5, 6]),
        ("年,水位\n1,5\n2,6\n".encode("cp932"), "水位", [5, 6]),
    ],
)
def test_forms(path, content, name, expected):
    np.testing.assert_array_equal(read(path, content, name), expected)


TRACKMATE = "LABEL,TRACK_ID,POSITION_X,FRAME\n" + "Label,Track ID,X,Frame\n" * 2 + ",,(micron),\n"


@pytest.mark.parametrize(
    ("head", "name", "options"),
    [
        (TRACKMATE, "POSITION_X", {}),
        (TRACKMATE, "X", {}),
        (TRACKMATE, "3", {}),
        (TRACKMATE, "position_x", {"header": 1}),
        (TRACKMATE.replace("(micron)", ""), "POSITION_X", {}),
        (TRACKMATE.replace("Label", "3D label"), "POSITION_X", {}),
        (TRACKMATE.replace("\n", "\n\n"), "POSITION_X", {}),
        ("TOA5,Station,CR1000\nsite,RECORD,flow,n\nTS,RN,1/s,10^3 m\n,,Avg,Smp\n", "flow", {}),
        ("# USGS\nagency,site,flow,n\n5s,15s,14n,10s\n", "flow", {}),
    ],
)
def test_several_rows_of_names_and_units(path, head, name, options):
    body = "ID1,0,NA,0\nID2,0,20.5,1\nID3,0,20.25,2\n"
    np.testing.assert_array_equal(read(path, head + body, name, **options), [NAN, 20.5, 20.25])


def test_rows_of_units_do_not_hide_a_bad_cell(path):
    assert read(path, "site,level\nSite,Level of water\n,(m)\na,5\nb,6\n").tolist() == [5, 6]
    with pytest.raises(ValueError, match="Row 3, column 'level'"):
        read(path, "site,level\n,(m)\na,dry\nb,5\nc,6\n")
    with pytest.raises(ValueError, match="Row 5, column 'POSITION_X'"):
        read(path, TRACKMATE + "ID1,0,lost,0\nID2,0,20.5,1\nID3,0,20.2,2\n", "POSITION_X")


@pytest.mark.parametrize(
    "cell", ["abc", "1_000", "inf", "1e999", "1.2.3", "10²", "#DIV/0!", "5 m", "-", "0x10", "2,5"]
)
@pytest.mark.parametrize("place", [0, 2, 4])
@pytest.mark.parametrize("first", ["", "7;"])
def test_bad_cell_names_its_row(path, cell, place, first):
    cells = ["1.5", "2.5", "3.5", "4.5"]
    cells.insert(place, cell)
    content = "\n".join(["Title", "", "t;" * bool(first) + "level", *(first + c for c in cells)])
    with pytest.raises(ValueError, match=f"Row {place + 4}, column 'level'"):
        read(path, content)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("11,57\n10,88\n12,69\n", "1", "Row 1: '11,57' is ambiguous"),
        ('t,level\n1,"1,157"\n2,"1,088"\n', "level", "Row 2.*ambiguous"),
        ("t;level\n1;998\n2;1.002\n", "level", "Row 3.*ambiguous"),
        ("t,level\n1,11,57\n2,10,88\n", "level", "Row 2 has 3 cells"),
        ("t,level\n1,5\n2,6,5\n3,7\n4,8\n", "level", "Row 3 has 3"),
        ("t,level\n1,5\n2;6\n3,7\n", "level", "Row 3 has 1"),
        ("t level\n1 5\n2\n3 7\n4 8\n", "level", "Row 3 has 1"),
        ("1,abc\n2,6.5\n3,7.5\n4,1.5\n", "2", "Row 1 is neither"),
        ("level\nabc\n4\n5\n", "1", "Row 2 is ambiguous"),
        ("water level\nabout 3\n4\n5\n", "1", "Row 2 is ambiguous"),
        ("site,level\na,abc\nb,5\nc,6\n", "2", "Row 2 is ambiguous"),
        ("1.2.3\n4\n5\n6\n", "1", "Row 1 is neither"),
        ("level\n#DIV/0!\n4\n5\n", "1", "Row 2.*not a number"),
        ('level,note\n1,a\n2,"b\n3,c\n4,d\n', "level", "Row 3 has an unclosed quote"),
        ("site,level\na,5\nb,6\nTotal,11\n", "level", "Row 4.*summary"),
        ("LEVEL,Level\n1,2\n", "level", "ambiguous"),
        ("t,height\n1,2\n", "level", "no column 'level'.*'t', 'height'"),
        ("1.5\n2.5\n", "level", "no header"),
        ("t,level\n", "level", "No row holds numbers"),
        (" \n\n", "level", "empty"),
        (b"PK\x03\x04", "level", "spreadsheet"),
        ("level\n1\n2".encode("utf-16")[:-1], "level", "Row 3 is not valid"),
    ],
)
def test_refusals(path, content, name, message):
    with pytest.raises(ValueError, match=message):
        read(path, content, name)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("11,57\n10,88\n", {"decimal": ","}, [11.57, 10.88]),
        ("11,57\n10,88\n", {"separator": ","}, [11, 10]),
        ('"1,157"\n"1,088"\n', {"decimal": "."}, [1157, 1088]),
        ("0\n5\n6\n", {"header": 1}, [5, 6]),
        ("5\n6\n".encode("cp037"), {"encoding": "cp037", "header": 0}, [5, 6]),
    ],
)
def test_options_settle_doubts(path, content, options, expected):
    np.testing.assert_array_equal(read(path, content, "1", **options), expected)


def test_guesses_leave_notes(path):
    path.write_bytes("Höhe\n1\n\n2\n".encode("cp1252"))
    first, second = read_table(str(path)).notes
    assert "cp1252" in first
    assert "row 3" in second


def test_limits(path, monkeypatch):
    with path.open("wb") as file:
        file.truncate(table_text.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 500 MB"):
        read_table(str(path))
    monkeypatch.setattr(reader, "MOST_CELLS", 10)
    with pytest.raises(ValueError, match="more cells"):
        read(path, "t,level\n" + "1,2\n" * 6)
    monkeypatch.setattr(table_text, "MOST_ROWS", 5)
    with pytest.raises(ValueError, match="more rows"):
        read(path, "level\n" + "1\n" * 6)


def test_written_text_stays_text():
    risky = ["=1+1", "+a", "-a", "@SUM(A1)", " =1", "\t1", "007", "1/2", "1e5", "SEPT2", "TRUE"]
    plain = ["a, b", 'say "hi"', "Zürich", "2b", "a\rb"]
    file = io.StringIO(newline="")
    write_csv(file, {"=name": risky + plain, "value": [-0.1, NAN] * 8})
    file.seek(0)
    header, *rows = csv.reader(file)
    assert header == ["'=name", "value"]
    assert [row[0] for row in rows] == ["'" + text for text in risky] + plain
    assert [row[1] for row in rows] == ["-0.1", ""] * 8

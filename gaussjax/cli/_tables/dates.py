"""Dates and times of day as people write them."""

import datetime
import functools
import re

import numpy as np

from gaussjax.cli._tables.column import Column, is_missing

# The calendar module's names would follow the locale.
_MONTHS = "january february march april may june july august september october november december"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_DATES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?(?P<year>\d{4})",
        r"(?P<first>\d\d?)(?P<mark>[/.])(?P<second>\d\d?)(?P=mark)(?P<year>\d\d)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)?",
        r"(?P<year>\d{4})[-/m](?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])",
        r"q(?P<quarter>[1-4])[- ]?(?P<year>\d{4})",
        r"(?P<year>\d{4})年(?P<month>\d\d?)月(?:(?P<day>\d\d?)日)?",
        rf"{_DAY}[- /]?{_NAME}[- /]?(?P<year>\d{{4}}|\d\d)",
        rf"{_NAME}[- ](?:{_DAY},? )?(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})[- ]{_NAME}(?:[- ]{_DAY})?",
    )
]
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)?", re.ASCII)
_COMPACT = re.compile(r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])?", re.ASCII)
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SECOND = 10**6
_DAY_LENGTH = 86_400 * _SECOND
_NOT_A_TIME = np.iinfo(np.int64).min


def is_date(cell: str) -> bool:
    """Whether it has the form of a date, a time of day, or both."""
    date, clock = _split(cell)
    if cell.isdigit() or (clock and not _CLOCK.fullmatch(clock)):
        return False
    return _fields(date) is not None if date else bool(clock)


def holds_dates(column: Column) -> bool:
    some = [cell for cell in column.cells[:200] if not is_missing(cell)]
    if 2 * sum(map(is_date, some)) > len(some):
        return True
    # 20240131 is a date only if the whole column is, and a counter would soon leave the calendar.
    return bool(some) and all(_COMPACT.fullmatch(c) or is_missing(c) for c in column.cells)


def read_dates(column: Column, order: str | None = None) -> np.ndarray:
    """As datetime64, with NaT for gaps. `order` is "dmy" or "mdy", and is found if not given."""
    if all(map(_ISO.fullmatch, column.cells)):
        try:
            return np.array(column.cells, "datetime64[us]")
        except ValueError:
            pass  # The slow path finds the row.
    parts = [None if is_missing(cell) else _split(cell) for cell in column.cells]
    fields = {date: _fields(date) for date in dict.fromkeys(part[0] for part in parts if part)}
    order = order or _order(column, parts, fields)
    day_of = functools.cache(lambda date: _day(fields[date], order) if date else 0)
    clock_of = functools.cache(_clock)
    local, offsets, form = [], [], None
    for index, part in enumerate(parts):
        if part is None:
            local.append(_NOT_A_TIME)
            offsets.append(0)
            continue
        try:
            day, (clock, offset) = day_of(part[0]), clock_of(part[1])
        except ValueError:
            raise column.error(index, "is not a date. Write it as 2024-01-31.") from None
        form = form or (not part[0], offset is None)
        if form != (not part[0], offset is None):
            raise column.error(index, "differs from earlier rows in having a date or a time zone.")
        local.append(day * _DAY_LENGTH + clock)
        offsets.append(offset or 0)
    times = np.array(local)
    known = times != _NOT_A_TIME
    _check_century(column, times, known, fields)
    # A daily series stays daily when the clocks change.
    if len(np.unique(times[known] % _DAY_LENGTH)) > 1:
        times -= np.array(offsets)
    return times.view("datetime64[us]")


def _split(cell: str) -> tuple[str, str]:
    """The date and the time of day, either of which may be empty."""
    colon = cell.find(":")
    if colon < 1:
        return cell, ""
    start = colon - 2 if colon > 1 and cell[colon - 2].isdigit() else colon - 1
    return cell[:start].rstrip("T, "), cell[start:]


def _fields(date: str) -> dict[str, str] | None:
    for pattern in _DATES:
        if match := pattern.fullmatch(date):
            fields = match.groupdict()
            if (name := fields.get("month", "").lower()).isalpha():
                numbers = [
                    k for k, month in enumerate(_MONTHS.split(), 1) if month.startswith(name)
                ]
                return {**fields, "month": str(numbers[0])} if numbers else None
            return fields
    return None


def _order(column: Column, parts: list, fields: dict[str, dict[str, str] | None]) -> str:
    doubtful = {date: found for date, found in fields.items() if found and "first" in found}
    for found in doubtful.values():
        if int(found["first"]) > 12 or found["mark"] == ".":
            return "dmy"
        if int(found["second"]) > 12:
            return "mdy"
    for index, part in enumerate(parts if doubtful else ()):
        if part and (pair := doubtful.get(part[0])) and int(pair["first"]) != int(pair["second"]):
            raise column.error(
                index,
                "is ambiguous: the day or the month may come first. Pass --dates dmy or "
                "--dates mdy.",
            )
    return "dmy"


def _day(fields: dict[str, str] | None, order: str) -> int:
    if fields is None:
        raise ValueError("not a date")
    year = int(fields["year"])
    if len(fields["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    if "first" in fields:
        day, month = int(fields["first"]), int(fields["second"])
        day, month = (day, month) if order == "dmy" else (month, day)
    elif "quarter" in fields:
        day, month = 1, 3 * int(fields["quarter"]) - 2
    else:
        day, month = int(fields.get("day") or 1), int(fields["month"])
    return datetime.date(year, month, day).toordinal() - _EPOCH


def _clock(text: str) -> tuple[int, int | None]:
    """The time of day and its offset from UTC, in microseconds."""
    if not text:
        return 0, None
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError("not a time of day")
    hour, minute, half, zone = int(match[1]), int(match[2]), match[4], match[5]
    second = float((match[3] or "0").replace(",", "."))
    if hour > (12 if half else 24) or minute > 59 or second >= 61:
        raise ValueError("not a time of day")
    if half:
        hour = hour % 12 + 12 * (half.lower() == "pm")
    clock = (3600 * hour + 60 * minute) * _SECOND + round(second * _SECOND)
    if zone is None or zone.isalpha():
        return clock, None if zone is None else 0
    minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
    return clock, (-60 if zone[0] == "-" else 60) * minutes * _SECOND


def _check_century(column: Column, times: np.ndarray, known: np.ndarray, fields: dict) -> None:
    """Years of two digits run from 1969 to 2068, which tears a series that crosses either end."""
    if any(found and len(found["year"]) == 2 for found in fields.values()):
        jumps = np.abs(np.diff(times[known])) > 50 * 365 * _DAY_LENGTH
        if jumps.any():
            index = np.flatnonzero(known)[jumps.argmax() + 1]
            raise column.error(index, "is of an unclear century. Write years with four digits.")

"""Writing CSV that a spreadsheet reads back as it was meant."""

import csv
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"\s*[-=+@\uff0b\uff0d\uff1d\uff20]|[\t\r\n']|[\s$(.]*\d[\d\s.,:/%)e+-]*$|(true|false)$"
    r"|(\d+[- ])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(t|ch|il|e|y)?([- ]?\d+)+$",
    re.IGNORECASE,
)


def write_csv(file: TextIO, columns: Mapping[str, Iterable[Any]]) -> None:
    """Numbers keep every digit, and NaN is an empty cell. Text is quoted, and stays text."""
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_cell, columns))
    writer.writerows(zip(*(map(_cell, column) for column in columns.values()), strict=True))


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if _NOT_TEXT.match(value) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value

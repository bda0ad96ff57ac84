"""Numbers as people write them."""

import itertools
import math
import re

import numpy as np

from gaussjax.cli._tables.column import Column, is_missing

_TYPOGRAPHY = {
    "\u2212": "-",
    "\u2013": "-",
    "\uff0d": "-",
    "\uff0e": ".",
    "\u00a0": " ",
    "\u2009": " ",
    "\u202f": " ",
    "\u2019": "'",
}


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}
_HUNDREDS = re.compile(r"[-+]?\d{3}")
_ENOUGH_VOTES = 200


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    cell = _plain(cell)
    return not cell.endswith(",") and any(p.fullmatch(cell) for p in _NUMBER.values())


def read_numbers(column: Column, separator: str, decimal: str | None = None) -> np.ndarray:
    """The column's values, with NaN for gaps. The decimal mark is found unless it is given."""
    text = _plain("\0".join(column.cells))
    cells = text.split("\0")
    if decimal is None:
        decimal = _decimal_mark(column, cells, separator) if "," in text or "." in text else "."
    # `float` is the fast path, so spoil what it would accept and should not.
    quick = text.replace("_", "?")
    if decimal == ",":
        quick = quick.replace(".", "?").replace(",", ".")
    values = []
    for index, cell in enumerate(quick.split("\0")):
        try:
            values.append(float(cell))
        except ValueError:
            values.append(_read_unusual(column, index, cells[index], decimal))
    array = np.array(values)
    if (infinite := np.isinf(array)).any():
        raise column.error(int(infinite.argmax()), "is not a finite number. Write NA for a gap.")
    return array


def _plain(text: str) -> str:
    if not text.isascii():
        for fancy, plain in _TYPOGRAPHY.items():
            text = text.replace(fancy, plain)
    return text


def _read_unusual(column: Column, index: int, cell: str, decimal: str) -> float:
    if is_missing(cell):
        return math.nan
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    if is_number(cell):
        raise column.error(index, f"is not a number where the decimal mark is {decimal!r}.")
    raise column.error(index, "is not a number. Correct it, or write NA for a gap.")


def _decimal_mark(column: Column, cells: list[str], separator: str) -> str:
    marked = (cell for cell in cells if "," in cell or "." in cell)
    readings = ([mark for mark in ".," if _NUMBER[mark].fullmatch(cell)] for cell in marked)
    decisive = (marks[0] for marks in readings if len(marks) == 1)
    if votes := list(itertools.islice(decisive, _ENOUGH_VOTES)):
        return max(".,", key=votes.count)
    # All that is left looks like 1,234 or 1.234.
    doubtful = (
        k for k, cell in enumerate(cells) if ("," in cell or "." in cell) and is_number(cell)
    )
    if (index := next(doubtful, None)) is None:
        return "."
    mark = "," if "," in cells[index] else "."
    is_usual = mark == "." or separator == ";"
    # Beside 998, though, 1.002 may well be a thousand and two.
    if is_usual and (separator == "," or not any(map(_HUNDREDS.fullmatch, cells))):
        return mark
    raise column.error(
        index,
        f"is ambiguous: {mark!r} may mark decimals or thousands. Pass --decimal comma or "
        "--decimal point.",
    )

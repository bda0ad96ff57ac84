"""Finding the separator and the header from the first lines of a table."""

import csv
import dataclasses
import functools
import itertools
import re
from collections import Counter
from collections.abc import Sequence

from gaussjax.cli._tables.column import folded, is_missing, quoted
from gaussjax.cli._tables.dates import is_date
from gaussjax.cli._tables.numbers import is_number

# Stands for the separator of a single column. The text holds no NUL.
NO_SEPARATOR = "\0"
# In order of preference, where two read a file equally well.
_SEPARATORS = ("\t", ";", "|", ",", " ", NO_SEPARATOR)
_SAMPLE = 400
_LONGEST_LINE = 1_000_000
# Between spaces, a date keeps its time of day and a name keeps its unit.
_WORD = re.compile(
    r'"((?:[^"]|"")*)"|([\d./-]{8,10} \d\d?:\d\d\S*(?: [AP]M\b)?|[^ \t]+(?: [(\[][^\d\s]\S*[)\]])?)'
)
_UNIT = re.compile(r"[(\[].*[)\]]")
# The widths and types below the names in a USGS table, such as 5s and 14n.
_COLUMN_FORMAT = re.compile(r"\d+[sdn]")
# What starts as a number does, and is not a unit such as 1/s or 10^3 m.
_AMOUNT = re.compile(r"(?!1/[^\W\d]|10\^)[-+]?\d")
_SPOILT_NUMBER = re.compile(r"[-+<>]?(\d\S*|inf)|#[A-Z]\S*[!?]", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?")
_ONLY_DECIMAL = re.compile(r"-0,.*|.*,0\d.*|[^,]*")


@dataclasses.dataclass(frozen=True)
class TableLayout:
    separator: str
    # Empty where a column has no name.
    names: list[str]
    # The index of the first line that is data.
    start: int
    # The columns that hold numbers or dates.
    typed: list[int]


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def is_comment(line: str) -> bool:
    """#N/A is a gap and #1 a label, so a comment needs a space."""
    return line.startswith(("# ", "##", "#\t", "```")) or line == "#"


def split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [word or inside.replace('""', '"') for inside, word in _WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _is_unnamed_frame(row: list[str]) -> bool:
    """pandas names its columns 0, 1, ... and leaves the index unnamed."""
    return len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]


class _Reading:
    """The first lines, as they look under one separator."""

    def __init__(self, sample: dict[int, str], separator: str):
        self.separator, self.sample = separator, sample
        self.is_value = functools.cache(is_value)
        rows = {k: split_line(line.removeprefix("# "), separator) for k, line in sample.items()}
        self.rows = {k: row for k, row in rows.items() if any(row)}
        data = {
            k: row
            for k, row in self.rows.items()
            if not is_comment(sample[k]) and any(map(self.is_value, row))
        }
        # The later half, since a preamble may be long.
        widths = Counter(map(len, list(data.values())[len(data) // 2 :]))
        self.width = widths.most_common(1)[0][0] if data else 0
        self.body = [row for row in data.values() if len(row) == self.width]
        columns = [
            [c for c in cells if not is_missing(c)] for cells in zip(*self.body, strict=True)
        ]
        counts = [sum(map(self.is_value, cells)) for cells in columns]
        self.typed = [j for j, cells in enumerate(columns) if 2 * counts[j] > len(cells)]
        self.used = max((j + 1 for j, cells in enumerate(columns) if cells), default=0)
        self.purity = sum(counts) / max(sum(map(len, columns)), 1)
        self.coverage = len(data)
        self.first = next((k for k, row in data.items() if self._is_data(row)), None)

    def typed_cells(self, row: list[str]) -> list[str]:
        return [row[j] for j in self.typed if j < len(row) and not is_missing(row[j])]

    def _is_data(self, row: list[str]) -> bool:
        if _is_unnamed_frame(row):
            return False
        cells = self.typed_cells(row)
        return len(row) >= self.used and bool(cells) and all(map(self.is_value, cells))

    def is_labels(self, row: list[str]) -> bool:
        cells = self.typed_cells(row)
        return _is_unnamed_frame(row) or (bool(cells) and not any(map(self.is_value, cells)))

    @property
    def above(self) -> dict[int, list[str]]:
        return {k: row for k, row in self.rows.items() if k < (self.first or 0)}

    @property
    def has_header(self) -> bool:
        labels = [row for row in self.above.values() if self.is_labels(row)]
        return bool(labels) and self.used <= len(labels[-1]) <= self.width + 1

    @property
    def counts_rows(self) -> bool:
        """Whether the first column mostly rises by one whole step."""
        numbers = [int(row[0]) for row in self.body if re.fullmatch(r"-?\d{1,18}", row[0])]
        steps = Counter(b - a for a, b in itertools.pairwise(numbers)).most_common(1)
        return bool(steps) and steps[0][0] > 0 and steps[0][1] >= 0.8 * (len(self.body) - 1)

    def hits(self, index: int, keys: set[str]) -> int:
        """How many of the wanted names a row holds."""
        return len(keys & set(map(folded, self.names(index))))

    def names(self, index: int) -> list[str]:
        row = self.rows[index]
        if self.separator == " " and len(row) > self.width:
            spaced = re.split(r"\s{2,}|\t", self.sample[index].removeprefix("# ").strip())
            row = spaced if len(spaced) == self.width else row
        # R leaves out the name of its column of row names.
        if self.separator in " \t" and len(row) == self.used - 1 and self.counts_rows:
            return ["", *row]
        return [re.sub(r"^#(?=\w[^!?]*$)", "", row[0]), *row[1:]]


def find_layout(
    lines: list[str],
    wanted: Sequence[str],
    separator: str | None,
    decimal: str | None,
    header: int | None,
    notes: list[str],
) -> TableLayout:
    """`wanted` are names that the header should hold. `header` is its row, or 0 for none."""
    start = max((header or 0) - 1, 0)
    filled = ((k, line) for k, line in enumerate(lines) if k >= start and line.strip(" \t,;"))
    sample = dict(itertools.islice(filled, _SAMPLE))
    if not sample:
        raise ValueError(f"The file is empty{f' from row {header} on' if header else ''}.")
    for k, line in sample.items():
        if len(line) > _LONGEST_LINE:
            raise ValueError(f"Row {k + 1} is too long. A table has one observation in each row.")
    if declared := re.fullmatch(r'"?sep=([^"\w])"?', lines[0], re.IGNORECASE):
        separator = separator or declared[1]
        sample.pop(0, None)
    # Wide tables make do with fewer lines. A long comment or run of gaps needs later ones.
    lengths = itertools.accumulate(map(len, sample.values()))
    sample = dict(itertools.islice(sample.items(), max(sum(n < 100_000 for n in lengths), 10)))
    if sum(not is_comment(line) and bool(re.search(r"\d", line)) for line in sample.values()) < 5:
        last = max(sample, default=0)
        later = ((k, x) for k, x in enumerate(lines) if k > last and re.search(r"\d", x))
        sample.update(itertools.islice(later, 50))
    keys = {folded(name) for name in wanted if not is_value(name)}
    reading = _Reading(sample, separator) if separator else _best_reading(sample, keys, decimal)
    if reading.first is None:
        raise ValueError(f"No row holds numbers, from row {min(sample, default=0) + 1} on.")
    if header is None:
        index, start = _find_header(reading, keys, notes)
    elif header and header - 1 not in reading.rows:
        raise ValueError(f"Row {header} is empty, so it cannot be the header.")
    elif header:
        index, start = header - 1, _end_of_header(reading, header - 1, notes)
    else:
        index, start = None, min(reading.rows)
    names = [""] * reading.width if index is None else reading.names(index)
    return TableLayout(reading.separator, names, start, reading.typed)


def _best_reading(sample: dict[int, str], keys: set[str], decimal: str | None) -> _Reading:
    text = "".join(sample.values())
    readings = {s: _Reading(sample, s) for s in _SEPARATORS if s in text or s == NO_SEPARATOR}
    single, most = readings[NO_SEPARATOR], max(r.coverage for r in readings.values())
    able = [r for r in readings.values() if (r.width > 1 or r is single) and 2 * r.coverage > most]
    able = [r for r in able if any(r.hits(k, keys) for k in r.above)] or able
    best = max(
        able, key=lambda r: (r.purity > 0.9, r.has_header, round(r.purity, 1)), default=single
    )
    comma, space = readings.get(","), readings.get(" ")
    # Below a title, 622 157 would pass for one number.
    if best is single and space in able and space and space.purity > 0.9 and space.counts_rows:
        return space
    if comma not in able or single not in able or best not in (comma, single):
        return best
    # 11,57 is one number or two.
    assert comma is not None
    if decimal is not None:
        return single if decimal == "," and not comma.has_header else best
    if comma.has_header or comma.counts_rows:
        return comma
    cells = [row[0] for row in single.body]
    if best is single or single.purity < 0.9 or not all(map(_DECIMAL_COMMA.fullmatch, cells)):
        return best
    if 10 * len(cells) < 9 * comma.coverage:
        return comma
    if any(map(_ONLY_DECIMAL.fullmatch, cells)):
        return single
    raise ValueError(
        f"Row {(single.first or 0) + 1}: {cells[0]!r} is ambiguous: it may be one number or two. "
        "Pass --decimal comma or --separator comma."
    )


def _find_header(reading: _Reading, keys: set[str], notes: list[str]) -> tuple[int | None, int]:
    """The header's line, if there is one, and the first line of data."""
    assert reading.first is not None
    names = {k: reading.names(k) for k in reading.rows}
    hits = {k: reading.hits(k, keys) for k in names}

    def can_be_header(k: int) -> bool:
        is_labels = reading.is_labels(names[k])
        if k >= (reading.first or 0):
            return is_labels and hits[k] > 0
        fits = len(names[k]) == reading.width or (
            reading.separator != " " and len(names[k]) >= min(reading.used, 2)
        )
        is_spoilt = all(map(_SPOILT_NUMBER.fullmatch, names[k]))
        return fits and ((is_labels and not is_spoilt) or hits[k] > 0)

    def merit(k: int) -> tuple:
        filled = [name for name in names[k] if name]
        is_units = all(map(_UNIT.fullmatch, filled))
        is_above = k < (reading.first or 0)
        size = min(len(filled), reading.width)
        return hits[k], is_above, not is_units, size, k if is_above else -k

    index = max(filter(can_be_header, names), key=merit, default=None)
    if index is None:
        return None, _start_without_header(reading)
    if len(names[index]) < reading.used:
        raise ValueError(
            f"Row {reading.first + 1} has {reading.used} cells, but the header in row {index + 1} "
            f"has {len(names[index])}. Put quotes around decimal commas, or pass --header."
        )
    if len(reading.typed) == 1 and not hits[index] and index - 1 in reading.above:
        _check_title(reading, index, notes)
    return index, _end_of_header(reading, index, notes)


def _end_of_header(reading: _Reading, index: int, notes: list[str]) -> int:
    """The line after the header, and after the rows of other names and of units below it."""
    last = index
    for k, row in reading.above.items():
        if k <= index or is_comment(reading.sample[k]):
            continue
        filled = [cell for cell in row if cell]
        if not reading.is_labels(row):
            break
        is_formats = len(filled) > 2 and all(map(_COLUMN_FORMAT.fullmatch, filled))
        is_marked = is_formats or all(map(_UNIT.fullmatch, filled))
        # In a single column of numbers, a bare unit cannot be told from a bad cell.
        is_bare = len(reading.typed) > 1 and not any(map(_AMOUNT.match, reading.typed_cells(row)))
        if is_marked or is_bare:
            last = k
        elif len(reading.typed) > 1:
            break
    if last > index:
        rows = f"Row {last + 1} is" if last == index + 1 else f"Rows {index + 2} to {last + 1} are"
        notes.append(f"{rows} skipped as part of the header: names or units, and no numbers.")
    return last + 1


def _check_title(reading: _Reading, index: int, notes: list[str]) -> None:
    """Above one column of numbers, a title and a header look like a header and a bad cell."""
    upper, lower = reading.rows[index - 1], reading.rows[index]
    if sum(map(bool, upper)) != sum(map(bool, lower)) or is_comment(reading.sample[index - 1]):
        return
    cell = "".join(lower[j] for j in reading.typed if j < len(lower))
    if reading.width > 1 or " " not in upper[0] or any(map(is_number, cell.split())):
        raise ValueError(
            f"Row {index + 1} is ambiguous: {quoted(cell)} is the header or is not a number. Name "
            "the column with --column, or pass --header."
        )
    notes.append(f"Row {index + 1} is taken as the header. If it is not, pass --header.")


def _start_without_header(reading: _Reading) -> int:
    start = reading.first or 0
    for k, row in reversed(reading.above.items()):
        if len(row) != reading.width or is_comment(reading.sample[k]):
            break
        if all(is_missing(row[j]) for j in reading.typed):
            start = k
        elif k == start - 1:
            raise ValueError(
                f"Row {k + 1} is neither numbers nor names. Correct it, or pass "
                f"--header {k + 1} if it is the header."
            )
    return start

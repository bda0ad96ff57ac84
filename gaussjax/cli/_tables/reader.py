"""Reading a text table as people save it."""

import csv
import dataclasses
import re
from collections.abc import Iterator, Sequence

import numpy as np

from gaussjax.cli._tables.column import Column, folded, is_missing, quoted
from gaussjax.cli._tables.layout import TableLayout, find_layout, is_comment, is_value, split_line
from gaussjax.cli._tables.text import read_lines

MOST_CELLS = 50_000_000
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\b.{0,12}", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Table:
    """The cells below the header, row after row, and what a user should know of their reading."""

    layout: TableLayout
    cells: list[str]
    rows: np.ndarray
    notes: list[str]

    @property
    def width(self) -> int:
        return len(self.layout.names)

    def name(self, index: int) -> str:
        """A column without a name goes by its place, counted from 1."""
        return self.layout.names[index] or str(index + 1)

    def column(self, index: int, length: int | None = None) -> Column:
        cells = self.cells[index : length and length * self.width : self.width]
        return Column(self.name(index), list(map(str.strip, cells)), self.rows[:length])

    def find(self, name: str) -> int:
        """The column of this name, in any letter case and with or without its unit, or place."""
        names, key = self.layout.names, folded(name)
        for matches in (
            [k for k, known in enumerate(names) if known == name],
            [k for k, known in enumerate(names) if folded(known) == key],
            [k for k, known in enumerate(names) if re.split(r" ?[(\[]", folded(known))[0] == key],
            [k for k in range(self.width) if str(k + 1) == key],
        ):
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise ValueError(
                    f"{quoted(name)} is ambiguous: it names columns {matches[0] + 1} and "
                    f"{matches[1] + 1} in the header above row {self.rows[0]}. Pass the number."
                )
        if not any(names):
            raise ValueError(
                f"There is no column {quoted(name)}: row {self.rows[0]} has no header above it. "
                f"Pass a number from 1 to {self.width}."
            )
        known = self.listed(range(self.width))
        raise ValueError(f"There is no column {quoted(name)}. The header has {known}.")

    def listed(self, indices: Sequence[int]) -> str:
        more = f" and {len(indices) - 8} more" if len(indices) > 8 else ""
        return ", ".join(quoted(self.name(k)) for k in indices[:8]) + more


def read_table(
    path: str,
    wanted: Sequence[str] = (),
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> Table:
    """Whatever is not given is found from the file. `wanted` names columns that it should have."""
    notes: list[str] = []
    lines = read_lines(path, encoding, wanted, notes)
    layout = find_layout(lines, wanted, separator, decimal, header, notes)
    width = len(layout.names)
    if width * (len(lines) - layout.start) > MOST_CELLS:
        raise ValueError(f"The file has more cells than the limit of {MOST_CELLS:,}.")
    cells: list[str] = []
    rows: list[int] = []
    blank = None
    for row, record in _records(lines, layout):
        if not (record and record[0].strip()) and not "".join(record).strip():
            # In a single column, "" is how pandas writes a gap.
            if width > 1 or lines[row - 1].strip() != '""':
                blank = blank or (row if rows else None)
                continue
        elif record[0][:1] in "#`" and is_comment(lines[row - 1]):
            continue
        cells += record if len(record) == width else _fitted(record, row, layout)
        rows.append(row)
    if not rows:
        raise ValueError(f"There are no data below row {layout.start}.")
    if width == 1 and blank and blank < rows[-1]:
        notes.append(f"Empty rows, such as row {blank}, are skipped. Write NA for a gap.")
    table = Table(layout, cells, np.array(rows), notes)
    _refuse_totals(table)
    return table


def _records(lines: list[str], layout: TableLayout) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, with the number of the line on which it starts."""
    body, separator, row = lines[layout.start :], layout.separator, layout.start + 1
    if separator == " ":
        is_special = re.compile(r'[":(\[]|[^\0-\x7f]').search
        split = (split_line(line, " ") if is_special(line) else line.split() for line in body)
        yield from enumerate(split, row)
        return
    reader = csv.reader((line + "\n" for line in body), delimiter=separator, skipinitialspace=True)
    try:
        for record in reader:
            following = layout.start + reader.line_num + 1
            # A cell may hold a line break, but one that holds whole rows has swallowed them.
            if following > row + 1:
                inner = (line for cell in record for line in cell.split("\n")[1:])
                if any(line.count(separator) >= len(layout.names) - 1 for line in inner):
                    raise csv.Error
            yield row, record
            row = following
    except csv.Error:
        raise ValueError(f"Row {row} has an unclosed quote, or a cell that is too long.") from None


def _fitted(record: list[str], row: int, layout: TableLayout) -> list[str]:
    """A row of another length, if it differs only by empty cells at its end."""
    width = len(layout.names)
    if len(record) > width:
        if not "".join(record[width:]).strip():
            return record[:width]
    elif layout.separator != " ":
        present = (record[k].strip() for k in layout.typed if k < len(record))
        if all(is_missing(cell) or is_value(cell) for cell in present):
            return record + [""] * (width - len(record))
    shown = quoted(layout.separator.join(record))
    raise ValueError(
        f"Row {row} has {len(record)} cell(s), where the table has {width}: {shown}. Correct it, "
        "and write NA for a gap."
    )


def _refuse_totals(table: Table) -> None:
    """A total would pass for one more observation, since its label is in another column."""
    for index, cell in enumerate(table.cells[-table.width :]):
        if _TOTAL.fullmatch(cell.strip()) and table.cells[index :: table.width].count(cell) == 1:
            raise table.column(index).error(-1, "marks a summary, not data. Delete the row.")

"""Plain-text tables of parameters."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gaussjax.params import Slot


def entries(slot: Slot, shape: tuple[int, ...]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """A label and an index for each row of a parameter.

    A correlation matrix, or an antisymmetric one, shows half.
    """
    is_mirrored = math.prod(slot.range.unconstrained_shape(shape)) < math.prod(shape)
    for index in np.ndindex(shape):
        if not (is_mirrored and len(shape) == 2) or index[0] < index[1]:
            yield slot.label(index), index


def number(value: float, error: float | None = None, *, digits: int = 5) -> str:
    """So many digits, or as many more as the error needs."""
    if np.isnan(value):
        return "-"
    if error is not None and 0 < error < abs(value):
        digits = min(max(digits, int(np.log10(abs(value) / error)) + 3), 15)
    return f"{value:#.{digits}g}".rstrip(".")


def render(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column is set to the left, and the others to the right."""
    table = [header, *([*row, *[""] * (len(header) - len(row))] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join(
            [
                row[0].ljust(widths[0]),
                *(cell.rjust(w) for cell, w in zip(row[1:], widths[1:], strict=True)),
            ]
        )
        for row in table
    ]
    return "\n".join(line.rstrip() for line in [lines[0], "-" * len(lines[0]), *lines[1:]])

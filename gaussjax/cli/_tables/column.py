"""One column of a table, still as text."""

import dataclasses
import unicodedata
from collections.abc import Sequence

import numpy as np

# A lone dash is not among them: to an accountant it means zero.
MISSING = frozenset(["", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none"])


@dataclasses.dataclass(frozen=True)
class Column:
    """Cells without their padding, and the line of the file that each is on."""

    name: str
    cells: Sequence[str]
    rows: np.ndarray

    def error(self, index: int, problem: str) -> ValueError:
        return ValueError(
            f"Row {self.rows[index]}, column {quoted(self.name)}: "
            f"{quoted(self.cells[index])} {problem}"
        )


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def folded(name: str) -> str:
    """What two spellings of one name have in common."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def quoted(text: str) -> str:
    """Text from a file, made short and safe for a one-line message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")

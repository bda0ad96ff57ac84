"""Naming the rows that are at fault."""

import copy
from typing import Self

import numpy as np
from jaxtyping import ArrayLike, Bool, Int

MOST_NAMED = 8


def name_rows(rows: ArrayLike | list[int], noun: str = "row") -> str:
    numbers = np.ravel(rows).tolist()
    more = f" and {len(numbers) - MOST_NAMED:,} more" if len(numbers) > MOST_NAMED else ""
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:MOST_NAMED]))}{more}"


def name_values(values: tuple | list) -> str:
    return ", ".join(map(repr, values[:MOST_NAMED])) + ", ..." * (len(values) > MOST_NAMED)


class BadRows(ValueError):
    """Whoever selected the rows can catch it, and name them as the user counts them."""

    def __init__(self, rows: Int[np.ndarray, " k"], problem: str):
        super().__init__(rows, problem)
        self.rows, self.problem = rows, problem

    def __str__(self) -> str:
        return f"In {name_rows(self.rows)}: {self.problem}"

    def among(self, selected: Int[np.ndarray, " n"], context: str = "") -> Self:
        """The same error, for the data from which these rows were selected."""
        error = copy.copy(self)
        error.args = error.rows, error.problem = selected[self.rows], context + self.problem
        return error


def refuse(bad: Bool[np.ndarray, " n"], problem: str) -> None:
    if bad.any():
        raise BadRows(np.flatnonzero(bad), problem)

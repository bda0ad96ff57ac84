"""Refusing data that cannot determine a model's parameters."""

import numpy as np
from jaxtyping import Float

from gaussjax.params import HasParameters


def count_unknowns(parameters: HasParameters, *, with_matrices: bool = True) -> int:
    slots = (s for s in parameters._slots() if with_matrices or s.range.constraint.event_dim < 2)
    return sum(len(slot.free_positions(parameters)) for slot in slots)


def check_enough(parameters: HasParameters, count: int, what: str = "observed values") -> None:
    unknowns = count_unknowns(parameters, with_matrices=False)
    if count <= max(unknowns, 2):
        raise ValueError(
            f"y is too short: it has {count} {what}, and {unknowns} free parameter(s) need "
            f"at least {max(unknowns, 2) + 1}. Give more data, or wrap some parameters in "
            "gj.fixed."
        )


def check_varies(y: Float[np.ndarray, " n"], name: str) -> None:
    if np.ptp(y) <= 4 * np.finfo(float).eps * np.abs(y).max():
        raise ValueError(
            f"{name} is constant ({y[0]:g} throughout), so it has no covariance to fit."
        )

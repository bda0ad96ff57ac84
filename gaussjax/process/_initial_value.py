"""Mean-reverting processes that start from a given value at time 0."""

from typing import Any, TypeGuard

import jax
import numpy as np

from gaussjax._core.checks import is_concrete
from gaussjax.kernels import Kernel
from gaussjax.kernels._fou import MeanReverting
from gaussjax.process._layout import Layout, Mask, Where, points_of


def starts_from_value(kernel: object) -> TypeGuard[MeanReverting]:
    return isinstance(kernel, MeanReverting) and kernel.initial is not None


def check_start(kernel: Kernel, x: Where | np.ndarray) -> None:
    if not starts_from_value(kernel):
        if any(map(starts_from_value, jax.tree.leaves(kernel, is_leaf=starts_from_value))):
            raise ValueError(
                "A kernel with an initial value sets the mean too, so it cannot be part of another."
            )
        return
    times = points_of(x)
    if is_concrete(times) and times.min() < 0:
        raise ValueError(
            "A process with an initial value starts at time 0, but a point lies at "
            f"{times.min():g}."
        )


def without_initial(mask: Mask, values: Any, kernel: Any, x: Layout, check: bool) -> Mask:
    """Without noise the value at time 0 is not random, so it is no part of the likelihood."""
    at_zero = x.points[:, 0] == 0
    if not at_zero.any():
        return mask
    if check and values is not None and is_concrete((values, kernel.initial)):
        first, initial = values[..., at_zero], float(kernel.initial)
        wrong = np.abs(first - initial) > 1e-6 * np.nanmax(np.abs(values))
        if wrong.any():
            raise ValueError(
                f"y is {first[wrong][0]:g} at time 0, but the kernel has initial={initial:g}."
            )
    return ~at_zero if mask is None else mask & ~at_zero

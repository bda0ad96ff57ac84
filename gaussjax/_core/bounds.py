"""Bounds that differ from entry to entry of a parameter."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from numpyro.distributions import constraints


def between(low: ArrayLike, high: ArrayLike) -> constraints.Constraint | None:
    """None if some entries have a bound where others have none, which NumPyro cannot express."""
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    if has_low.any() > has_low.all() or has_high.any() > has_high.all():
        return None
    if has_low.all() and has_high.all():
        return constraints.interval(low, high)
    return constraints.greater_than(low) if has_low.all() else constraints.less_than(high)


def entrywise(constraint: constraints.Constraint) -> constraints.Constraint:
    """Without the wrappers that make one event of several entries."""
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def bounds_of(constraint: constraints.Constraint) -> tuple[Any, Any]:
    """Each is a number, or an array if it differs among the entries."""

    def plain(bound: ArrayLike) -> Any:
        array = np.array(bound, float)
        return float(array.flat[0]) if np.all(array == array.flat[0]) else array

    base = entrywise(constraint)
    low, high = getattr(base, "lower_bound", -math.inf), getattr(base, "upper_bound", math.inf)
    return plain(low), plain(high)

"""Rows that stand twice in the data."""

import numpy as np
from jaxtyping import Float, Int

from gaussjax._data.rows import name_rows


def repeated_rows_advice(
    places: Float[np.ndarray, "n d"],
    y: Float[np.ndarray, " n"],
    rows: Int[np.ndarray, " n"],
    *,
    has_noise: bool,
) -> str | None:
    """If repeated places are what keeps a fit from a maximum. `rows` counts as the user does."""
    _, first, which = np.unique(places, axis=0, return_index=True, return_inverse=True)
    earlier = first[which.ravel()]
    if not (is_repeat := earlier != np.arange(len(y))).any():
        return None
    repeats = name_rows(np.unique(rows[is_repeat]))
    if np.array_equal(y, y[earlier]):
        return (
            "The data have repeated rows, with the place and the value of earlier ones: "
            f"{repeats}. The likelihood then grows without bound as the noise vanishes. Drop the "
            "duplicates, or give the model a fixed noise."
        )
    if has_noise:
        return None
    return (
        f"Repeated points have other values than before: {repeats}. That needs measurement noise "
        "(a nugget): pass noise=."
    )

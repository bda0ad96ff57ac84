"""What the index of a pandas series says about the spacing of its rows."""

from typing import Any

import numpy as np

from gaussjax._data.clock import Clock
from gaussjax._data.dates import holds_dates

# Months, leap years, daylight saving and a jittery clock all stay below this ratio of steps.
_HOLE = 1.5


def uneven_index(y: Any) -> str | None:
    """A warning for data that are taken to lie on a grid, if their index says otherwise."""
    index: Any = getattr(y, "index", None)
    if not hasattr(index, "nlevels") or len(index) < 2:
        return None
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    varying = [level for level in levels if index.nlevels == 1 or level.nunique() > 1]
    if len(varying) != 1 or (times := _as_times(index := varying[0])) is None:
        return None
    steps = np.diff(times)
    if not (steps > 0).all():
        k = int(np.argmin(steps > 0))
        trouble = f"is out of order or repeats: {index[k + 1]} follows {index[k]}"
        remedy = "Sort it with y.sort_index()"
    elif (holes := steps >= _HOLE * steps.min()).any() and not _follows_calendar(index):
        k = int(np.argmax(holes))
        trouble = f"has {holes.sum():,} hole(s), the first between {index[k]} and {index[k + 1]}"
        remedy = "Put NaN in the holes with y.reindex(...)"
    else:
        return None
    return (
        f"The index of y {trouble}. Its rows are taken as successive points of the grid all the "
        f"same. {remedy}, or pass y.to_numpy() if the index is not time."
    )


def other_dates(y: Any, clock: Clock, times: np.ndarray) -> str | None:
    """A warning for data whose index holds other dates than those at which the model takes them."""
    index: Any = getattr(y, "index", None)
    if not hasattr(index, "nlevels") or not holds_dates(index):
        return None
    index, times = index[: len(times)], times[: len(index)]
    try:
        differs = np.abs(clock.read(index, "The index of y") - times) > 1e-12 * times.max()
    except ValueError as error:
        return str(error)
    if not differs.any():
        return None
    k = int(differs.argmax())
    return (
        f"Row {k} of y has the date {index[k]}, but the model has {clock.shown(times[k, None])[0]} "
        "there. Rows go by position. Build the model on y.index, or pass y.to_numpy()."
    )


def _as_times(index: Any) -> np.ndarray | None:
    if index.inferred_type in ("date", "datetime"):
        return np.array([(time - index[0]).total_seconds() for time in index])
    if index.inferred_type in ("datetime64", "timedelta64", "period"):
        return np.asarray(index.astype("int64"))
    if index.inferred_type in ("integer", "floating"):
        return index.to_numpy(float, na_value=np.nan)
    return None


def _follows_calendar(index: Any) -> bool:
    """Such as business days."""
    return index.inferred_type == "datetime64" and bool(index.freq or index.inferred_freq)

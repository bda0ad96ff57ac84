"""Dividing the rows of the data into parts to condition on, and parts to predict."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Int, PRNGKeyArray

from gaussjax._core.checks import as_count, check_key, check_level
from gaussjax._data.labels import as_array, factorise, read_labels
from gaussjax._data.types import Labels


class Split(NamedTuple):
    """One division of the rows, for `gj.cross_validate`.

    Args:
        train: the numbers of the rows to predict from, or None for all that are not tested.
        test: those of the rows to predict.

    Example:
        validation.Split(np.arange(80), np.arange(80, 100))
    """

    train: Int[np.ndarray, " m"] | None
    test: Int[np.ndarray, " t"]


def numbered(labels: Labels, name: str) -> Int[np.ndarray, " n"]:
    """The rank of each row's label. A label may be a row of coordinates."""
    array = as_array(labels)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} must hold a label for each row, but has shape {array.shape}.")
    columns = [
        factorise(read_labels(column, name), name)[1] for column in array.reshape(len(array), -1).T
    ]
    return np.unique(np.stack(columns, axis=1), axis=0, return_inverse=True)[1].ravel()


def _units(rows: int | ArrayLike) -> Int[np.ndarray, " n"]:
    return np.arange(as_count(rows, "rows", 2)) if np.ndim(rows) == 0 else numbered(rows, "rows")


def _shuffled(count: int, key: PRNGKeyArray | None, repeat: int = 0) -> np.ndarray:
    if key is not None:
        check_key(key)
    seed = [0] if key is None else np.asarray(jax.random.key_data(key)).tolist()
    return np.random.default_rng([*seed, repeat]).permutation(count)


def k_fold(rows: int | ArrayLike, k: int = 5, *, key: PRNGKeyArray | None = None) -> list[Split]:
    """Random folds of nearly equal size.

    Args:
        rows: their number, or a label or a point for each. Rows with the same one stay together.
        k: the number of folds.
        key: a JAX random key.

    Returns:
        A list of k `Split`s.

    Example:
        gj.cross_validate(fit, splits=validation.k_fold(100, 10))
    """
    units = _units(rows)
    if as_count(k, "k", 2) > units.max() + 1:
        raise ValueError(f"k is {k}, but there are only {units.max() + 1} rows or labels.")
    fold = _shuffled(units.max() + 1, key)[units] % k
    return [Split(None, np.flatnonzero(fold == index)) for index in range(k)]


def leave_one_out(rows: int | ArrayLike) -> list[Split]:
    """One split for each row, or for each label.

    Args:
        rows: their number, or a label or a point for each. Rows with the same one stay together.

    Returns:
        A list of `Split`s.

    Example:
        validation.leave_one_out(["a", "a", "b", "c"])
    """
    units = _units(rows)
    parts = np.split(np.argsort(units, kind="stable"), np.cumsum(np.bincount(units))[:-1])
    return [Split(None, test) for test in parts]


def leave_share_out(
    rows: int | ArrayLike, share: float = 0.2, repeats: int = 10, *, key: PRNGKeyArray | None = None
) -> list[Split]:
    """Independent random test sets, each with a share of the rows or labels.

    Args:
        rows: their number, or a label or a point for each. Rows with the same one stay together.
        share: between 0 and 1.
        repeats: the number of splits.
        key: a JAX random key.

    Returns:
        A list of `Split`s.

    Example:
        validation.leave_share_out(100, share=0.2, repeats=3)
    """
    check_level(share, "share")
    units = _units(rows)
    count = units.max() + 1
    size = min(max(round(share * count), 1), count - 1)
    ranks = (_shuffled(count, key, repeat) for repeat in range(as_count(repeats, "repeats")))
    return [Split(None, np.flatnonzero(rank[units] < size)) for rank in ranks]


def time_series(
    times: int | ArrayLike,
    *,
    window: int | None = None,
    first: int | None = None,
    horizon: int = 1,
    gap: int = 0,
    stride: int | None = None,
) -> list[Split]:
    """Splits that predict the future from the past. All lengths count distinct times.

    Args:
        times: the time of each row, or the number of rows.
        window: the length of a sliding training window. By default the window expands.
        first: the length of the first training window. By default `window`, or half of the times.
        horizon: the length of each test set.
        gap: how many times are skipped between training and test.
        stride: how far each split moves on. By default `horizon`.

    Returns:
        A list of `Split`s.

    Example:
        validation.time_series(100, window=50, horizon=10)
    """
    rank, horizon, gap = _units(times), as_count(horizon, "horizon"), as_count(gap, "gap", 0)
    count = rank.max() + 1
    window = None if window is None else as_count(window, "window")
    first = (window or count // 2) if first is None else as_count(first, "first")
    ends = range(
        first, count - gap - horizon + 1, horizon if stride is None else as_count(stride, "stride")
    )
    if not ends:
        raise ValueError(
            f"{count} times are too few to train on {first}, skip {gap} and test {horizon}."
        )

    def rows(start: int, end: int) -> Int[np.ndarray, " k"]:
        return np.flatnonzero((rank >= start) & (rank < end))

    return [Split(rows(t - (window or t), t), rows(t + gap, t + gap + horizon)) for t in ends]


def read_split(split: Any, size: int, number: int) -> Split:
    """A pair (train, test), or the test rows alone. Each is row numbers, or a mask."""
    is_pair = isinstance(split, tuple | list) and len(split) == 2 and np.ndim(split[1]) > 0
    train, test = (
        None if part is None else _read_rows(part, size, number)
        for part in (split if is_pair else (None, split))
    )
    if test is None or (train is not None and len(both := np.intersect1d(train, test))):
        problem = (
            "has no test rows" if test is None else f"has row {both[0]} in both train and test"
        )
        raise ValueError(f"Split {number} {problem}.")
    return Split(train, test)


def _read_rows(rows: Any, size: int, number: int) -> np.ndarray:
    array = np.asarray(rows)
    if array.dtype == bool and array.size == size:
        return np.flatnonzero(array)
    if array.dtype.kind not in "iu" or not array.size or array.min() < 0 or array.max() >= size:
        raise ValueError(f"Split {number} must hold row numbers from 0 to {size - 1}, or a mask.")
    return np.unique(array)

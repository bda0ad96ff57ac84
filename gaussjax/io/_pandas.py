"""The labels, columns and tables of pandas, as calls."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gaussjax._core.checks import import_extra
from gaussjax.io._codec import Call
from gaussjax.io._values import zone_of


def describe_pandas(value: Any) -> Call | None:
    # Whoever holds one of its objects has imported it.
    if (pd := sys.modules.get("pandas")) is None:
        return None
    found = _label(pd, value) or _column(pd, value) or _table(pd, value)
    return Call(f"pandas.{found[0]}", found[1]) if found else None


def _label(pd: Any, value: Any) -> tuple[str, dict] | None:
    if value is pd.NA or value is pd.NaT:
        return "missing", {"is_time": value is pd.NaT}
    if isinstance(value, pd.Timestamp):
        return "Timestamp", {"utc": value.to_datetime64(), "zone": zone_of(value)}
    if isinstance(value, pd.Timedelta):
        return "Timedelta", {"value": value.to_timedelta64()}
    if isinstance(value, pd.Period):
        return "Period", {"ordinal": value.ordinal, "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return "Interval", {"left": value.left, "right": value.right, "closed": value.closed}
    return None


def _column(pd: Any, value: Any) -> tuple[str, dict] | None:
    if not isinstance(value, pd.api.extensions.ExtensionArray):
        return None
    if isinstance(value, pd.Categorical):
        return "Categorical", {k: getattr(value, k) for k in ("codes", "categories", "ordered")}
    if isinstance(value.dtype, pd.DatetimeTZDtype):
        return "zoned", {"utc": np.asarray(value.tz_convert(None)), "zone": value.tz}
    is_numpy = isinstance(value, pd.arrays.NumpyExtensionArray) or value.dtype.kind in "mM"
    values = np.asarray(value, None if is_numpy else object)
    return "array", {"values": values, "dtype": str(value.dtype)}


def _table(pd: Any, value: Any) -> tuple[str, dict] | None:
    if isinstance(value, pd.MultiIndex):
        levels = [value.get_level_values(k) for k in range(value.nlevels)]
        return "MultiIndex", {"levels": levels}
    if isinstance(value, pd.RangeIndex):
        return "Index", {"values": range(value.start, value.stop, value.step), "name": value.name}
    if isinstance(value, pd.Index):
        return "Index", {"values": _values(value), "name": value.name}
    if isinstance(value, pd.Series):
        return "Series", {"values": _values(value), "index": value.index, "name": value.name}
    if isinstance(value, pd.DataFrame):
        parts = [_values(column) for _, column in value.items()]
        return "DataFrame", {"parts": parts, "index": value.index, "columns": value.columns}
    return None


def _values(column: Any) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _in_zone(moments: Any, zone: Any) -> Any:
    return moments if zone is None else moments.tz_localize("UTC").tz_convert(zone)


def _series(pd: Any, values: Any, index: Any = None, name: Any = None) -> Any:
    # With no dtype, pandas would take objects for text or for dates.
    return pd.Series(values, index, values.dtype, name)


def _frame(pd: Any, parts: list, index: Any, columns: Any) -> Any:
    frame = pd.DataFrame(dict(enumerate(_series(pd, part) for part in parts)), range(len(index)))
    return frame.set_axis(index).set_axis(columns, axis=1)


_BUILDERS: dict[str, Callable] = {
    "missing": lambda pd, is_time: pd.NaT if is_time else pd.NA,
    "Timestamp": lambda pd, utc, zone: _in_zone(pd.Timestamp(utc), zone),
    "Timedelta": lambda pd, value: pd.Timedelta(value),
    "Period": lambda pd, ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "Interval": lambda pd, left, right, closed: pd.Interval(left, right, closed),
    "Categorical": lambda pd, **parts: pd.Categorical.from_codes(**parts),
    "zoned": lambda pd, utc, zone: _in_zone(pd.DatetimeIndex(utc), zone).array,
    "array": lambda pd, values, dtype: pd.array(values, dtype),
    "MultiIndex": lambda pd, levels: pd.MultiIndex.from_arrays(levels),
    "Index": lambda pd, values, name: pd.Index(
        values, getattr(values, "dtype", None), name=name, tupleize_cols=False
    ),
    "Series": _series,
    "DataFrame": _frame,
}


def _build(builder: Callable, /, **arguments: Any) -> Any:
    return builder(import_extra("pandas", "pandas"), **arguments)


PANDAS_BUILDERS = {f"pandas.{k}": functools.partial(_build, v) for k, v in _BUILDERS.items()}

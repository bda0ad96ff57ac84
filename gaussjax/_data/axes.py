"""Coordinates that are more than numbers: dates, and the axes of an xarray `DataArray`."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from gaussjax._core.checks import as_finite, import_extra, is_concrete
from gaussjax._data.clock import Clock
from gaussjax._data.columns import each_column
from gaussjax._data.dates import holds_dates, read_dates
from gaussjax._data.fingerprint import fingerprint
from gaussjax._data.names import Names, is_frame
from gaussjax._data.rows import name_values

# For each coordinate, how its dates are counted. Empty if none holds dates.
Clocks: TypeAlias = tuple[Clock | None, ...]


def _named_columns(x: Any, name: str) -> dict[str, Any]:
    if isinstance(x, Raster):
        pairs = zip(x.dims, x.ticks, strict=False)
        return {f"the axis {dim!r} of {name}": own for dim, own in pairs}
    if is_frame(x) and len(set(x.columns)) == len(x.columns):
        pairs = zip(x.columns, each_column(x), strict=True)
        return {f"the column {label!r} of {name}": own for label, own in pairs}
    return {name: x}


def clocks_of(x: Any, name: str = "x") -> Clocks:
    clocks = tuple(
        Clock.counting(read_dates(values, what))
        if holds_dates(values) and np.size(values)
        else None
        for what, values in _named_columns(x, name).items()
    )
    return clocks if any(clocks) else ()


def counted_columns(x: Any, clocks: Clocks, name: str) -> list[np.ndarray]:
    """Each coordinate as numbers. Those of a raster have lengths of their own."""
    columns = _named_columns(x, name)
    if clocks and len(columns) != len(clocks):
        raise ValueError(
            f"The model was built on {len(clocks)} coordinate(s) with dates among them, so {name} "
            "must have as many: pass a data frame."
        )
    pairs = zip(columns.items(), clocks or [None] * len(columns), strict=True)
    return [
        as_finite(own, what) if clock is None else clock.read(own, what)
        for (what, own), clock in pairs
    ]


def counted(x: Any, clocks: Clocks, name: str) -> Any:
    """Points, with any dates as numbers."""
    if not clocks:
        return x
    columns = counted_columns(x, clocks, name)
    return columns[0] if len(columns) == 1 else np.column_stack(columns)


def shown_columns(points: np.ndarray, clocks: Clocks, names: Names) -> list[tuple[Hashable, Any]]:
    """The name and the values of each coordinate, with dates as dates again."""
    dimension, columns = points.shape[1], []
    for k, clock in enumerate(clocks or [None] * dimension):
        default = "date" if clock else "x" if dimension == 1 else f"x{k}"
        name = names[k] if names and len(names) == dimension and names[k] is not None else default
        columns.append((name, points[:, k] if clock is None else clock.shown(points[:, k])))
    return columns


def describe_clocks(clocks: Clocks) -> str:
    return "".join(f", in {clock}" for clock in clocks if clock)


def is_data_array(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "indexes") and hasattr(value, "shape")


@dataclasses.dataclass(frozen=True, eq=False)
class Raster:
    """The axes of a `DataArray`. It compares by content, so that it can be static under `jit`."""

    dims: tuple[Hashable, ...]
    # A pandas index for each dimension, but for a last one of components.
    ticks: tuple[Any, ...]
    component_labels: Any = None
    name: Hashable = None

    @classmethod
    def of(cls, x: Any, components: int | None, name: str) -> "Raster | None":
        """None unless x is a `DataArray` of values. One that holds points is just an array."""
        if not is_data_array(x):
            return x if isinstance(x, Raster) else None
        if not x.ndim or x.name in x.coords:
            return None
        ticks = [x.indexes.get(dim) for dim in x.dims]
        is_axis = [t is not None and (t.dtype.kind in "iuf" or holds_dates(t)) for t in ticks]
        is_numbered = np.array_equal(ticks[-1], np.arange(x.shape[-1]))
        may_be_components = x.ndim > 1 and x.shape[-1] == components and all(is_axis[:-1])
        if may_be_components and (is_numbered or not is_axis[-1]):
            return cls(x.dims, tuple(ticks[:-1]), ticks[-1], x.name)
        if all(is_axis):
            is_column = is_numbered and x.ndim == 1
            are_times = holds_dates(x) or (is_column and bool(np.all(np.diff(x.values) > 0)))
            return None if are_times else cls(x.dims, tuple(ticks), None, x.name)
        if x.ndim > 2 or (not holds_dates(x) and x.isnull().any()):
            raise ValueError(
                f"The dimension {x.dims[is_axis.index(False)]!r} of {name} has no coordinates that "
                "are numbers or dates. Give it some, with assign_coords."
            )
        return None

    @property
    def names(self) -> Names:
        return self.dims[: len(self.ticks)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ticks))

    @functools.cached_property
    def _key(self) -> bytes:
        return fingerprint(dataclasses.astuple(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Raster) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def order_for(self, names: Names, what: str) -> list[int]:
        """Its axes in the order of a model's coordinates. Without names they go by position."""
        own = self.dims[: len(self.ticks)]
        if not names or None in names or names == tuple(range(len(names))):
            return list(range(len(own)))
        if set(own) != set(names):
            raise ValueError(
                f"{what} has the dimensions {name_values(own)}, but the model was built from "
                f"{name_values(names)}. Rename them."
            )
        return [own.index(name) for name in names]

    def with_components(self, source: "Raster | None", components: int | None) -> "Raster":
        """With a last dimension for them, named as in the source."""
        if components is None or len(self.dims) > len(self.ticks):
            return self
        if source is None or len(source.dims) == len(source.ticks):
            return dataclasses.replace(self, dims=(*self.dims, "component"))
        dims, labels = (*self.dims, source.dims[-1]), source.component_labels
        return dataclasses.replace(self, dims=dims, component_labels=labels)

    def arranged(self, value: Any, name: str, *, others_last: bool = False) -> Any:
        """A `DataArray` as a plain array in this order of dimensions and of coordinates."""
        if not is_data_array(value) or not set(value.dims) & set(self.dims):
            return value
        if missing := [dim for dim in self.dims[: len(self.ticks)] if dim not in value.dims]:
            raise ValueError(
                f"{name} lacks the dimension {missing[0]!r}. It has {name_values(value.dims)}."
            )
        for dim, own in zip(self.dims, (*self.ticks, self.component_labels), strict=False):
            if own is not None and dim in value.indexes and not own.equals(value.indexes[dim]):
                value = value.isel({dim: _positions(own, value.indexes[dim], f"{dim!r} of {name}")})
        dims = [dim for dim in self.dims if dim in value.dims]
        others_last |= len(dims) < len(self.dims)
        return value.transpose(*([*dims, ...] if others_last else [..., *dims])).values

    def wrapped(self, values: Any) -> Any:
        """As a `DataArray`, in which any leading axes count draws. Traced values stay bare."""
        if not is_concrete(values):
            return values
        count = values.ndim - len(self.dims)
        leading: Sequence = ["draw"] if count == 1 else [f"draw_{k}" for k in range(count)]
        indexes = zip(self.dims, (*self.ticks, self.component_labels), strict=False)
        coords = {dim: own.rename(dim) for dim, own in indexes if own is not None}
        xarray = import_extra("xarray", "xarray")
        return xarray.DataArray(np.array(values), coords, (*leading, *self.dims), self.name)


def _positions(wanted: Any, given: Any, what: str) -> np.ndarray:
    """Where each coordinate is. Rounding, as to float32, may have moved it a little."""
    if len(wanted) == len(given) and wanted.dtype.kind == given.dtype.kind == "f":
        ranks, order = np.argsort(np.argsort(wanted)), np.argsort(given)
        step = np.diff(np.sort(wanted)).min(initial=np.ptp(wanted) or 1.0)
        if np.abs(np.asarray(given)[order[ranks]] - np.asarray(wanted)).max() <= 0.01 * step:
            return order[ranks]
    may_match = len(wanted) == len(given) and given.is_unique
    if may_match and (found := given.get_indexer(wanted)).min() >= 0:
        return found
    raise ValueError(
        f"The coordinates along {what} are not the model's. Build a model for this array, or pass "
        "its plain values."
    )

"""The points of a model, from whatever users hold: arrays, grids, dates or a `DataArray`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from gaussjax._core.checks import as_numbers, import_extra, is_concrete
from gaussjax._data.axes import (
    Clocks,
    Raster,
    clocks_of,
    counted,
    counted_columns,
    describe_clocks,
    shown_columns,
)
from gaussjax._data.names import Names, matched
from gaussjax._model.prediction import Prediction
from gaussjax.process._grid import Grid
from gaussjax.process._layout import Layout, lattice_points


class NewPoints(NamedTuple):
    # Numbers, in the model's order of coordinates, and the shape of one value for each point.
    points: Any
    shape: tuple[int, ...] | None
    raster: Raster | None


@dataclasses.dataclass(frozen=True)
class Labelling:
    """What the points were given as, beyond their numbers."""

    clocks: Clocks = ()
    raster: Raster | None = None

    @classmethod
    def of(cls, x: Any, components: int | None, clocks: Clocks) -> tuple["Labelling", Layout]:
        """If a saved model brings its `clocks`, then points that are no raster are numbers."""
        if raster := Raster.of(x, components, "x"):
            own = cls(clocks or clocks_of(raster), raster.with_components(None, components))
            return own, Layout.of_axes(counted_columns(raster, own.clocks, "x"))
        if clocks:
            return cls(clocks), Layout.of(x)
        return cls(clocks := clocks_of(x)), Layout.of(counted(x, clocks, "x"))

    def __str__(self) -> str:
        return describe_clocks(self.clocks)

    def arranged(self, value: Any, name: str, *, others_last: bool = False) -> Any:
        """See `Raster.arranged`."""
        if self.raster is None:
            return value
        if isinstance(value, list | tuple) and value and hasattr(value[0], "dims"):
            return [self.arranged(part, name) for part in value]
        return self.raster.arranged(value, name, others_last=others_last)

    def new_points(self, x_new: Any, names: Names, components: int | None) -> NewPoints:
        if raster := Raster.of(x_new, components, "x_new"):
            order = raster.order_for(names, "x_new")
            dims, ticks = (tuple(own[k] for k in order) for own in (raster.dims, raster.ticks))
            axes = counted_columns(Raster(dims, ticks), self.clocks, "x_new")
            tidied = [Layout.of(axes[k]).points[:, 0] for k in np.argsort(order)]
            points = lattice_points(tidied)[:, order]
            return NewPoints(points, raster.shape, raster.with_components(self.raster, components))
        x_new = counted(matched(x_new, names, "x_new"), self.clocks, "x_new")
        shape = x_new.shape if isinstance(x_new, Grid) else None
        return NewPoints(as_numbers(x_new, "x_new"), shape, None)

    def following(self, times: np.ndarray) -> NewPoints:
        """Later times of a series."""
        if (raster := self.raster) is not None:
            ((name, ticks),) = shown_columns(times, self.clocks, raster.names)
            index = import_extra("pandas", "pandas").Index(ticks, name=name)
            raster = dataclasses.replace(raster, ticks=(index,))
        return NewPoints(times, None, raster)

    def given(self, layout: Layout, names: Names, shape: tuple[int, ...]) -> Any:
        """The model's own points, as they were given."""
        if self.raster is not None:
            return self.raster.wrapped(np.zeros(shape))
        if not self.clocks:
            return layout.on_globe or layout.source
        points = np.asarray(layout.source).reshape(layout.size, -1)
        columns = shown_columns(points, self.clocks, names)
        if len(columns) == 1:
            return columns[0][1]
        return import_extra("pandas", "pandas").DataFrame(dict(columns))

    def label(self, prediction: Prediction, new: NewPoints, names: Names) -> Prediction:
        """Tell a prediction where it is."""
        prediction._raster = new.raster
        if new.raster is None and is_concrete(new.points):
            points = np.array(new.points).reshape(len(new.points), -1 if len(new.points) else 1)
            prediction._index = functools.partial(shown_columns, points, self.clocks, names)
        return prediction

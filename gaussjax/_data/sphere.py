"""Points on the Earth, taken as a sphere."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from gaussjax._core.checks import as_numbers, is_concrete, warn
from gaussjax._data.names import is_column, is_frame
from gaussjax._data.rows import refuse
from gaussjax._data.types import Data

RADIUS = 6371.0
_LONGITUDE = re.compile(r"(.*[^a-z])?(lon|lng|long|longitude)s?([^a-z].*)?|.+longitude")
_LATITUDE = re.compile(r"(.*[^a-z])?(lat|latitude)s?([^a-z].*)?|.+latitude")


class LonLat:
    """Points on the globe, for a `GaussianProcess`, a `latent.Field` or `latent.Mesh.build`.

    Distances are chords of a sphere of radius 6,371 km, so length scales are in km, every kernel of
    three dimensions is valid, and there is no seam. A chord of 1,000 km is 0.1% shorter than its
    arc. As an array it has shape (n, 3), and holds the Cartesian coordinates in km.

    Args:
        lon: degrees east, from -360 to 360.
        lat: degrees north, of the same shape. Arrays of several axes are flattened.

    Attributes:
        lon: as given, of shape (n,).
        lat: likewise.

    Example:
        cities = gj.LonLat([-0.13, 2.35, 13.40], [51.51, 48.86, 52.52])
        gp = gj.GaussianProcess(kernels.Exponential(500.0), cities)
    """

    def __init__(self, lon: Data, lat: Data):
        if not is_concrete((lon, lat)):
            raise ValueError("lon and lat are structure, and cannot be traced. Pass NumPy arrays.")
        if _is_named(lon, _LATITUDE) and _is_named(lat, _LONGITUDE):
            raise ValueError("LonLat takes the longitude first, but these are named the other way.")
        east, north = (
            np.array(as_numbers(v, name), float) for v, name in ((lon, "lon"), (lat, "lat"))
        )
        if east.shape != north.shape:
            raise ValueError(
                f"lon and lat must have one shape, but have {east.shape} and {north.shape}."
            )
        self.lon, self.lat = east.ravel(), north.ravel()
        self.lon.flags.writeable = self.lat.flags.writeable = False
        refuse(~(np.abs(self.lon) <= 360), "lon must be in degrees, from -360 to 360.")
        refuse(~(np.abs(self.lat) <= 90), "lat must be in degrees, from -90 to 90. Is lon first?")

    @property
    def shape(self) -> tuple[int, int]:
        """That of the Cartesian coordinates."""
        return len(self.lon), 3

    def __len__(self) -> int:
        return len(self.lon)

    def __getitem__(self, rows: Any) -> "LonLat":
        return LonLat(self.lon[rows], self.lat[rows])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        # One place must have one set of coordinates, at the date line and at the poles too.
        east, north = np.radians(self.lon % 360), np.radians(self.lat)
        across = np.where(np.abs(self.lat) == 90, 0, np.cos(north))
        points = np.column_stack([across * np.cos(east), across * np.sin(east), np.sin(north)])
        return np.asarray(RADIUS * points + 0.0, dtype)

    def __repr__(self) -> str:
        return f"LonLat({len(self):,} points)"

    def _arguments(self) -> dict[str, Any]:
        return {"lon": self.lon, "lat": self.lat}


def in_degrees(points: Float[np.ndarray, "n 3"], middle: float = 0.0) -> Float[np.ndarray, "n 2"]:
    """Longitudes within 180 degrees of `middle`, and latitudes."""
    x, y, z = points.T
    lon = (np.degrees(np.arctan2(y, x)) - middle + 180) % 360 + middle - 180
    return np.column_stack([lon, np.degrees(np.arctan2(z, np.hypot(x, y)))])


def _is_named(column: Any, pattern: re.Pattern) -> bool:
    return is_column(column) and bool(pattern.fullmatch(str(column.name).lower()))


def warn_of_degrees(points: Any) -> bool:
    """Whether it has warned, of longitudes and latitudes that are taken for a plane."""
    if isinstance(points, tuple):
        return any(map(warn_of_degrees, points))
    if not is_frame(points):
        return False
    columns = [points[name] for name in points.columns]
    found = [[c for c in columns if _is_named(c, own)] for own in (_LONGITUDE, _LATITUDE)]
    if any(len(same) != 1 for same in found):
        return False
    lon, lat = (as_numbers(same[0], "The coordinates") for same in found)
    lon, lat = (own[np.isfinite(lon + lat)] for own in (lon, lat))
    if not len(lon) or np.abs(lon).max() > 360 or (furthest := np.abs(lat).max()) > 90:
        return False
    span, shrinkage = max(np.ptp(lon), np.ptp(lat)), np.cos(np.radians(furthest))
    if span < 1 or (shrinkage > 0.95 and span < 90):
        return False
    names = ", ".join(f"data[{same[0].name!r}]" for same in found)
    warn(
        f"Longitude and latitude are taken as a plane, but they span {span:.3g} degrees. A degree "
        f"east is as little as {shrinkage:.2f} of a degree north here, and the plane has a seam. "
        f"Pass gj.LonLat({names}) for distances in km, or a plain array to keep the plane."
    )
    return True

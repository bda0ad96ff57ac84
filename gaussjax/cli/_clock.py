"""Dates as numbers, and back."""

import dataclasses
from typing import Any

import numpy as np

_MICROSECONDS = {"day": 86_400 * 10**6, "hour": 3600 * 10**6, "minute": 60 * 10**6, "second": 10**6}
_MONTHS = {"year": 12, "month": 1}


@dataclasses.dataclass(frozen=True)
class Clock:
    """Counts from the earliest date, in the longest unit of which all dates are whole steps apart.

    Months and years are those of the calendar, so that monthly data are evenly spaced.
    """

    origin: np.datetime64
    unit: str
    at_month_end: bool = False

    @classmethod
    def of(cls, dates: np.ndarray) -> "Clock":
        origin = dates.min()
        elapsed = (dates - origin).astype(np.int64)
        whole = (unit for unit, length in _MICROSECONDS.items() if not (elapsed % length).any())
        unit = next(whole, "second")
        if unit == "day":
            months = dates.astype("datetime64[M]")
            at_end = bool(np.ptp(months + 1 - dates) == np.timedelta64(0))
            at_same_day = bool(np.ptp(dates - months) == np.timedelta64(0))
            if at_end or at_same_day:
                unit = "month" if np.ptp(months.astype(np.int64) % 12) else "year"
                return cls(origin, unit, not at_same_day)
        return cls(origin, unit)

    def times(self, dates: np.ndarray) -> np.ndarray:
        if self.unit in _MONTHS:
            months = dates.astype("datetime64[M]") - self.origin.astype("datetime64[M]")
            return months.astype(np.int64) / _MONTHS[self.unit]
        return (dates - self.origin).astype(np.int64) / _MICROSECONDS[self.unit]

    def dates(self, times: np.ndarray) -> np.ndarray:
        if self.unit not in _MONTHS:
            return self.origin + np.round(times * _MICROSECONDS[self.unit]).astype("m8[us]")
        first: Any = self.origin.astype("datetime64[M]") + int(self.at_month_end)
        months = first + np.round(times * _MONTHS[self.unit]).astype("m8[M]")
        return months + (self.origin - first)

    def labels(self, times: np.ndarray) -> list[str]:
        dates = self.dates(times)
        exact: Any = (unit for unit in ("D", "s") if np.all(dates.astype(f"M8[{unit}]") == dates))
        return np.datetime_as_string(dates, unit=next(exact, "us")).tolist()

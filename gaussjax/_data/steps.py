"""Evenly spaced steps that users know by a label: a year, a date or a name."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from gaussjax._core.checks import as_finite
from gaussjax._data.clock import Clock
from gaussjax._data.dates import holds_dates, read_dates
from gaussjax._data.labels import factorise, positions, read_labels
from gaussjax._data.rows import refuse

# How far from a step a rounded time may lie, and how many steps there may be for each label.
_SLACK, _SPARSEST = 1e-3, 1000


def even_steps(times: Float[np.ndarray, " n"]) -> tuple[float, Int[np.ndarray, " n"]] | None:
    """The longest step that the times are whole steps apart, and their numbers from the first."""
    gaps, elapsed = np.diff(np.unique(times)), times - times.min()
    if not np.any(gaps % 1):
        step = max(float(np.gcd.reduce(gaps.astype(int))), 1.0)
    else:
        step = float(elapsed.max() / np.round(gaps / gaps.min()).sum())
    steps = np.round(elapsed / step)
    return None if np.abs(elapsed / step - steps).max() > _SLACK else (step, steps.astype(int))


@dataclasses.dataclass(frozen=True)
class StepLabels:
    """Step k is at the time start + k step. Dates count by the clock, and names by position."""

    start: float = 0.0
    step: float = 1.0
    clock: Clock | None = None
    names: tuple = ()

    @classmethod
    def of(cls, given: Any, name: str) -> tuple["StepLabels", int]:
        """It, and the number of steps from the first label to the last."""
        if not len(labels := read_labels(given, name)):
            raise ValueError(f"{name} holds no labels.")
        if any(isinstance(label, str) for label in labels):
            names = _in_order(given, labels, name)
            return cls(names=names), len(names)
        clock = Clock.counting(read_dates(labels, name)) if holds_dates(labels) else None
        times = cls(clock=clock).times(labels, name)
        found = even_steps(times)
        if found is None or found[1].max() > _SPARSEST * len(times):
            raise ValueError(
                f"An autoregression takes even steps, but {name} is not evenly spaced. For uneven "
                "times, use latent.OU."
            )
        return cls(float(times.min()), found[0], clock), int(found[1].max()) + 1

    def times(self, labels: Any, name: str = "at") -> Float[np.ndarray, " n"]:
        labels = read_labels(labels, name)
        if self.names:
            refuse(np.array([k not in self.names for k in labels], bool), f"{name} names no step.")
            return 1.0 * positions(labels, self.names, name)
        return (
            self.clock.read(labels, name)
            if self.clock
            else np.array(as_finite(labels, name), float)
        )

    def steps(self, labels: Any, count: int) -> Int[np.ndarray, " n"]:
        exact = (self.times(labels) - self.start) / self.step
        steps = np.round(exact)
        first, last = self.shown(self.start + self.step * np.array([0, count - 1]))
        refuse(
            (np.abs(exact - steps) > _SLACK) | (steps < 0) | (steps >= count),
            f"at must hold one of the {count} even steps from {first} to {last}. To predict later "
            "ones, use forecast, or give the operator more labels.",
        )
        return steps.astype(int)

    def shown(self, times: np.ndarray) -> Any:
        """The reverse of `times`."""
        if not self.names:
            return self.clock.shown(times) if self.clock else times
        if times.max() > len(self.names) - 0.5:
            raise ValueError(f"No step has a name after {self.names[-1]!r}. List the later ones.")
        return np.array(self.names)[np.round(times).astype(int)]


def _in_order(given: Any, labels: np.ndarray, name: str) -> tuple:
    """That of ordered categories, or else as listed. Repeats leave the order in doubt."""
    if getattr(getattr(given, "dtype", None), "ordered", False):
        return tuple(given.dtype.categories)
    names = tuple(dict.fromkeys(labels.tolist()))
    if len(names) < len(labels) and names != factorise(labels, name)[0]:
        raise ValueError(
            f"{name} holds text in no clear order. List each step once, from first to last, or "
            "pass an ordered category."
        )
    return names

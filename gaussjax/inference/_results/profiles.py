"""Profile likelihoods of a fit's parameters and derived values, by name."""

import dataclasses
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from gaussjax._core.checks import warn
from gaussjax._core.programs import compiled_lightly
from gaussjax.inference._coordinates import Coordinates
from gaussjax.inference._exact.laplace import WEAK_SD
from gaussjax.inference._exact.objective import Objective
from gaussjax.inference._exact.profile import Profiler, Quantity
from gaussjax.inference._results.table import Table, Tabular, number
from gaussjax.params import HasParameters

# A curve reaches this far each way, in the root of twice its fall, with so many points on a side.
_CURVE_SCORE, _CURVE_POINTS = 3.0, 10
# Towards a bound, it ends this many sizeable steps beyond the other end or the estimate.
_CURVE_REACH = 6.0
_HIGHER = 0.01
# Derived values that cannot be negative.
_POSITIVE = (".range", ".sd")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(Tabular):
    """What `Fit.profile` returns: the highest log-likelihood at each value of one quantity.

    Attributes:
        name: the parameter or derived value.
        values: its values, in rising order.
        log_likelihood: at each, the maximum over the other parameters. Any priors count too.
        estimate: its value in the fit.
        level: that of `ends`.
        ends: the lower and upper ends of its interval. One that the data leave open is the bound.

    Example:
        gj.plot.profile(fit.profile("hurst"))
    """

    name: str
    values: Float[np.ndarray, " k"]
    log_likelihood: Float[np.ndarray, " k"]
    estimate: float
    level: float
    ends: tuple[float, float]

    def _columns(self) -> dict[str, Any]:
        return {self.name: self.values, "log_likelihood": self.log_likelihood}

    def _table(self) -> Table:
        rows = [[number(v), f"{h:.4f}"] for v, h in zip(*self._columns().values(), strict=True)]
        below = f"{100 * self.level:g}% interval: {' to '.join(map(number, self.ends))}"
        return Table([], [self.name, "log-likelihood"], rows, [below])


def is_positive(name: str) -> bool:
    return name.endswith(_POSITIVE)


@compiled_lightly
def _reported(
    coordinates: Coordinates, parameters: HasParameters, vector: Array
) -> dict[str, Array]:
    values = coordinates.to_values(vector)
    return values | parameters._with_values(values)._derived()


class _Entry(NamedTuple):
    """One number of a parameter or of a derived value."""

    name: str
    place: tuple[int, ...]


class Profiles:
    """It poses a fit's problem again, and keeps what it finds."""

    def __init__(self, fit: Any):
        recipe = fit._recipe
        if "priors" in recipe.lost:
            raise ValueError(
                "A profile needs the fit's priors, which its file does not hold. Fit it again, or "
                "pass them to gj.load in functions=."
            )
        problem = fit.model._adapter.problem(list(fit.y) if isinstance(fit.y, tuple) else fit.y)
        if int(problem.likelihood.count) != fit.num_observations:
            raise ValueError("A profile needs all the data. Ask the fit of all the replicates.")
        priors = recipe.arguments.get("priors") or {}
        self._objective = Objective.of(problem, priors, restricted=fit.method == "reml")
        coordinates, self._vector = self._objective.coordinates, np.asarray(fit._vector, float)
        usual = coordinates.to_start(problem.candidates[0].parameters)
        self._usual = np.where(coordinates.is_unitless, usual, self._vector)
        self._weak = coordinates.is_unitless & ~(fit._vector_stderr < WEAK_SD)
        self._covariance, self._profilers = fit._vector_covariance, dict[_Entry, Profiler]()

    def interval(
        self, name: str, shape: tuple[int, ...], level: float
    ) -> Float[np.ndarray, "2 ..."]:
        score, ends = NormalDist().inv_cdf((1 + level) / 2), np.zeros((2, *shape))
        for index in np.ndindex(shape):
            entry = _Entry(name, index)
            if (profiler := self._profiler(entry)) is None:
                found = [self._value(entry, self._vector)] * 2
            else:
                found = [self._natural(entry, profiler.end(s)) for s in (-score, score)]
                _check(profiler, name)
            ends[(slice(None), *index)] = np.sort(found)
        return ends

    def curve(
        self, name: str, index: tuple[int, ...], label: str, level: float, given: np.ndarray | None
    ) -> Profile:
        entry, score = _Entry(name, index), NormalDist().inv_cdf((1 + level) / 2)
        if (profiler := self._profiler(entry)) is None:
            raise ValueError(f"{label} does not change with the free parameters.")
        ends = sorted(self._natural(entry, profiler.end(s)) for s in (-score, score))
        if given is None:
            targets = _targets(profiler, max(_CURVE_SCORE, score + 0.5))
            values = np.array([self._natural(entry, target) for target in targets])
        else:
            values, targets = given, np.array([self._unbounded(entry, value) for value in given])
            if not np.isfinite(targets).all():
                raise ValueError(f"values must lie inside the range of {label}, but are {given}.")
        # Outwards from the estimate, so that each search starts beside the last.
        falls = {
            t: profiler.fall(t) for t in sorted(targets, key=lambda t: abs(t - profiler.centre))
        }
        _check(profiler, name)
        order, peak = np.argsort(values), -profiler.found[profiler.centre][0]
        heights = peak - np.array([falls[target] for target in targets])
        estimate = self._value(entry, self._vector)
        return Profile(label, values[order], heights[order], estimate, level, (ends[0], ends[1]))

    def _part(self, entry: _Entry) -> Any:
        """Its coordinate, if it has one of its own."""
        parts = self._objective.coordinates.parts
        own = next((p for p in parts if p.name == entry.name and p.range.is_elementwise), None)
        return own if own and own.by_entry(np.array(True), False)[entry.place] else None

    def _pivot(self, entry: _Entry) -> int:
        index = self._objective.coordinates.index([entry.name])
        return int(self._part(entry).by_entry(index, 0)[entry.place])

    def _value(self, entry: _Entry, vector: np.ndarray) -> float:
        objective = self._objective
        found = _reported(objective.coordinates, objective.likelihood.parameters, vector)
        return float(np.asarray(found[entry.name])[entry.place])

    def _is_logarithm(self, entry: _Entry) -> bool:
        return entry.name not in self._objective.coordinates.names and is_positive(entry.name)

    def _natural(self, entry: _Entry, target: float) -> float:
        if (part := self._part(entry)) is None:
            return float(np.exp(target) if self._is_logarithm(entry) else target)
        value = self._value(entry, np.full_like(self._vector, np.clip(target, -1e300, 1e300)))
        if np.isfinite(target):
            return value
        low, high = (
            float(np.broadcast_to(end, part.shape)[entry.place]) for end in part.range.bounds
        )
        return high if value > self._value(entry, np.zeros_like(self._vector)) else low

    def _unbounded(self, entry: _Entry, value: float) -> float:
        with np.errstate(all="ignore"):
            if (part := self._part(entry)) is None:
                return float(np.log(value) if self._is_logarithm(entry) else value)
            own = np.ravel(part.transform.inv(np.full(part.shape, value)))
            return float(part.by_entry(own, 0.0)[entry.place])

    def _profiler(self, entry: _Entry) -> Profiler | None:
        """None for a constant, such as the diagonal of a correlation matrix."""
        if entry in self._profilers:
            return self._profilers[entry]
        coordinates, units = self._objective.coordinates, self._objective.units
        if (part := self._part(entry)) is not None:
            pivot = self._pivot(entry)
            quantity = Quantity(lambda v: float(v[pivot]), pivot, True, not part.is_real)
            slopes = 1.0 * (np.arange(coordinates.size) == pivot)
        else:

            def of(vector: np.ndarray) -> float:
                return self._unbounded(entry, self._value(entry, vector))

            moved = np.array([of(self._vector + step) for step in np.diag(1e-4 * units)])
            if not (changes := np.abs(moved - of(self._vector))).any():
                return None
            slopes = (moved - of(self._vector)) / (1e-4 * units)
            quantity = Quantity(of, int(changes.argmax()), False, self._is_logarithm(entry))
        is_weak = np.any(self._weak & (slopes != 0)) and quantity.is_unitless
        sd = 1.0 if is_weak else float(np.sqrt(slopes @ self._covariance @ slopes))
        start = self._vector, self._usual, sd, self._weak
        self._profilers[entry] = Profiler(self._objective, quantity, *start)
        return self._profilers[entry]


def _targets(profiler: Profiler, score: float) -> np.ndarray:
    centre, ends = profiler.centre, np.array([profiler.end(-score), profiler.end(score)])
    # From a bound, the curve's whole rise lies just before its other end.
    anchor = centre
    reach = _CURVE_REACH * (1 if profiler.quantity.is_unitless else profiler.sd or 1)
    if np.isinf(ends).sum() == 1:
        closed = ends[np.isfinite(ends)][0]
        anchor = np.clip(centre, closed - reach / 2, closed + reach / 2)
    ends = np.where(np.isfinite(ends), ends, anchor + np.sign(ends) * reach / 2)
    sides = [np.linspace(anchor, end, _CURVE_POINTS + 1) for end in ends]
    return np.unique([centre, *sides[0], *sides[1]])


def _check(profiler: Profiler, name: str) -> None:
    gain = profiler.found[profiler.centre][0] - min(value for value, _ in profiler.found.values())
    if gain > _HIGHER:
        warn(
            f"The profile of {name} reaches a log-likelihood {gain:.3g} above the fit's, so the "
            "fit is not at the highest maximum. Fit again from other starting values."
        )
    elif profiler.is_unfinished:
        warn(
            f"At some values of {name} the search for the other parameters did not converge, so "
            "its profile interval may be too short."
        )

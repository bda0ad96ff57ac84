"""Choosing the solver that suits a kernel and the places where it was observed."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from gaussjax._core.checks import is_concrete
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.linalg._gaps import Gaps
from gaussjax.linalg._toeplitz.factor import METHODS
from gaussjax.process._covariance import Sites
from gaussjax.process._initial_value import starts_from_value
from gaussjax.process._layout import Layout
from gaussjax.process._solvers.exact import (
    Dense,
    Iterative,
    Kronecker,
    Lattice,
    Series,
    Solver,
    WithGaps,
)
from gaussjax.process._solvers.initial_value import StartedSeries
from gaussjax.process._solvers.neighbours import coarse_to_fine, earlier_neighbours, spacing_of
from gaussjax.process._solvers.vecchia import Vecchia

SOLVERS = ("auto", "dense", *METHODS[1:], "kronecker", "cg", "vecchia")

# The side of the largest matrix that is factorised unasked. A fit of this size needs about 12 GB.
DENSE_LIMIT = 12_000
# Asked for by name, the dense solver goes as far as LAPACK's 32-bit indices.
_FORCED_DENSE_LIMIT = 46_000
_ITERATIVE_FROM = 4_000
_PRECONDITIONER_NEIGHBOURS = 20
LARGEST_LATTICE = 2**25


@dataclasses.dataclass(frozen=True)
class Plan:
    """A solver, and the order in which it takes the entries of the flattened data."""

    solver: Solver
    kernel: Kernel
    # The layout, or the points themselves if they are traced.
    x: Layout | Float[Any, "n d"]
    # None for every entry in its own order.
    order: Int[np.ndarray, " observations"] | None

    @property
    def size(self) -> int:
        """The number of observations."""
        points = self.x.size if isinstance(self.x, Layout) else len(self.x)
        return points * (self.kernel._components or 1) if self.order is None else len(self.order)

    @property
    def count(self) -> int:
        """The number of values whose density is taken: observations, or increments of a path."""
        return self.size - (self.kernel._kind is Kind.INTRINSIC) * (self.kernel._components or 1)

    @functools.cached_property
    def entries(self) -> Int[np.ndarray, " observations"]:
        return np.arange(self.size) if self.order is None else self.order

    def select(self, data: Any) -> Any:
        """The observations, from data flattened along the last axis."""
        return data if self.order is None else data[..., self.order]

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        """What the likelihood sees of values that have one row for each observation."""
        if self.kernel._kind is not Kind.INTRINSIC:
            return values
        start, end = successive_pairs(self.entries, self.kernel._components)
        return values[end] - values[start]

    @property
    def sites(self) -> Sites:
        return sites_of(self.x, self.kernel, self.entries)


def shifted(points: Any, x: Any, kernel: Kernel) -> Any:
    """Points relative to the start of x, if the kernel allows: large coordinates carry rounding."""
    if not isinstance(x, Layout) or kernel._kind is Kind.GENERAL:
        return points
    if x.grid is None or not is_concrete(points):
        return points - (x.points[:1] if x.grid is None else np.array([x.grid.start]))
    steps = np.round((points - x.grid.start) / x.grid.step)
    return np.where(points == x.grid._at(steps), steps * x.grid.step, points - x.grid.start)


def sites_of(x: Any, kernel: Kernel, entries: np.ndarray) -> Sites:
    points = shifted(getattr(x, "points", x), x, kernel)
    p = kernel._components
    return Sites(points[entries]) if p is None else Sites(points[entries // p], entries % p)


def successive_pairs(entries: np.ndarray, components: int | None) -> Int[np.ndarray, "2 m"]:
    """Each observation that has an earlier one of its component, under the latest such."""
    component = entries % (components or 1)
    grouped = np.argsort(component, kind="stable")
    pairs = np.stack([grouped[:-1], grouped[1:]])[:, np.diff(component[grouped]) == 0]
    return pairs[:, np.argsort(pairs[1])]


def axis_units(points: np.ndarray, kernel: Kernel) -> np.ndarray:
    """The units in which nearness is judged, for each axis."""
    return np.ones(points.shape[1]) if kernel._is_isotropic else spacing_of(points)


def make_plan(
    kernel: Kernel,
    x: Any,
    observed: Bool[np.ndarray, " entries"] | None,
    name: str = "auto",
    neighbours: int = 30,
    *,
    noisy: bool = True,
    for_prediction: bool = False,
) -> Plan:
    """The cheapest exact solver, or the one that is named."""
    p = kernel._components or 1
    entries = np.arange((x.size if isinstance(x, Layout) else len(x)) * p)
    entries = entries if observed is None else entries[observed]
    if not isinstance(x, Layout):
        if name not in ("auto", "dense"):
            raise ValueError(f'solver="{name}" needs to know the points, but x is traced.')
        return _dense(kernel, x, entries, name)
    seen = x if observed is None else x.subset(observed.reshape(-1, p).any(axis=1))
    # Each entry's point, counted among those that have an observation.
    site = np.cumsum(np.diff(entries // p, prepend=entries[0] // p) > 0)

    found = None
    if name == "vecchia":
        found = _vecchia(kernel, x, entries, neighbours)
    if name in METHODS:
        started = starts_from_value(kernel) and not noisy
        found = _started(seen, name) if started else _series(kernel, seen, site, entries, name)
    if found is None and name in ("auto", "kronecker"):
        found = _kronecker(kernel, seen, name == "kronecker")
        if found is not None and not noisy and _is_mostly_gaps(found[0]):
            # The whole product can be far closer to singular than its few observed points.
            found, name = None, "dense"
    large = for_prediction and name == "auto" and len(entries) > _ITERATIVE_FROM
    if (name == "cg" and for_prediction) or (large and _suits_iteration(found, seen, len(entries))):
        found = _iterative(kernel, seen) or found
    if found is not None:
        solver, order = found
        order = entries[order]
        in_order = observed is None and np.array_equal(order, entries)
        return Plan(solver, kernel, x, None if in_order else order)
    if name not in ("auto", "dense"):
        raise ValueError(
            f'solver="{name}" {_NEEDS.get(name, _NEEDS["series"])} Leave it as "auto".'
        )
    if x.dimension == 1:
        entries = entries[np.argsort(x.points[entries // p, 0], kind="stable")]
    return _dense(kernel, x, entries, name)


_NEEDS = {
    "series": "needs distinct points on a 1-D grid, and a kernel with stationary increments.",
    "kronecker": "needs a separable kernel, and distinct points that combine its factors' axes.",
    "cg": "can only predict, and needs a stationary kernel and distinct points on a grid.",
}

Found = tuple[Solver, np.ndarray] | None


def too_large(count: int, what: str) -> ValueError:
    return ValueError(
        f"{what} needs a dense {count:,} x {count:,} matrix, of {8e-9 * count**2:,.1f} GB, and "
        'several copies of it. Pass solver="vecchia" to GaussianProcess for an approximation that '
        "is linear in the number of points. Exact methods of that size need a grid with few gaps "
        "and, in more than one dimension, a separable kernel."
    )


def _dense(kernel: Kernel, x: Any, entries: np.ndarray, name: str) -> Plan:
    if len(entries) > (_FORCED_DENSE_LIMIT if name == "dense" else DENSE_LIMIT):
        raise too_large(len(entries), f"An exact model of these {len(entries):,} observations")
    pairs = (
        successive_pairs(entries, kernel._components) if kernel._kind is Kind.INTRINSIC else None
    )
    return Plan(Dense(sites_of(x, kernel, entries), pairs), kernel, x, entries)


def _with_gaps(whole: Solver, positions: np.ndarray, size: int, stride: int, forced: bool) -> Found:
    """The solver for some positions of a whole vector, unless a dense one would be cheaper."""
    missing = size - len(positions)
    if missing > DENSE_LIMIT or (missing >= len(positions) and not forced):
        return None
    order = np.argsort(positions, kind="stable")
    return WithGaps(whole, Gaps.among(positions[order], size, stride)) if missing else whole, order


def _is_mostly_gaps(solver: Solver) -> bool:
    return isinstance(solver, WithGaps) and len(solver.gaps.missing) >= len(solver.gaps.observed)


def _series(
    kernel: Kernel, seen: Layout, site: np.ndarray, entries: np.ndarray, method: str
) -> Found:
    if seen.grid is None or seen.dimension > 1 or seen.has_repeats or kernel._kind is Kind.GENERAL:
        return None
    p, length = kernel._components or 1, seen.grid.size - (kernel._kind is Kind.INTRINSIC)
    whole = Series(as_step(seen), length, kernel._components, method)
    return _with_gaps(
        whole, seen.cells[site] * p + entries % p, seen.grid.size * p, p, method != "auto"
    )


def _started(seen: Layout, method: str) -> Found:
    if seen.grid is None or seen.has_repeats:
        return None
    first = seen.grid.start[0] / seen.grid.step[0]
    if abs(first - round(first)) > 1e-9:
        return None
    length = round(first) - 1 + seen.grid.size
    whole = StartedSeries(as_step(seen), length, None, method)
    return _with_gaps(whole, round(first) - 1 + seen.cells, length, 1, method != "auto")


def as_step(layout: Layout) -> Any:
    assert layout.grid is not None
    return np.array(layout.grid.step, jnp.result_type(float))


def split_by_factor(kernel: Kernel, layout: Layout) -> list[tuple[Kernel, Layout, np.ndarray]]:
    """For each factor of a kernel: its distinct points, and which of them each point has."""
    parts, first = [], 0
    for axes, factor in kernel._factors(layout.dimension):
        columns = layout.points[:, first : first + axes]
        distinct, which = np.unique(
            columns[:, 0] if axes == 1 else columns,
            axis=None if axes == 1 else 0,
            return_inverse=True,
        )
        parts.append((factor, Layout.of(distinct), which.ravel()))
        first += axes
    return parts


def _kronecker(kernel: Kernel, seen: Layout, forced: bool) -> Found:
    if len(kernel._factors(seen.dimension)) < 2 or seen.has_repeats:
        return None
    factors, layouts, which = zip(*split_by_factor(kernel, seen), strict=True)
    sizes = [layout.size for layout in layouts]
    if math.prod(sizes) > seen.size + DENSE_LIMIT:
        return None
    points = tuple(
        layout.points - (layout.points[0] if factor._kind is Kind.STATIONARY else 0)
        for factor, layout in zip(factors, layouts, strict=True)
    )
    longest = int(np.argmax(sizes))
    axis, others = layouts[longest], math.prod(sizes) // sizes[longest]
    is_series = axis.dimension == 1 and axis.grid is not None and axis.grid.size == axis.size
    # One Toeplitz factorisation for each of the other points, against one eigendecomposition.
    if (
        is_series
        and factors[longest]._kind is Kind.STATIONARY
        and others < min(axis.size**2 / 3000, 3000)
    ):
        whole = Kronecker(points, Series(as_step(axis), axis.size, None, "auto"), longest)
        running = [*(k for k in range(len(sizes)) if k != longest), longest]
    elif sizes[longest] <= DENSE_LIMIT:
        whole, running = Kronecker(points), list(range(len(sizes)))
    else:
        return None
    positions = np.ravel_multi_index([which[k] for k in running], [sizes[k] for k in running])
    return _with_gaps(whole, positions, math.prod(sizes), 1, forced)


def _suits_iteration(found: Found, seen: Layout, observations: int) -> bool:
    if found is not None:
        return isinstance(found[0], WithGaps) and len(found[0].gaps.missing) > _ITERATIVE_FROM
    # On a mostly empty grid the FFTs are mostly wasted, so the dense solver is kept if it fits.
    return observations > DENSE_LIMIT or (
        seen.grid is not None and 2 * observations > seen.grid.size
    )


def _iterative(kernel: Kernel, seen: Layout) -> Found:
    if seen.grid is None or seen.has_repeats or kernel._kind is not Kind.STATIONARY:
        return None
    if seen.grid.size > LARGEST_LATTICE or seen.dimension > 3:
        return None
    rough, order = _vecchia(kernel, seen, np.arange(seen.size), _PRECONDITIONER_NEIGHBOURS)
    return Iterative(Lattice(as_step(seen), seen.grid.shape), seen.cells[order], rough), order


def in_given_order(plan: Plan) -> Plan:
    """Vecchia's approximation with the points as they were given, and not from coarse to fine."""
    assert isinstance(plan.solver, Vecchia)
    points, count = plan.solver.points[np.argsort(plan.entries)], plan.solver.neighbours.shape[1]
    solver = Vecchia(points, earlier_neighbours(points / axis_units(points, plan.kernel), count))
    return Plan(solver, plan.kernel, plan.x, np.sort(plan.entries))


def _vecchia(
    kernel: Kernel, x: Layout, entries: np.ndarray, neighbours: int
) -> tuple[Solver, np.ndarray]:
    if kernel._components is not None:
        raise ValueError('solver="vecchia" takes kernels of one component only.')
    points = sites_of(x, kernel, entries).x
    scaled = points / axis_units(points, kernel)
    order = coarse_to_fine(scaled)
    count = max(min(neighbours, len(points) - 1), 1)
    return Vecchia(points[order], earlier_neighbours(scaled[order], count)), order

"""The Kronecker solver of a separable kernel (Saatçi 2011)."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.linalg._factor import Factor
from gaussjax.linalg._kronecker import KroneckerFactor, KroneckerToeplitzFactor, multiply_axes
from gaussjax.process._covariance import Sites, matrix, nugget
from gaussjax.process._layout import Layout
from gaussjax.process._solvers.base import Draws, Plan, Sampler, Solver, Task
from gaussjax.process._solvers.dense import A_DRAW, dense_plan, dense_root
from gaussjax.process._solvers.gaps import with_gaps
from gaussjax.process._solvers.limits import DENSE_LIMIT, check_dense
from gaussjax.process._solvers.toeplitz import Series

# Up to this many cells, compiling takes longer than all the evaluations of a fit.
_SMALL = 20_000


class Kronecker(Solver):
    """Every combination of some points for each factor of a separable kernel."""

    names = ("kronecker",)
    needs = "needs a separable kernel, and distinct points that combine its factors' axes."

    points: tuple[Float[AnyArray, "_ _"], ...]
    # A long, evenly spaced axis that is treated as Toeplitz. In the data it runs fastest.
    series: Series | None = None
    series_factor: int | None = eqx.field(static=True, default=None)

    @classmethod
    def plan(cls, task: Task) -> Plan | None:
        kernel, seen = task.kernel, task.seen
        if len(kernel.separable_factors(seen.dimension)) < 2 or seen.has_repeats:
            return None
        parts = Factors.of(kernel, seen)
        size, longest = math.prod(parts.sizes), int(np.argmax(parts.sizes))
        if size > seen.size + DENSE_LIMIT:
            return None
        points = tuple(
            layout.points - (layout.points[0] if factor._kind is Kind.STATIONARY else 0)
            for factor, layout in zip(parts.factors, parts.layouts, strict=True)
        )
        axis, kind = parts.layouts[longest], parts.factors[longest]._kind
        # One Toeplitz factorisation for each of the other points, against one eigendecomposition.
        is_long = size // axis.size < min(axis.size**2 / 3000, 3000)
        if is_long and kind is Kind.STATIONARY and axis.is_whole_series:
            whole = cls(points, Series(axis.step, axis.size, None, "auto"), longest)
        elif axis.size <= DENSE_LIMIT:
            whole = cls(points)
        else:
            return None
        if task.name in cls.names and not task.noisy and size >= 2 * seen.size:
            # The whole product can be far closer to singular than its few observed points.
            return dense_plan(kernel, task.x, task.entries, "dense", task.each_error)
        return with_gaps(task, whole, parts.positions(whole.series_factor), size)

    @classmethod
    def has_fast_draws(cls, task: Task) -> bool:
        kernel, x = task.kernel, task.x
        if len(kernel.separable_factors(x.dimension)) < 2:
            return False
        is_whole_grid = x.places is None and x.grid is not None
        return is_whole_grid or math.prod(Factors.of(kernel, x).sizes) <= 16 * x.size

    @classmethod
    def draw(cls, task: Task, key: PRNGKeyArray, count: int, sample: Sampler) -> Draws | None:
        """Draw the longest factor by its own best method, and mix the draws along the others."""
        if not cls.has_fast_draws(task):
            return None
        factors, layouts, _ = parts = Factors.of(task.kernel, task.x)
        longest = int(np.argmax(parts.sizes))
        others = [k for k in range(len(factors)) if k != longest]
        sizes = [parts.sizes[k] for k in others]
        check_dense(max(sizes), A_DRAW)
        draws = sample(Task(factors[longest], layouts[longest]), key, count * math.prod(sizes))
        roots = [dense_root(factors[k], layouts[k].points) for k in others]
        return mix(roots, draws, parts.positions(longest))

    @property
    def name(self) -> str:
        sizes = " x ".join(f"{len(points):,}" for points in self.points)
        return f"Kronecker ({sizes}{'' if self.series is None else ', Toeplitz along the longest'})"

    @property
    def matrix_size(self) -> int:
        return sum(len(x) ** 2 for k, x in enumerate(self.points) if k != self.series_factor)

    @property
    def most_by_values(self) -> int:
        return 6 if math.prod(map(len, self.points)) <= _SMALL else 0

    @compiled
    def factorise(self, kernel: Kernel, noise: Array | None) -> Factor:
        factors = [
            factor for _, factor in kernel.separable_factors(sum(x.shape[1] for x in self.points))
        ]
        pairs = enumerate(zip(factors, self.points, strict=True))
        matrices = [matrix(own, Sites(x)) for k, (own, x) in pairs if k != self.series_factor]
        if self.series is None or self.series_factor is None:
            return KroneckerFactor(matrices, nugget(noise))
        acf = jnp.asarray(self.series.acf(factors[self.series_factor], None))
        return KroneckerToeplitzFactor(functools.reduce(jnp.kron, matrices), acf, nugget(noise))


class Factors(NamedTuple):
    """For each factor of a kernel: its distinct points, and which of them each point has."""

    factors: list[Kernel]
    layouts: list[Layout]
    which: list[np.ndarray]

    @classmethod
    def of(cls, kernel: Kernel, x: Layout) -> "Factors":
        found, first = cls([], [], []), 0
        for axes, factor in kernel.separable_factors(x.dimension):
            columns = x.points[:, first] if axes == 1 else x.points[:, first : first + axes]
            distinct, which = np.unique(columns, axis=None if axes == 1 else 0, return_inverse=True)
            found.factors.append(factor)
            found.layouts.append(Layout.of(distinct))
            found.which.append(which.ravel())
            first += axes
        return found

    @property
    def sizes(self) -> list[int]:
        return [layout.size for layout in self.layouts]

    def positions(self, fastest: int | None) -> np.ndarray:
        """Of the points in the whole product, with any `fastest` factor moved to the end."""
        order = sorted(range(len(self.sizes)), key=lambda k: k == fastest)
        return np.ravel_multi_index([self.which[k] for k in order], [self.sizes[k] for k in order])


@compiled
def mix(roots: list[Array], draws: Array, positions: Array) -> Array:
    shape = (*map(len, roots), draws.shape[1])
    tensor = draws.reshape(len(draws) // math.prod(shape[:-1]), *shape)
    mixed = multiply_axes([*roots, None], tensor)
    return mixed.reshape(len(tensor), math.prod(shape))[:, positions]

"""Newton's method for a stack of separate problems, whose expansions share one program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from gaussjax._devices import device_count, in_threads, is_cpu, spread
from gaussjax._likelihood import Stack, joined
from gaussjax._module import compiled_outermost
from gaussjax.inference._newton import NEAR, Summit
from gaussjax.inference._objective import Objective, expansion_at
from gaussjax.inference._search import climb_count

# A hundredth of what counts as converged, in standard errors.
_DONE = 1e-8
_LARGEST_RADIUS = 8.0
_MOST_AT_ONCE, _ELEMENTS_AT_ONCE = 32, 2**20
# Below this much work, ranking the starts by full expansions beats compiling a second program.
_RANK_BY_EXPANSION_UP_TO = 2**21


@dataclasses.dataclass(frozen=True)
class Climber:
    stack: Stack
    # Its likelihood is the shared part alone.
    objective: Objective
    mesh: Mesh | None

    def _run(
        self, job: Callable, series: np.ndarray, vectors: Float[np.ndarray, "jobs size"]
    ) -> Any:
        fitting = np.clip(_ELEMENTS_AT_ONCE // self.stack.working_size, 1, _MOST_AT_ONCE)
        size = int(fitting if is_cpu() else _MOST_AT_ONCE) * device_count(self.mesh)
        at_once = self.stack.prefers_batches or not is_cpu()

        def piece(first: int) -> Any:
            jobs = np.arange(first, first + size)
            chosen = np.minimum(jobs, len(series) - 1)
            members = jax.tree.map(lambda leaf: leaf[series[chosen]], self.stack.own)
            items = members, vectors[chosen], jobs < len(series)
            return jax.device_get(_map(job, self.objective, items, at_once, self.mesh))

        # The first piece compiles the program, which threads would each do for themselves.
        pieces = [piece(0), *in_threads(piece, range(size, len(series), size), self.mesh)]
        return jax.tree.map(
            lambda *parts: np.concatenate(parts, dtype=float)[: len(series)], *pieces
        )

    def summits(self, series: np.ndarray, expansion: Any, steps: Any = 0) -> Summit:
        counts = np.asarray(self.stack.own.count)[series]
        return Summit(self.objective, expansion, steps, counts)

    def maximise(self, max_steps: int) -> Summit:
        """The highest maximum of each series."""
        starts = self.objective.coordinates.to_many_starts(self.stack.starts)
        count, tried, size = starts.shape
        is_cheap = count * tried * self.stack.working_size <= _RANK_BY_EXPANSION_UP_TO
        found = self._run(
            expansion_at if is_cheap else _value_at,
            np.arange(count).repeat(tried),
            starts.reshape(-1, size),
        )
        values, vectors = (found.value, found.point.vector) if is_cheap else found
        climbs = climb_count(tried - 1)
        ranked = np.argsort(values.reshape(count, tried), axis=1, kind="stable")[:, :climbs]
        series, chosen = (
            np.arange(count).repeat(climbs),
            (ranked + tried * np.arange(count)[:, None]).ravel(),
        )
        if is_cheap:
            first = jax.tree.map(lambda leaf: leaf[chosen], found)
        else:
            vectors = np.where(np.isfinite(vectors), vectors, starts.reshape(-1, size))
            first = self._run(expansion_at, series, vectors[chosen])
        expansion, steps = self._climb(series, first, max_steps)
        heights = np.where(
            self.summits(series, expansion).is_finite, expansion.value, np.inf
        ).reshape(count, climbs)
        best = np.argmax(
            heights <= heights.min(axis=1, keepdims=True) + 1e-6, axis=1
        ) + climbs * np.arange(count)
        return self.summits(
            series[best], jax.tree.map(lambda leaf: leaf[best], expansion), steps[best]
        )

    def _climb(self, series: np.ndarray, best: Any, max_steps: int) -> tuple[Any, np.ndarray]:
        radius, boost, steps = (
            np.ones(len(series)),
            np.ones(len(series)),
            np.zeros(len(series), int),
        )
        active = np.flatnonzero(self.summits(series, best).is_finite)
        for _ in range(max_steps):
            here = self.summits(
                series[active], jax.tree.map(lambda leaf, rows=active: leaf[rows], best)
            )
            going = (here.decrement > _DONE) & (radius[active] > 1e-7)
            if not going.any():
                break
            step, length, predicted = (
                part[going] for part in _step(here, radius[active], boost[active])
            )
            active, value, decrement = active[going], here.value[going], here.decrement[going]
            vectors = best.point.vector[active]
            vectors[:, self.objective.searched] += step
            there = self.summits(series[active], self._run(expansion_at, series[active], vectors))
            gain, is_near = value - there.value, decrement < NEAR
            # Near the top a gain may drown in rounding error, so the gradient judges the step.
            is_better = there.is_finite & (
                (gain > 0) | (is_near & (there.decrement < decrement) & (gain > -NEAR))
            )
            for kept, new in zip(
                jax.tree.leaves(best), jax.tree.leaves(there.expansion), strict=True
            ):
                kept[active[is_better]] = new[is_better]
            ratio = np.where(is_better, gain / np.maximum(predicted, 1e-300), 0)
            grown = np.where(
                ratio > 0.5, np.clip(2 * length, radius[active], _LARGEST_RADIUS), radius[active]
            )
            radius[active] = np.where(is_better, grown, length / 4)
            # On the way to a bound each step gains a quarter more than promised, and is too short.
            boost[active] = np.where(ratio > 1.15, np.minimum(2 * boost[active], 8), 1)
            steps[active] += 1
        return best, steps


def _step(here: Summit, radius: np.ndarray, boost: np.ndarray) -> tuple[np.ndarray, ...]:
    """Downhill in every direction of curvature, its length, and the gain of a plain Newton step."""
    values, directions, flat = here.curvatures
    slopes = np.einsum("bsk,bs->bk", directions, here.expansion.gradient)
    moves = -slopes / np.maximum(np.abs(values), flat)
    predicted = -np.sum(slopes * moves, axis=1) / 2
    moves[:, :1] *= boost[:, None]
    # A saddle's slope may be zero, and it must still be left.
    moves = np.where(values < -10 * flat, np.copysign(np.maximum(np.abs(moves), 0.5), moves), moves)
    moves = np.clip(moves, -radius[:, None], radius[:, None])
    return (
        np.einsum("bsk,bk->bs", directions, moves),
        np.abs(moves).max(axis=1, initial=0),
        predicted,
    )


def _value_at(objective: Objective, start: Array) -> tuple[Array, Array]:
    value, point = objective(start[objective.searched], start)
    return value, point.vector


@compiled_outermost
def _map(
    job: Callable, objective: Objective, items: tuple, at_once: bool, mesh: Mesh | None
) -> Any:
    @jax.jit
    def one(member: Any, vector: Array) -> Any:
        return job(
            dataclasses.replace(objective, likelihood=joined(objective.likelihood, member)), vector
        )

    def unless_padding(item: tuple) -> Any:
        blank = jax.tree.map(jnp.zeros_like, one.eval_shape(*item[:2]))
        return lax.cond(item[2], one, lambda *_: blank, *item[:2])

    def share(items: tuple) -> Any:
        return jax.vmap(one)(*items[:2]) if at_once else lax.map(unless_padding, items)

    return spread(mesh, share, items)

"""Fitting a stack of separate problems, whose expansions share one compiled program."""

import dataclasses
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from gaussjax._core.devices import device_count, in_threads, is_cpu, spread
from gaussjax._core.programs import compiled
from gaussjax._model.problem import Stack, joined
from gaussjax.inference._exact.expansion import Expansion, expansion_at
from gaussjax.inference._exact.newton import OptimiserResult, first_lowest, newton
from gaussjax.inference._exact.objective import Objective
from gaussjax.inference._exact.search import restart_count

# A hundredth of what counts as converged, in standard errors.
_DONE = 1e-8
_MOST_AT_ONCE, _ELEMENTS_AT_ONCE = 32, 2**20
# Below this much work, ranking the starts by full expansions beats compiling a second program.
_RANK_BY_EXPANSION_UP_TO = 2**21


@dataclasses.dataclass(frozen=True)
class StackOptimiser:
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

    def maximise(self, max_steps: int) -> OptimiserResult:
        """The highest maximum of each series."""
        series, first = self._best_starts()
        steps, counts = np.zeros(len(series), int), np.asarray(self.stack.own.count)[series]
        found = newton(
            OptimiserResult(self.objective, first, steps, counts),
            lambda rows, vectors: self._run(expansion_at, series[rows], vectors),
            max_steps,
            _DONE,
        )
        values = np.where(found.is_finite, found.merit, np.inf).reshape(len(self.stack.indices), -1)
        return found.take(first_lowest(values) + values.shape[1] * np.arange(len(values)))

    def _best_starts(self) -> tuple[Int[np.ndarray, " runs"], Expansion]:
        """The series of each run of Newton's method, and the expansion where it starts."""
        starts = self.objective.coordinates.to_many_starts(self.stack.starts)
        (count, tried, size), runs = starts.shape, restart_count(starts.shape[1] - 1)
        every = np.arange(count).repeat(tried), starts.reshape(-1, size)

        def best(values: np.ndarray) -> np.ndarray:
            ranked = np.argsort(values.reshape(count, tried), axis=1, kind="stable")[:, :runs]
            return (ranked + tried * np.arange(count)[:, None]).ravel()

        series = np.arange(count).repeat(runs)
        if count * tried * self.stack.working_size <= _RANK_BY_EXPANSION_UP_TO:
            found = self._run(expansion_at, *every)
            return series, jax.tree.map(itemgetter(best(found.value)), found)
        values, vectors = self._run(_value_at, *every)
        vectors = np.where(np.isfinite(vectors), vectors, every[1])
        return series, self._run(expansion_at, series, vectors[best(values)])


def _value_at(objective: Objective, start: Array) -> tuple[Array, Any]:
    value, point = objective(start[objective.searched], start)
    return value, point.vector


@compiled
def _map(
    job: Callable, objective: Objective, items: tuple, at_once: bool, mesh: Mesh | None
) -> Any:
    @jax.jit
    def one(member: PyTree, vector: Array) -> Any:
        return job(
            dataclasses.replace(objective, likelihood=joined(objective.likelihood, member)), vector
        )

    def unless_padding(item: tuple) -> Any:
        blank = jax.tree.map(jnp.zeros_like, one.eval_shape(*item[:2]))
        return lax.cond(item[2], one, lambda *_: blank, *item[:2])

    def share(items: tuple) -> Any:
        return jax.vmap(one)(*items[:2]) if at_once else lax.map(unless_padding, items)

    return spread(mesh, share, items)

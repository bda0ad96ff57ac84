"""The one place that chooses a solver: for a likelihood, for `fit_many`, and for draws."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from gaussjax.kernels import Kernel
from gaussjax.process._layout import Layout, Mask, Where
from gaussjax.process._solvers.base import Draws, Plan, Solver, Task, each_error
from gaussjax.process._solvers.components import EachComponent, interleaved
from gaussjax.process._solvers.conjugate_gradients import Iterative
from gaussjax.process._solvers.dense import Dense, dense_plan
from gaussjax.process._solvers.equal_errors import WithEqualErrors
from gaussjax.process._solvers.initial_value import StartedSeries
from gaussjax.process._solvers.kronecker import Kronecker
from gaussjax.process._solvers.state_space import StateSpace
from gaussjax.process._solvers.toeplitz import Series
from gaussjax.process._solvers.vecchia import Vecchia

# In order of preference. The last serves any task, or raises if it is too large.
SOLVERS: list[type[Solver]] = [
    StartedSeries,
    Series,
    StateSpace,
    Kronecker,
    Iterative,
    Vecchia,
    Dense,
]


def solver_names() -> tuple[str, ...]:
    """What `solver=` accepts."""
    return "auto", *dict.fromkeys(name for solver in SOLVERS for name in solver.names)


def make_plan(kernel: Kernel, x: Where, observed: Mask, name: str, **options: Any) -> Plan:
    """The cheapest exact solver, or the one that is named. The options are those of a `Task`."""
    if not isinstance(x, Layout):
        if name not in ("auto", *Dense.names):
            raise ValueError(f'solver="{name}" needs to know the points, but x is traced.')
        entries = np.arange(len(x) * (kernel._components or 1))
        errors = each_error(options.get("errors"), len(entries))
        return dense_plan(
            kernel, x, entries if observed is None else entries[observed], name, errors
        )
    return _plan(Task(kernel, x, observed, name, **options))


def _plan(task: Task) -> Plan:
    name = task.name
    if name not in Vecchia.names and (shared := EachComponent.around(task, _plan)):
        return shared
    solvers = [solver for solver in SOLVERS if name in ("auto", *solver.names)]
    if not (able := [solver for solver in solvers if _takes_errors(solver, task)]):
        raise ValueError(f'solver="{name}" needs errors that are all equal. Leave it as "auto".')
    found = None
    for solver in able:
        found = solver.plan(task) if found is None else solver.improve(task, found) or found
    if found is None:
        raise ValueError(f'solver="{name}" {solvers[-1].needs} Leave it as "auto".')
    return _with_errors(found, task)


def padded_plan(task: Task) -> Plan | None:
    """None if no solver can pad it. One that the user named is never replaced."""
    if shared := EachComponent.around(task, padded_plan):
        return shared
    able = (solver for solver in SOLVERS if task.name == "auto" and _takes_errors(solver, task))
    found = next(filter(None, (solver.pad(task) for solver in able)), None)
    return found and _with_errors(found, task)


def _takes_errors(solver: type[Solver], task: Task) -> bool:
    return solver.takes_errors or task.errors is None or not task.errors.ndim


def _with_errors(plan: Plan, task: Task) -> Plan:
    if task.errors is None:
        return plan
    solver = plan.solver if plan.solver.takes_errors else WithEqualErrors(plan.solver, task.errors)
    remark = f", with {'unequal' if task.errors.ndim else 'equal'} error bars"
    return dataclasses.replace(plan, solver=solver, errors=task.each_error, remark=remark)


def _summands(task: Task) -> list[Task]:
    return [dataclasses.replace(task, kernel=part) for part in task.kernel._summands()]


def _of_one_component(task: Task) -> Task | None:
    kernel = task.kernel._of_each_component
    return None if kernel is None else dataclasses.replace(task, kernel=kernel)


def has_fast_draws(task: Task) -> bool:
    """Whether draws need no dense matrix of all the points."""
    task = _of_one_component(task) or task
    return all(any(solver.has_fast_draws(part) for solver in SOLVERS) for part in _summands(task))


def sample_process(task: Task, key: PRNGKeyArray, count: int) -> Draws:
    """Zero-mean draws without noise. A sum is drawn term by term, if every term is then fast."""
    if one := _of_one_component(task):
        draws = sample_process(one, key, count * task.stride)
        return interleaved(draws.reshape(task.stride, count, task.x.size))
    parts = _summands(task)
    if len(parts) > 1 and has_fast_draws(task):
        pairs = zip(parts, jax.random.split(key, len(parts)), strict=True)
        return functools.reduce(jnp.add, (sample_process(*pair, count) for pair in pairs))
    answers = (solver.draw(task, key, count, sample_process) for solver in SOLVERS)
    return next(draws for draws in answers if draws is not None)

"""Posing the fit of many series: each on its own, or all as replicates of one process."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from gaussjax._core.devices import each, spread
from gaussjax._model.identifiability import check_enough
from gaussjax._model.likelihood import Likelihood, Terms
from gaussjax._model.problem import Problem, Stack, joined
from gaussjax._model.regression import LeastSquares, Regression
from gaussjax.kernels import Cosine
from gaussjax.process._fitting.buckets import Member, in_buckets, planner, stacked
from gaussjax.process._fitting.problem import (
    Exact,
    advice_of,
    amplitudes_of,
    design_of,
    memory_of,
    regressor,
)
from gaussjax.process._fitting.starting_values import candidates
from gaussjax.process._parameters import ProcessParameters
from gaussjax.process._solvers.exact import Series
from gaussjax.process._specification import Specification


def _read(model: Specification, series: Sequence[Any]) -> tuple[dict[int, tuple], dict[int, str]]:
    """The observed values, the covariates and the member of each series, or why it has none."""
    by_length: dict[int, Any] = {}
    found: dict[int, tuple] = {}
    failures = {}
    for index, y in enumerate(series):
        try:
            length = len(y) if np.ndim(y) else 0
            own = by_length[length] = by_length.get(length) or model.for_data(y)
            found[index] = own, *own.read(y)
        except ValueError as error:
            failures[index] = str(error)
    member = planner([own for own, _, _ in found.values()], [mask for _, _, mask in found.values()])
    planned = {}
    for position, (index, (own, values, _)) in enumerate(found.items()):
        try:
            chosen = member(position)
            planned[index] = (
                chosen.plan.select(values),
                own.covariates,
                chosen,
            )
        except ValueError as error:
            failures[index] = str(error)
    return planned, failures


def _stack(
    parameters: ProcessParameters, members: list[Member], rows: list[np.ndarray], regressions: list
) -> tuple[Exact, Exact]:
    """What the members' likelihoods share, and the rest with a leading axis."""
    first = members[0]
    times, memory = zip(*(memory_of(parameters, first.plan, r) for r in regressions), strict=True)
    own = Exact(
        None,  # type: ignore[arg-type]
        Regression(
            regressions[0].shapes,
            *(np.stack(part) for part in zip(*(r.arrays for r in regressions), strict=True)),
        ),
        np.array([member.plan.count for member in members]),
        None if first.alike else stacked([member.solver for member in members]),  # type: ignore[arg-type]
        np.stack([member.arranged(part) for member, part in zip(members, rows, strict=True)]),
        None,
        None if memory[0] is None else np.stack(memory),
    )
    shared = Exact(parameters, None, None, first.solver if first.alike else None, None, times[0])  # type: ignore[arg-type]
    return jax.device_put(shared), own


def separate_problems(
    model: Specification, series: Sequence[Any]
) -> tuple[list[Stack], dict[int, str]]:
    parameters, (planned, failures) = model.parameters, _read(model, series)
    fitted, regressors = {}, {}
    for index, (y, covariates, member) in planned.items():
        try:
            if id(member) not in regressors:
                regressors[id(member)] = regressor(parameters, member.plan, covariates)
            fitted[index] = regressors[id(member)](y)
        except ValueError as error:
            failures[index] = str(error)
    stacks = []
    for indices in in_buckets({index: planned[index][2] for index in fitted}):
        members = [planned[index][2] for index in indices]
        regressions, rows = map(list, zip(*(fitted[index] for index in indices), strict=True))
        shared, own = _stack(parameters, members, rows, regressions)
        solver = members[0].solver
        stacks.append(
            Stack(
                np.array(indices),
                shared,
                own,
                _starts(parameters, members, rows, own.regression),
                amplitudes_of(parameters),
                solver.name,
                own.rows[0].size + solver.matrix_size,
                advice_of,
                prefers_batches=isinstance(solver, Series),
            )
        )
    return stacks, failures


def _starts(
    parameters: ProcessParameters,
    members: list[Member],
    rows: list[np.ndarray],
    regression: Regression,
) -> dict[str, np.ndarray]:
    """Values of shape (series, candidates, ...). All but the cycles come from the first series."""
    has_cycles = any(
        isinstance(part, Cosine)
        for part in jax.tree.leaves(parameters.kernel, lambda k: isinstance(k, Cosine))
    )
    pairs = list(zip(members, rows, strict=True))
    lists = [
        [c.parameters for c in candidates(parameters, m.plan, r[0])]
        for m, r in pairs[: None if has_cycles else 1]
    ]
    width, slots = max(map(len, lists)), {slot.name: slot for slot in parameters._slots()}
    sizes = np.array([np.sqrt(np.mean(m.plan.contrasts(r[0]) ** 2)) for m, r in pairs])
    linear = regression.named(regression.least_squares)
    starts = {}
    for name, slot in slots.items():
        values = np.array([[own[k % len(own)][name] for k in range(width)] for own in lists])
        values = np.broadcast_to(values, (len(members), *values.shape[1:]))
        if slot.amplitude and not slot.fixed and not has_cycles:
            values = (values.T * sizes / sizes[0]).T
        values = np.concatenate(
            [values, np.broadcast_to(slot.get(parameters), values[:, :1].shape)], axis=1
        )
        starts[name] = (
            np.broadcast_to(linear[name][:, None], values.shape) if name in linear else values
        )
    return starts


class Replicates(Likelihood):
    parameters: ProcessParameters
    regression: Regression
    count: int = eqx.field(static=True)
    buckets: tuple[tuple[Exact, Exact], ...]
    mesh: Mesh | None = eqx.field(static=True)

    @property
    def working_size(self) -> int:
        sizes = [
            own.rows.size + len(own.rows) * (shared.solver or own.solver).matrix_size
            for shared, own in self.buckets
        ]
        return sum(sizes)

    def terms(self, parameters: ProcessParameters) -> Terms:
        parts = []
        for shared, own in self.buckets:

            def one(member: Exact, shared: Exact = shared) -> Terms:
                return joined(shared, member).terms(parameters)

            # A solver that all share is then factorised once.
            parts.append(
                spread(self.mesh, each(one) if shared.solver is None else jax.vmap(one), own)
            )
        logdet, gram, valid = (jnp.concatenate(part) for part in zip(*parts, strict=True))
        return Terms(logdet.sum(), gram.sum(axis=0), valid.all())


def replicated_problem(model: Specification, series: Sequence[Any], mesh: Mesh | None) -> Problem:
    parameters, (planned, failures) = model.parameters, _read(model, series)
    if failures or not planned:
        index = min(failures, default=None)
        raise ValueError(
            "y holds no replicate." if index is None else f"Replicate {index}: {failures[index]}"
        )
    ys, covariates, members = zip(*planned.values(), strict=True)
    designs = [design_of(parameters, m.plan, x) for m, x in zip(members, covariates, strict=True)]
    count, ends = sum(member.plan.count for member in members), np.cumsum([len(y) for y in ys])[:-1]
    check_enough(parameters, count)

    def contrasts(values: np.ndarray) -> np.ndarray:
        parts = zip(members, np.split(values, ends), strict=True)
        return np.concatenate([member.plan.contrasts(part) for member, part in parts])

    blocks = {name: np.concatenate([design[name] for design in designs]) for name in designs[0]}
    regression, joint = LeastSquares(sum(map(len, ys)), blocks, parameters, contrasts)(
        np.concatenate(ys)
    )
    rows, buckets = np.split(joint, ends, axis=1), []
    for indices in in_buckets(dict(enumerate(members))):
        chosen = [members[k] for k in indices], [rows[k] for k in indices]
        buckets.append(jax.device_put(_stack(parameters, *chosen, [regression] * len(indices))))
    # The starting values need a series that varies, and a long one says most.
    longest = max(
        range(len(ys)), key=lambda k: len(ys[k]) * np.any(members[k].plan.contrasts(rows[k][0]))
    )
    return Problem(
        likelihood=Replicates(parameters, regression, count, tuple(buckets), mesh),
        amplitudes=amplitudes_of(parameters),
        candidates=candidates(parameters, members[longest].plan, rows[longest][0]),
        surrogate=None,
        description=f"{type(parameters.kernel).__name__} on {len(ys):,} replicates with "
        f"{joint.shape[1]:,} observations",
        solver=", ".join(dict.fromkeys(member.solver.name for member in members)),
        advice=advice_of,
    )

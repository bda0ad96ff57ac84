"""Separate fits of many series."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jax.sharding import Mesh

from gaussjax._checks import as_count, check_choice, warn
from gaussjax._devices import Devices, in_threads, mesh_of
from gaussjax._likelihood import Model, Stack, check_concrete
from gaussjax._progress import progress_bar
from gaussjax.inference._batched import Climber
from gaussjax.inference._coordinates import Coordinates, Priors
from gaussjax.inference._fit import check_model, fit
from gaussjax.inference._many_result import ManyFits, Rows, gather, rows_of_fit, rows_of_summits
from gaussjax.inference._objective import Objective


def fit_many(
    model: Model,
    series: Iterable[Any] | Mapping[Any, Any],
    *,
    priors: Priors | None = None,
    method: str = "ml",
    max_steps: int = 100,
    devices: Devices = None,
    progress: bool | None = None,
) -> ManyFits:
    """Fit each series on its own, as `fit` would, and return one table.

    Series of about the same length share one compiled program. One that cannot be fitted gets a
    status and a reason in its row, and leaves the others alone.

    Args:
        model: if it is a `GaussianProcess` on a 1-D grid, the series may have any lengths, and
            start where the grid starts. Otherwise each has the model's shape.
        series: a list, an array with a row for each, or a dict by name. NaN marks a missing value.
        devices: `"all"`, a number or a list of devices, among which to divide the series.

    The other arguments are those of `fit`.
    """
    check_choice(method, "method", ("ml", "reml"))
    check_model(model)
    if not isinstance(series, Iterable) or hasattr(series, "columns"):
        raise ValueError(
            "series must be a list, a dict or an array of series. For the columns of a data frame, "
            "pass dict(frame)."
        )
    names = list(series) if isinstance(series, Mapping) else None
    data = list(series.values() if isinstance(series, Mapping) else series)
    if not data or all(np.isscalar(y) or getattr(y, "ndim", None) == 0 for y in data):
        raise ValueError("series must hold one or more series. For a single one, use gj.fit.")
    check_concrete(model, data)
    priors, mesh, max_steps = dict(priors or {}), mesh_of(devices), as_count(max_steps, "max_steps")
    coordinates = Coordinates.of(model, priors)  # type: ignore[arg-type]
    stacks, failures = model._stacks(data)
    found: list[Rows] = []
    with progress_bar("fit_many", len(data), progress) as bar:
        bar.update(len(failures))
        for rows in _fit_stacks(model, stacks, priors, method, max_steps, mesh):
            found.append(rows)
            bar.update(len(rows["index"]))
        done = {
            int(k)
            for rows in found
            for k in rows["index"][rows["converged"] | (model._margin() is None)]
        }
        for index in sorted(set(range(len(data))) - done - failures.keys()):
            try:
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    one = fit(
                        model._for_data(data[index]),
                        data[index],
                        priors=priors,
                        method=method,
                        progress=False,
                        max_steps=max_steps if model._is_gaussian else None,
                    )
                found.append(rows_of_fit(index, one))
            except ValueError as error:
                failures[index] = str(error)
            bar.update()
    method = "reml" if method == "reml" else "map" if priors else "ml"
    result = gather(model, data, names, coordinates, method, found, failures)
    if (result.status == "failed").all():
        warn(f"No series could be fitted. The first: {result.reason[0]}")
    return result


def _fit_stacks(
    model: Model,
    stacks: list[Stack],
    priors: Priors,
    method: str,
    max_steps: int,
    mesh: Mesh | None,
) -> Iterable[Rows]:
    def one(stack: Stack) -> Rows:
        objective = Objective.of_stack(stack, priors, restricted=method == "reml")
        return rows_of_summits(stack, Climber(stack, objective, mesh).maximise(max_steps))

    # One bucket compiles while another runs.
    longest_first = sorted(stacks, key=lambda stack: -stack.working_size * len(stack.indices))
    return in_threads(one, longest_first, mesh)

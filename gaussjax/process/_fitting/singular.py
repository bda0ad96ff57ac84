"""Why the likelihood of a process has no maximum that a fit can reach."""

from typing import Any

import numpy as np
from jaxtyping import Array

from gaussjax._core.programs import compiled
from gaussjax._data.repeats import repeated_rows_advice
from gaussjax._data.types import Data
from gaussjax.process._parameters import ProcessParameters
from gaussjax.process._solvers.dense import Dense
from gaussjax.process._specification import Specification

# Near points are what makes a covariance singular, so one neighbourhood tells.
_NEIGHBOURHOOD = 256
_SINGULAR = 1e-13


def repeated_rows(spec: Specification, y: Data) -> str | None:
    parameters, values = spec.parameters, spec.read(y)[0]
    has_noise = parameters.noise is not None and bool(np.any(np.asarray(parameters.noise) != 0))
    if has_noise and "noise" in parameters._fixed:
        return None
    # A value with an error bar of its own may repeat freely.
    seen = np.flatnonzero(~np.isnan(values) & (spec.errors is None or np.equal(spec.errors, 0)))
    if not seen.size:
        return None
    rows, component = np.divmod(seen, parameters.kernel._components or 1)
    places = np.column_stack([spec.where.points[rows], component])
    return repeated_rows_advice(places, values[seen], rows, has_noise=has_noise)


def why_singular(spec: Specification, y: Data) -> str | None:
    values, mask = spec.read(y)
    parameters, plan = spec.parameters, spec.plan(mask)
    sites, seen = plan.sites, plan.select(values)
    distances = np.linalg.norm(sites.x - sites.x[len(seen) // 2], axis=1)
    near = plan.entries[np.sort(np.argsort(distances, kind="stable")[:_NEIGHBOURHOOD])]
    solver: Any = Dense.of(plan.kernel, plan.x, near, plan.errors).padded(len(near))[0]
    covariance = np.asarray(_covariance(parameters, solver))[np.ix_(solver.real, solver.real)]
    if not (np.isfinite(covariance).all() and np.all(np.diagonal(covariance) > 0)):
        return None
    sd = np.sqrt(np.diagonal(covariance))
    spectrum = np.linalg.eigvalsh(covariance / np.outer(sd, sd))
    if abs(spectrum[0]) > _SINGULAR * spectrum[-1]:
        return None
    return (
        "The covariance is singular to working precision: the model takes the data for a smooth "
        "function without noise. Give it a small fixed noise (a nugget), such as "
        f"noise=gj.fixed({1e-5 * np.std(plan.contrasts(seen)):.0e}), or a rougher kernel."
    )


@compiled
def _covariance(parameters: ProcessParameters, solver: Dense) -> Array:
    return solver.covariance(parameters.covariance, parameters.noise)

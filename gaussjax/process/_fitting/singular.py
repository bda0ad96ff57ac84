"""Why the likelihood of a process has no maximum that a fit can reach."""

import numpy as np
from jaxtyping import Array, Float

from gaussjax._core.module import compiled
from gaussjax._data.repeats import repeated_rows_advice
from gaussjax.kernels._base import Kind
from gaussjax.process._covariance import Sites
from gaussjax.process._layout import Layout
from gaussjax.process._parameters import ProcessParameters
from gaussjax.process._solvers.choice import Plan, successive_pairs
from gaussjax.process._solvers.exact import Dense

# Near points are what makes a covariance singular, so one neighbourhood tells.
_NEIGHBOURHOOD = 256
_SINGULAR = 1e-13


def repeated_rows(
    parameters: ProcessParameters, x: Layout, values: Float[np.ndarray, " entries"]
) -> str | None:
    has_noise = parameters.noise is not None and bool(np.any(np.asarray(parameters.noise) != 0))
    if has_noise and "noise" in parameters._fixed:
        return None
    seen = np.flatnonzero(~np.isnan(values))
    rows, component = np.divmod(seen, parameters.kernel._components or 1)
    places = np.column_stack([x.points[rows], component])
    return repeated_rows_advice(places, values[seen], rows, has_noise=has_noise)


def why_singular(
    parameters: ProcessParameters, plan: Plan, values: Float[np.ndarray, " entries"]
) -> str | None:
    sites, y = plan.sites, plan.select(values)
    distances = np.linalg.norm(sites.x - sites.x[len(y) // 2], axis=1)
    near = np.sort(np.argsort(distances, kind="stable")[:_NEIGHBOURHOOD])
    is_intrinsic = plan.kernel._kind is Kind.INTRINSIC
    pairs = successive_pairs(plan.entries[near], plan.kernel._components) if is_intrinsic else None
    covariance = np.asarray(_covariance(parameters, sites.take(near), pairs))
    if not (np.isfinite(covariance).all() and np.all(np.diagonal(covariance) > 0)):
        return None
    sd = np.sqrt(np.diagonal(covariance))
    spectrum = np.linalg.eigvalsh(covariance / np.outer(sd, sd))
    if abs(spectrum[0]) > _SINGULAR * spectrum[-1]:
        return None
    return (
        "The covariance is singular to working precision: the model takes the data for a smooth "
        "function without noise. Give it a small fixed noise (a nugget), such as "
        f"noise=gj.fixed({1e-5 * np.std(plan.contrasts(y)):.0e}), or a rougher kernel."
    )


@compiled
def _covariance(parameters: ProcessParameters, sites: Sites, pairs: Array | None) -> Array:
    return Dense(sites, pairs).covariance(parameters.covariance, parameters.noise)

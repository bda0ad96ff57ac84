"""Standardised one-step prediction errors."""

import numpy as np
from jaxtyping import Array

from gaussjax._core.eager import array_module, local, on_device
from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.linalg._operator import check_positive_definite
from gaussjax.process._covariance import successive_pairs
from gaussjax.process._observed import NOT_DEFINITE
from gaussjax.process._solvers.base import Plan, Solver
from gaussjax.process._solvers.choice import make_plan
from gaussjax.process._solvers.limits import check_dense
from gaussjax.process._solvers.vecchia import Vecchia
from gaussjax.process._specification import Specification


def one_step_residuals(spec: Specification, plan: Plan, values: AnyArray) -> Array:
    """In the shape of the data."""
    if not plan.solver.whitens:
        check_dense(plan.size, "Finding the one-step residuals")
        observed = np.isin(np.arange(len(values)), plan.entries)
        plan = make_plan(plan.kernel, plan.x, observed, "dense", errors=plan.errors)
    elif isinstance(plan.solver, Vecchia) and plan.solver.sites.x.shape[1] > 1:
        plan = plan.solver.in_given_order(plan)
    entries = plan.entries
    if plan.kernel._kind is Kind.INTRINSIC:
        entries = entries[successive_pairs(entries, plan.kernel._components)[1]]
    plan = plan.padded()
    data = spec.observed(plan, values)
    given = data.parameters.covariance, data.parameters.noise, plan.with_padding(data.residuals())
    # Each error depends on earlier values alone, so the padding at the end changes none.
    xp, errors = array_module(), local(_whiten(plan.solver, *given))[: len(entries)]
    check_positive_definite(xp.isfinite(errors).all(), errors, *NOT_DEFINITE)
    place = np.full(len(values), -1)
    place[entries] = np.arange(len(entries))
    return on_device(xp.where(place < 0, np.nan, errors[place]).reshape(spec.shape))


@compiled
def _whiten(solver: Solver, kernel: Kernel, noise: Array | None, row: Array) -> Array:
    return solver.whiten(kernel, noise, row)

"""Standardised one-step prediction errors."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled
from gaussjax.kernels._base import Kind
from gaussjax.linalg._operator import check_positive_definite
from gaussjax.process._covariance import successive_pairs
from gaussjax.process._observed import NOT_DEFINITE, Observed
from gaussjax.process._solvers.base import Plan
from gaussjax.process._solvers.choice import make_plan
from gaussjax.process._solvers.limits import check_dense
from gaussjax.process._solvers.vecchia import Vecchia
from gaussjax.process._specification import Specification


def one_step_residuals(spec: Specification, plan: Plan, values: AnyArray) -> Array:
    """One for each entry of the flattened data."""
    if not plan.solver.whitens:
        check_dense(plan.size, "Finding the one-step residuals")
        observed = np.isin(np.arange(len(values)), plan.entries)
        plan = make_plan(plan.kernel, plan.x, observed, "dense")
    elif isinstance(plan.solver, Vecchia) and plan.solver.points.shape[1] > 1:
        plan = plan.solver.in_given_order(plan)
    entries = plan.entries
    if plan.kernel._kind is Kind.INTRINSIC:
        entries = entries[successive_pairs(entries, plan.kernel._components)[1]]
    errors = _whiten(spec.observed(plan, values))
    check_positive_definite(jnp.isfinite(errors).all(), errors, *NOT_DEFINITE)
    return jnp.full(len(values), jnp.nan).at[entries].set(errors)


@compiled
def _whiten(data: Observed) -> Array:
    return data.solver.whiten(data.parameters.covariance, data.parameters.noise, data.residuals())

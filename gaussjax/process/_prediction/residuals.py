"""Standardised one-step prediction errors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._core.module import compiled
from gaussjax.kernels._base import Kind
from gaussjax.linalg._operator import check_positive_definite
from gaussjax.process._parameters import ProcessParameters, Regressors
from gaussjax.process._prediction.conditioned import NOT_DEFINITE
from gaussjax.process._solvers.choice import (
    DENSE_LIMIT,
    Plan,
    in_given_order,
    make_plan,
    successive_pairs,
    too_large,
)
from gaussjax.process._solvers.exact import Kronecker, Solver, WithGaps
from gaussjax.process._solvers.vecchia import Vecchia


def one_step_residuals(
    parameters: ProcessParameters, plan: Plan, values: Any, regressors: Regressors
) -> Float[Array, " entries"]:
    if isinstance(plan.solver, WithGaps | Kronecker):
        # These solvers have no triangular factor.
        if plan.size > DENSE_LIMIT:
            raise too_large(plan.size, "Finding the one-step residuals")
        plan = make_plan(
            plan.kernel, plan.x, np.isin(np.arange(len(values)), plan.entries), "dense"
        )
    elif isinstance(plan.solver, Vecchia) and plan.solver.points.shape[1] > 1:
        plan = in_given_order(plan)
    entries = plan.entries
    if plan.kernel._kind is Kind.INTRINSIC:
        entries = entries[successive_pairs(entries, plan.kernel._components)[1]]
    errors = _whiten(parameters, plan.solver, plan.order, values, regressors)
    check_positive_definite(jnp.isfinite(errors).all(), errors, *NOT_DEFINITE)
    return jnp.full(len(values), jnp.nan).at[entries].set(errors)


@compiled
def _whiten(
    parameters: ProcessParameters,
    solver: Solver,
    order: Array | None,
    values: Array,
    regressors: Regressors,
) -> Array:
    return solver.whiten(
        parameters.covariance, parameters.noise, parameters.residuals(values, regressors, order)
    )

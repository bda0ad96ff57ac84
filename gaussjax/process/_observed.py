"""Data with their model and their solver, as one argument of compiled functions."""

from typing import NamedTuple

from jaxtyping import Float, Int

from gaussjax._core.eager import array_module, local
from gaussjax._core.module import AnyArray
from gaussjax.linalg._factor import Factor
from gaussjax.process._parameters import ProcessParameters, Regressors
from gaussjax.process._solvers.base import Solver

NOT_DEFINITE = (
    "The covariance of the observations",
    "Repeated points, points without variance and very smooth kernels all need noise: pass noise=.",
)


class Observed(NamedTuple):
    parameters: ProcessParameters
    regressors: Regressors
    values: Float[AnyArray, "*batch entries"]
    solver: Solver
    order: Int[AnyArray, " n"] | None

    def factor(self) -> Factor:
        return self.solver.factorise(self.parameters.covariance, self.parameters.noise)

    def residuals(self) -> Float[AnyArray, "*batch n"]:
        """The observed entries less their means, in the solver's order."""
        size = self.values.shape[-1] // (self.parameters.kernel._components or 1)
        xp, trend = array_module(), self.parameters.trend(self.regressors, size)
        residuals = xp.subtract(local(self.values), xp.broadcast_to(trend, self.values.shape))
        return residuals if self.order is None else residuals[..., self.order]

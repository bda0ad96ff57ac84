"""Laplace's approximation at a fit, from which a sampler or a stochastic fit starts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gaussjax._model.problem import Problem
from gaussjax.inference._exact.newton import OptimiserResult

# A logarithm or logit with this standard error is weakly identified.
WEAK_SD = 2.0


class Laplace(NamedTuple):
    """In unconstrained coordinates."""

    centre: Float[np.ndarray, " size"]
    covariance: Float[np.ndarray, "size size"]

    @classmethod
    def at_mode(cls, problem: Problem, optimum: OptimiserResult) -> "Laplace":
        coordinates = optimum.objective.coordinates
        covariance, undetermined = optimum.covariance()
        usual = coordinates.to_start(problem.candidates[0].parameters)
        scales = np.where(coordinates.is_unitless, 1, np.inf)
        return cls(optimum.vector, covariance).regularised(undetermined, usual, scales)

    def regularised(
        self,
        undetermined: Bool[np.ndarray, " size"],
        usual: Float[np.ndarray, " size"],
        scales: Float[np.ndarray, " size"],
    ) -> "Laplace":
        """Weakly identified coordinates get their usual values, with independent errors.

        `scales` holds a sizeable step along each, or infinity where none is known.
        """
        is_weak = undetermined | (np.diagonal(self.covariance) > (WEAK_SD * scales) ** 2)
        spread = np.diag(np.where(np.isfinite(scales), scales, 1) ** 2)
        covariance = np.where(is_weak[:, None] | is_weak, spread, self.covariance)
        return Laplace(np.where(is_weak, usual, self.centre), covariance)

"""The parameters of a Gaussian process, apart from where it was observed."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from gaussjax._core.eager import array_module, local
from gaussjax._core.module import AnyArray
from gaussjax.kernels import Kernel
from gaussjax.params import Parameterised, Slot, Value, parameter
from gaussjax.process._initial_value import starts_from_value
from gaussjax.process._layout import Where, points_of


class Regressors(NamedTuple):
    """What the mean depends on, at each point."""

    covariates: Float[AnyArray, "n k"] | None
    # Only for a process that starts from a given value.
    times: Float[AnyArray, " n"] | None

    @classmethod
    def at(cls, x: Where | np.ndarray, kernel: Kernel, covariates: AnyArray | None) -> Self:
        return cls(covariates, points_of(x)[:, 0] if starts_from_value(kernel) else None)


class ProcessParameters(Parameterised):
    """Small enough to pass to compiled functions, which then serve any points of the same shape."""

    kernel: Kernel
    # The grid's step, for a kernel that counts steps.
    step: Float[Any, " d"] | None
    # An intrinsic process has no mean to estimate. Its level only shifts its samples.
    level: Value
    mean: Value = parameter(default=None, ndim=(0, 1))
    beta: Value = parameter(default=None, ndim=(1, 2))
    noise: Value = parameter(constraints.nonnegative, None, amplitude=True, ndim=(0, 1))

    def _slots(self) -> list[Slot]:
        own = [s._replace(name="noise.sigma") if s.name == "noise" else s for s in super()._slots()]
        return [slot.inside("kernel") for slot in self.kernel._slots()] + own

    def _margin(self) -> Array | None:
        return self.kernel._margin()

    @property
    def covariance(self) -> Kernel:
        """The kernel as a function of the coordinates."""
        return self.kernel if self.step is None else self.kernel._on_grid(self.step)

    def with_kernel(self, kernel: Kernel) -> "ProcessParameters":
        return eqx.tree_at(lambda parameters: parameters.kernel, self, kernel)

    def trend(self, regressors: Regressors, size: int) -> Float[AnyArray, " entries"]:
        """The mean of every entry of the flattened data."""
        xp, (covariates, times) = array_module(), local(regressors)
        total = local(self.level if self.mean is None else self.mean).reshape(1, -1)
        if times is not None:
            kernel: Any = self.kernel
            total = total + (local(kernel.initial) - total) * kernel._memory(times[:, None])
        if covariates is not None:
            total = total + (covariates @ local(self.beta)).reshape(size, -1)
        return xp.broadcast_to(total, (size, self.kernel._components or 1)).ravel()

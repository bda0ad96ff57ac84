"""What a Gaussian process was told: its parameters, its points, its covariates and its solver."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from gaussjax._core.checks import warn_if_float32
from gaussjax._core.eager import array_module, local
from gaussjax._core.module import AnyArray, Module
from gaussjax._data.covariates import Columns
from gaussjax._data.names import Names
from gaussjax._data.types import Data
from gaussjax._data.values import read_mask, read_values
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.process._grid import Grid
from gaussjax.process._initial_value import starts_from_value, without_initial
from gaussjax.process._layout import Layout, Mask
from gaussjax.process._observed import Observed
from gaussjax.process._parameters import ProcessParameters, Regressors
from gaussjax.process._points import Labelling
from gaussjax.process._solvers.base import Plan
from gaussjax.process._solvers.choice import make_plan

NO_INCREMENT = "y is too short: a path needs two observed values to have an increment."


class Specification(Module):
    parameters: ProcessParameters
    # Known points have a layout, and traced ones have none.
    layout: Layout | None = eqx.field(static=True)
    traced_points: Float[Array, "n d"] | None
    covariates: Float[AnyArray, "n k"] | None
    # The known standard deviation of each entry's error, or one number if all are equal.
    errors: Float[AnyArray, "*entries"] | None
    solver: str = eqx.field(static=True)
    neighbours: int = eqx.field(static=True)
    # What new points and new covariates are matched to.
    names: Names = eqx.field(static=True)
    columns: Columns = eqx.field(static=True)
    labelling: Labelling = eqx.field(static=True)

    @property
    def kernel(self) -> Kernel:
        return self.parameters.kernel

    @property
    def where(self) -> Any:
        """The layout, or the traced points."""
        return self.traced_points if self.layout is None else self.layout

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.where.shape[:1] if self.layout is None else self.layout.shape

    @property
    def shape(self) -> tuple[int, ...]:
        components = self.kernel._components
        return self.point_shape + (() if components is None else (components,))

    @property
    def regressors(self) -> Regressors:
        return Regressors.at(self.where, self.kernel, self.covariates)

    @property
    def error_variances(self) -> Float[AnyArray, "*entries"] | None:
        return None if self.errors is None else array_module().asarray(local(self.errors) ** 2)

    @property
    def is_noisy(self) -> bool:
        return self.parameters.noise is not None or self.errors is not None

    def read(
        self, y: Data, observed: Data | None = None, *, batch: bool = False
    ) -> tuple[Float[Any, "*batch entries"], Mask]:
        """The flattened data, and the mask of the entries that are random and observed."""
        warn_if_float32()
        values = read_values(self.labelling.arranged(y, "y"), self.shape, batch=batch)
        observed = self.labelling.arranged(observed, "observed")
        return values, self.without_initial(read_mask(values, observed, self.shape), values)

    def without_initial(self, mask: Mask, values: np.ndarray | None = None) -> Mask:
        is_exact = not self.is_noisy and starts_from_value(self.kernel)
        if self.layout is None or not is_exact:
            return mask
        return without_initial(mask, values, self.kernel, self.layout, self.covariates is None)

    def check_observed(self, mask: Mask) -> None:
        p, size = self.kernel._components or 1, math.prod(self.point_shape)
        seen = np.full(p, size) if mask is None else mask.reshape(-1, p).sum(axis=0)
        if seen.min() == 0:
            where = f" in component {seen.argmin()}" * (p > 1)
            raise ValueError(f"y has no observed values{where}.")
        if self.kernel._kind is Kind.INTRINSIC and seen.max() < 2:
            raise ValueError(NO_INCREMENT)

    def plan(self, mask: Mask, *, for_prediction: bool = False) -> Plan:
        self.check_observed(mask)
        given = self.kernel, self.where, mask, self.solver
        noise: dict[str, Any] = {"noisy": self.is_noisy, "errors": self.error_variances}
        return make_plan(*given, neighbours=self.neighbours, for_prediction=for_prediction, **noise)

    def observed(self, plan: Plan, values: AnyArray) -> Observed:
        return Observed(self.parameters, self.regressors, values, plan.solver, plan.order)

    def for_data(self, y: Any) -> Self:
        """On a 1-D grid, that of a series of this length."""
        n, layout, covariates = len(y) if np.ndim(y) else 0, self.where, self.covariates
        if n == self.shape[0]:
            return self
        if not n:
            raise ValueError("y has no observed values.")
        if not layout.is_whole_series:
            raise ValueError(
                f"y has {n} rows, but the model has {self.shape[0]}. Series of other lengths need "
                "a model on a 1-D grid."
            )
        if covariates is not None and n > len(covariates):
            raise ValueError(f"y has {n} rows, but the covariates have only {len(covariates)}.")
        errors = self.errors
        if errors is not None and errors.ndim:
            if n > self.shape[0]:
                raise ValueError(f"y has {n} rows, but errors has only {self.shape[0]}.")
            errors = local(errors)[: n * (self.kernel._components or 1)]
        layout = Layout.of(Grid(n, layout.grid.step, layout.grid.start))
        covariates = None if covariates is None else covariates[:n]
        own: Any = {"covariates": covariates, "errors": errors}
        return dataclasses.replace(
            self, layout=layout, labelling=Labelling(self.labelling.clocks), **own
        )

"""A Gaussian process given its data."""

from typing import Any

import jax
import numpy as np

from gaussjax._core.checks import as_count, as_numbers, is_concrete
from gaussjax._core.eager import local, on_device
from gaussjax._core.module import AnyArray
from gaussjax._data.covariates import Columns, match_covariates
from gaussjax._data.names import Names, matched
from gaussjax._data.types import Data
from gaussjax._model.prediction import GaussianPrediction, NoTargets, Prediction
from gaussjax._model.protocol import Request, Shifts
from gaussjax._model.universal import Universal, trend_changes
from gaussjax.kernels._arguments import as_points
from gaussjax.linalg._operator import check_positive_definite
from gaussjax.process._covariance import Sites, shifted
from gaussjax.process._grid import Grid
from gaussjax.process._initial_value import check_start
from gaussjax.process._layout import Layout
from gaussjax.process._observed import NOT_DEFINITE, Observed
from gaussjax.process._parameters import ProcessParameters, Regressors
from gaussjax.process._prediction.kriging import Kriging, weights_of
from gaussjax.process._prediction.lag_table import tabulated
from gaussjax.process._prediction.maps import MapPredictive, is_map
from gaussjax.process._prediction.nearby import VecchiaPredictive
from gaussjax.process._prediction.predictive import ExactPredictive
from gaussjax.process._prediction.smoothing import Smoothing
from gaussjax.process._solvers.base import Plan
from gaussjax.process._solvers.state_space import StateSpace
from gaussjax.process._solvers.vecchia import Vecchia


class ConditionedProcess:
    """What `GaussianProcess.condition` returns. The parameters count as known."""

    def __init__(
        self,
        parameters: ProcessParameters,
        plan: Plan,
        values: AnyArray,
        regressors: Regressors,
        neighbours: int,
        *,
        _names: Names = None,
        _columns: Columns = (),
    ):
        self._parameters, self._plan, self._neighbours = parameters, plan, neighbours
        self._regressors, self._names, self._columns = regressors, _names, _columns
        self._padded = padded = plan.padded()
        data = Observed(parameters, regressors, values, padded.solver, plan.order)
        # One row each.
        self._residual = on_device(padded.with_padding(data.residuals()[None]))
        if isinstance(plan.solver, Vecchia) and plan.solver.neighbours is None:
            return
        self._factor = data.factor()
        self._weights = weights_of(self._factor, self._residual)
        check_positive_definite(self._factor.valid, self._weights, *NOT_DEFINITE)
        known = is_concrete(self._weights) and not np.isnan(self._residual).any()
        if known and np.isnan(self._weights).any():
            raise ValueError(
                "Conjugate gradients did not converge: the covariance is too close to singular. "
                'Give the model some noise, or pass solver="vecchia".'
            )

    @property
    def solver(self) -> str:
        """The method that was used."""
        return self._plan.name

    def predict(
        self,
        x_new: Data | None = None,
        covariates: Data | None = None,
        *,
        include_noise: bool = False,
    ) -> Prediction:
        """The distribution of the process at new points.

        Args:
            x_new: a `Grid`, or points of shape (m,) or (m, d). By default the model's own points,
                which smooths the data and fills their gaps. If the model was built from a data
                frame, the columns of another are matched by name.
            covariates: their values at `x_new`, if the model has any, matched likewise.
            include_noise: whether to predict new measurements, rather than the process itself.
                Known `errors` are included at the model's own points alone, when `x_new` is None.
        """
        return self._predict(x_new, covariates, include_noise, ())

    def _predict(
        self, x_new: Any, covariates: Data | None, include_noise: bool, shifts: Shifts
    ) -> Prediction:
        parameters, x = self._parameters, self._plan.x
        own = x.source if isinstance(x, Layout) else x
        points, shape = self._read_points(own if x_new is None else x_new)
        if x_new is None and covariates is None:
            design: Any = self._regressors.covariates
        else:
            design = match_covariates(covariates, self._regressors.covariates, self._columns, shape)
        p = parameters.kernel._components
        shape += () if p is None else (p,)
        if not len(points):
            return GaussianPrediction(NoTargets(), np.zeros(0), None, shape)
        targets = Sites.of_all(shifted(points, x, parameters.kernel), p)
        regressors = Regressors.at(points, parameters.kernel, design)
        trend = parameters.trend(regressors, len(points))
        noise = targets.noise_variance(parameters.noise) if include_noise else None
        if noise is not None and x_new is None and self._plan.errors is not None:
            noise = noise + local(self._plan.errors)
        simple = self._distribution(targets)

        def moves() -> AnyArray:
            size = x.size if isinstance(x, Layout) else len(x)
            at_data = trend_changes(parameters, shifts, lambda p: p.trend(self._regressors, size))
            at_targets = trend_changes(
                parameters, shifts, lambda p: p.trend(regressors, len(points))
            )
            return at_targets - local(simple.kriged(at_data[:, self._plan.entries]))

        return GaussianPrediction(
            Universal(simple, moves) if shifts else simple, trend, noise, shape
        )

    def forecast(
        self, steps: int, covariates: Data | None = None, *, include_noise: bool = False
    ) -> Prediction:
        """`predict` at the next `steps` points after the end of a 1-D grid."""
        return self.predict(self._ahead(steps), covariates, include_noise=include_noise)

    def _ahead(self, steps: int) -> np.ndarray:
        grid = getattr(self._plan.x, "grid", None)
        if grid is None or grid.ndim > 1:
            raise ValueError(
                "A forecast needs evenly spaced times. Pass the new points to predict instead."
            )
        return grid._at(grid.size + np.arange(as_count(steps, "steps"))[:, None])

    def _answer(self, request: Request) -> Prediction:
        for name in ("part", "groups", "replicates", "noise_basis"):
            if getattr(request, name) is not None:
                raise ValueError(f"{name}= is for a latent model, and this is a GaussianProcess.")
        at = request.at if request.steps is None else self._ahead(request.steps)
        return self._predict(at, request.covariates, request.include_noise, request.shifts)

    def _read_points(self, x_new: Any) -> tuple[Any, tuple[int, ...]]:
        x, x_new = self._plan.x, matched(x_new, self._names, "x_new")
        dimension = x.dimension if isinstance(x, Layout) else x.shape[1]
        given = as_numbers(x_new, "x_new")
        if given.shape in ((0,), (0, dimension)):
            return np.zeros((0, dimension)), (0,)
        points = as_points(given, "x_new")
        if points.shape[1] != dimension and getattr(x, "on_globe", None):
            raise ValueError("The model is on the globe, so pass x_new as gj.LonLat(lon, lat).")
        if points.shape[1] != dimension:
            raise ValueError(
                f"x_new must have shape (m, {dimension}), like the model's points, but has "
                f"{np.shape(x_new)}."
            )
        if isinstance(x, Layout) and is_concrete(points):
            points, _ = x.snap(points)
            for axis in self._parameters.kernel._stepped_axes(dimension):
                steps = x.along(axis)
                if not (on_grid := steps.snap(points[:, axis, None])[1]).all():
                    raise ValueError(
                        "FGN and ARFIMA exist on the grid alone, but x_new holds "
                        f"{points[~on_grid][0, axis]:g}. The grid is {steps.grid}."
                    )
        check_start(self._parameters.kernel, points)
        return points.astype(float), x_new.shape if isinstance(x_new, Grid) else (len(points),)

    def _distribution(self, targets: Sites) -> ExactPredictive | VecchiaPredictive:
        kernel, noise, sites = self._parameters.covariance, self._parameters.noise, self._plan.sites
        known = is_concrete((sites.x, targets))
        if not isinstance(self._plan.solver, Vecchia):
            plan, size = self._padded, self._weights.shape[1]
            padded = jax.tree.map(lambda leaf: plan.with_padding(leaf, axis=0), sites)
            given: Any = noise, padded, self._factor, plan.solver.targets_at_once(size)
            if isinstance(plan.solver, StateSpace):
                kriging: Kriging = Smoothing(kernel, *given)
            else:
                kriging = Kriging(tabulated(kernel, plan.x, size, targets.x), *given)
            data = sites, self._residual, self._weights
            return ExactPredictive(kernel, kriging, *data, targets, known=known)
        if not known:
            raise ValueError('solver="vecchia" needs to know the points, but x_new is traced.')
        residual = local(self._residual)[0, : len(sites.x)]
        kind = MapPredictive if is_map(kernel, sites, targets) else VecchiaPredictive
        return kind(kernel, noise, sites, residual, targets, self._neighbours)

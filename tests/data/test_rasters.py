"""xarray's arrays as points and as data, with axes that may run backwards."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gaussjax as gj
from gaussjax import kernels
from tests.support import KEY, assert_close

VALUES = np.random.default_rng(0).normal(size=(5, 6))
VALUES[1, 2] = VALUES[4, 0] = np.nan
KERNEL = kernels.Separable([kernels.Exponential(0.3), kernels.Exponential(2.0)])
NORTHS = {
    "forward": 50 + 0.1 * np.arange(5),
    "backward": 50 - 0.1 * np.arange(5),
    "float32": (50 - 0.1 * np.arange(5)).astype(np.float32),
    "uneven": 50 - 0.1 * np.arange(5) ** 1.3,
}


def raster(north="backward", east=None):
    coords = {"north": NORTHS[north], "east": np.arange(6) * 0.7 if east is None else east}
    return xr.DataArray(VALUES, coords, name="height")


def points_of(north, east):
    return np.array(list(itertools.product(np.round(north.astype(float), 5), east)))


@pytest.mark.parametrize("north", NORTHS)
def test_an_array_gives_its_axes_and_gets_predictions_back(north):
    data = raster(north)
    gp = gj.GaussianProcess(KERNEL, data, noise=0.2)
    points = points_of(data.north.values, data.east.values)
    dense = gj.GaussianProcess(KERNEL, points, noise=0.2, solver="dense")
    assert gp.solver.startswith("Kronecker")
    for y in (data, data.T, data.sortby("north"), data.values):
        assert_close(gp.log_prob(y), dense.log_prob(VALUES.ravel()), 1e-4)
    found, expected = gp.predict(data), dense.predict(VALUES.ravel())
    for name in ("mean", "sd", "variance", "median", "mode"):
        values = np.reshape(getattr(expected, name), data.shape)
        xr.testing.assert_allclose(getattr(found, name), data.copy(data=values), atol=1e-3)
    assert found.sample(KEY, (2,)).dims == ("draw", "north", "east")
    finer = xr.DataArray(np.zeros((3, 2)), {"east": [0.1, 0.2, 0.3], "north": [50.05, 49.9]})
    expected = dense.predict(VALUES.ravel(), points_of(finer.north.values, finer.east.values))
    low = gp.predict(data, finer).interval()[0]
    assert low.dims == finer.dims
    assert_close(low.T.values.ravel(), expected.interval()[0], 1e-4)


def test_a_grid_of_a_field_may_run_backwards():
    grid = gj.Grid((5, 6), step=(-0.1, 0.7), start=(50, 0))
    kernel = kernels.Rotated(kernels.Exponential([0.3, 2.0]), 0.5)
    each = (gj.GaussianProcess(kernel, x, noise=0.1) for x in (grid, raster(), grid.points))
    densities = [gp.log_prob(VALUES.reshape(gp.shape)) for gp in each]
    np.testing.assert_allclose(densities, densities[2], rtol=1e-12)


def test_a_fit_in_space_and_time_is_saved_with_its_axes(tmp_path):
    data = raster(east=pd.date_range("2024-01-01", periods=6, freq="MS")).rename(east="time")
    slope = xr.ones_like(data) * data.north
    kernel = kernels.Exponential(gj.fixed([0.3, 2.0]))
    fit = gj.fit(gj.GaussianProcess(kernel, data, covariates=slope.T), data.T)
    points = points_of(data.north.values, np.arange(6))
    plain = gj.fit(gj.GaussianProcess(kernel, points, covariates=points[:, 0]), VALUES.ravel())
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood)
    gj.save(fit, tmp_path / "fit")
    for copy in (gj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_identical(copy.predict().sd, fit.predict().sd)
    table = fit.predict().to_frame()
    assert table.index.equals(data.to_series().index)
    assert gj.cross_validate(fit, data.T).scores == gj.cross_validate(fit).scores
    assert_close(
        jax.jit(lambda gp: gp.predict(data).mean)(fit.model),
        table["mean"].to_numpy().reshape(5, 6),
        1e-9,
    )


def test_a_series_with_components_forecasts_as_an_array():
    coords = {"time": pd.date_range("2024-01-01", periods=6), "axis": ["x", "y"]}
    track = xr.DataArray(VALUES[2:4].T, coords)
    ahead = gj.GaussianProcess(kernels.Independent(kernels.FBM(), 2), track).forecast(track, 2).mean
    assert list(ahead.indexes["time"]) == list(pd.date_range("2024-01-07", periods=2))
    assert ahead.sel(axis="y").values == pytest.approx(VALUES[3, -1])


def test_an_array_of_points_is_still_points():
    times = np.array([0.0, 0.4, 1.7])
    held = [
        xr.DataArray(times),
        xr.DataArray(times, {"row": np.arange(3)}),
        xr.DataArray(times[::-1], {"t": times}).t,
        xr.DataArray(times[:, None], {"row": [5, 6, 7], "axis": ["t"]}),
    ]
    for x in held:
        assert_close(np.ravel(gj.GaussianProcess(kernels.OU(), x).x), times, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda gp: gp.log_prob(raster("forward")), "along 'north' of y are not the model's"),
        (lambda gp: gp.log_prob(raster().rename(east="x")), "y lacks the dimension 'east'"),
        (lambda gp: gp.predict(raster(), raster().rename(east="x")), "has the dimensions"),
        (
            lambda gp: gj.GaussianProcess(KERNEL, raster().drop_vars("east")),
            "dimension 'east' of x",
        ),
    ],
)
def test_other_axes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(gj.GaussianProcess(KERNEL, raster()))

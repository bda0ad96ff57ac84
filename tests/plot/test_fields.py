"""Kernels, meshes, fields and spectral estimates."""

import numpy as np
import pytest

import gaussjax as gj
from gaussjax import kernels, latent, plot, spectral
from tests.support import assert_close, fgn_acf

GRID = gj.Grid((4, 3), step=(1.0, 2.0), start=(10.0, 0.0))
MESH = latent.Mesh([(0, 0), (1, 0), (0, 1), (1, 1)], [(0, 1, 2), (1, 3, 2)])
ROADS = latent.Network([(0, 0), (2, 0), (2, 1)], [(0, 1), (1, 2)], max_edge=1.0)


def test_kernels_as_curves():
    line = plot.kernel(kernels.FGN(0.8), gj.Grid(6, step=0.1)).lines[0]
    assert_close(line.get_xydata().T, [0.1 * np.arange(6), fgn_acf(6, 0.8)], 1e-12)
    brownian = plot.kernel(kernels.FBM(0.5), [4, 0, 1, 3]).lines[0]
    assert_close(brownian.get_ydata(), [0, 1, 2, 2], 1e-12)
    pair = plot.kernel(kernels.MultivariateFBM(0.5, [1.0, 3.0], rho=0.5), [1, 3], origin=2).lines
    assert_close(np.array([c.get_ydata() for c in pair]), np.outer([1, 1.5, 1.5, 9], [1, 2]), 1e-12)


def test_contours_lie_where_the_kernel_has_their_level():
    lags = gj.Grid((81, 61), step=0.05, start=(-2.0, -1.5))
    contours = plot.kernel(kernels.SquaredExponential([1.0, 0.5]), lags).collections[0]
    x, y = contours.get_paths()[-1].vertices.T
    np.testing.assert_allclose(np.exp(-(x**2 + 4 * y**2) / 2), contours.levels[-2], atol=2e-3)


def test_a_grid_has_its_first_axis_across():
    x, y = GRID.points.T
    ax = plot.field(GRID, x + 100 * y, label="height")
    cells = ax.collections[0]
    corners = cells.get_coordinates()
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    assert_close(np.asarray(cells.get_array()), np.asarray(centres) @ [1, 100], 1e-12)
    assert cells.colorbar.ax.get_ylabel() == "height"


def test_fields_on_meshes_networks_and_points():
    triangles = plot.field(MESH, [1, 2, 3, np.nan], colorbar=False).collections[0]
    np.testing.assert_array_equal(triangles.get_array()[:3], [1, 2, 3])
    assert len(triangles.get_paths()) == 1
    roads = plot.field(ROADS, ROADS.vertices @ [1, 10], vmin=-1, vmax=9).collections[0]
    assert_close(np.asarray(roads.get_array()), np.mean(roads.get_segments(), axis=1) @ [1, 10], 0)
    assert roads.get_clim() == (-1, 9)
    dots = plot.field(MESH.vertices, [1, 2, 3, 4]).collections[0]
    np.testing.assert_array_equal(dots.get_offsets(), MESH.vertices)
    line = plot.field(latent.Mesh([0, 1, 3]), [5, 6, 4]).lines[0]
    np.testing.assert_array_equal(line.get_xydata().T, [[0, 1, 3], [5, 6, 4]])


def test_the_edges_of_meshes():
    ax = plot.mesh(MESH, [(0.2, 0.3)])
    sides = np.diff(ax.lines[0].get_xydata(), axis=0)
    assert np.nansum(np.hypot(*sides.T)) == pytest.approx(4 + 2**0.5)
    np.testing.assert_array_equal(ax.lines[-1].get_xydata(), [(0.2, 0.3)])
    for domain in (ROADS, latent.Mesh([0, 1, 3])):
        assert np.abs(np.diff(plot.mesh(domain).collections[0].get_segments(), axis=1)).sum() == 3


def test_spectral_pictures():
    mask = np.arange(12).reshape(4, 3) != 5
    X = np.random.default_rng(0).normal(size=(30, 4, 3))
    f = spectral.lag_window(X, GRID, q=2, window="bartlett", mask=mask)
    centred = X[:, mask] - X[:, mask].mean(axis=0)
    variance, lagged = centred.T @ centred / 30, centred[1:].T @ centred[:-1] / 30
    ends = [(variance + sign * (lagged + lagged.T) / 2) / (2 * np.pi * 11) for sign in (1, -1)]

    hertz, norms = plot.spectral_norm(f, time_step=2.0).lines[0].get_xydata()[[0, -1]].T
    assert_close(hertz, [0, 0.25], 1e-12)
    assert_close(norms, [np.linalg.norm(end) for end in ends], 1e-10)

    parts = f.components(2)
    second = plot.eigenvalues(parts).lines[1].get_ydata()[[0, -1]]
    assert_close(second, [np.linalg.eigvalsh(end)[-2] for end in ends], 1e-10)
    cells = plot.components(parts, GRID, lag=-1)[1].collections[0]
    shown = cells.get_array().T
    assert cells.norm(0.0) == 0.5
    np.testing.assert_array_equal(shown.mask, ~mask)
    np.testing.assert_array_equal(shown[mask], parts.filters[1, 1])
    dots = plot.components(parts, f.points)[0].collections[0]
    np.testing.assert_array_equal(dots.get_array(), parts.filters[0, 2])
    with pytest.raises(ValueError, match="from -2 to 2"):
        plot.components(parts, GRID, lag=3)
    with pytest.raises(ValueError, match="time_step"):
        plot.spectral_norm(f, time_step=0)


REFUSED = {
    "must be a kernel": lambda: plot.kernel(kernels.fgn, [0, 1]),
    "Grid of at least": lambda: plot.kernel(kernels.Exponential(), MESH.vertices),
    "origin must have 2": lambda: plot.kernel(kernels.Exponential(), GRID, origin=1.0),
    r"shape \(4, 3\) or \(12,\)": lambda: plot.field(GRID, np.zeros((3, 4))),
    "one slice": lambda: plot.field(gj.Grid((2, 2, 2)), np.zeros(8)),
    "latent.Mesh": lambda: plot.mesh(GRID),
    "2 coordinate": lambda: plot.mesh(MESH, [0.5, 0.5, 0.5]),
    "lag_window": lambda: plot.spectral_norm(np.ones(3)),
    "density.components": lambda: plot.eigenvalues(np.ones(3)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

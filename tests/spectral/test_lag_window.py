import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gaussjax as gj
from gaussjax import spectral
from tests.spectral import dense
from tests.spectral.dense import GRID, POINTS, THETA, TIMES, Q
from tests.support import assert_close, compilations

X = dense.drifting()
U, V = dense.all_pairs(POINTS)


@pytest.mark.parametrize(
    ("times", "size", "q", "window"),
    [(TIMES, 12, Q, "parzen"), (8, 12, 7, "truncated"), (2, 1, 1, "quadratic_spectral")],
)
def test_agrees_with_dense_matrices(times, size, q, window):
    data, points = X[:times, :size], POINTS[:size]
    f, wanted = spectral.lag_window(data, points, q, window), dense.density(data, THETA, q, window)
    assert_close(dense.matrices(f, THETA, points), wanted, 1e-13)
    assert_close(f.norm(THETA), dense.norm(wanted), 1e-13)


def test_quadspectrum_is_positive_where_u_follows_v():
    f = spectral.lag_window(dense.drifting(noise=0), POINTS, q=Q)
    value = f(0.7, POINTS[1], POINTS[0])
    assert value.shape == (1,)
    assert f.quadspectrum(0.7, POINTS[1], POINTS[0]) > 0
    # A delay of one step multiplies the density by exp(-i theta).
    assert np.angle(value) == pytest.approx(-0.7, abs=0.25)


def test_coherence():
    data = np.where(np.arange(12) == 3, 0.1, X)
    wanted = dense.density(data, THETA)
    power = np.einsum("kii->ki", wanted).real.copy()
    power[:, 3] = np.nan
    found = dense.matrices(spectral.lag_window(data, POINTS, q=Q).coherence, THETA, POINTS)
    np.testing.assert_allclose(found, abs(wanted) ** 2 / power[:, None] / power[..., None], 1e-10)


@given(st.integers(0, 1000), st.integers(-15, 15), st.integers(-9, 9), st.booleans())
def test_units_do_not_matter(seed, data_power, space_power, single):
    rng, data = np.random.default_rng(seed), dense.drifting(seed)
    unit, stretch = 10.0**data_power, np.array([10.0**space_power, -3.0])
    scaled = ((data + 5) * unit).astype(np.float32 if single else np.float64)
    f = spectral.lag_window(scaled, (POINTS + 1e6) * stretch, q=Q)
    # Less than half a step from the grid
    u, v = ((side + 1e6 + rng.uniform(-0.12, 0.12, U.shape)) * stretch for side in (U, V))
    found, wanted = f(THETA, u, v), dense.density(data, THETA)
    assert found.dtype == (np.complex64 if single else np.complex128)
    tolerance = 5e-6 if single else 1e-13
    assert_close(np.asarray(found, complex) / unit**2, wanted.reshape(4, -1), tolerance)
    assert_close(np.asarray(f.norm(THETA), float) / unit**2, dense.norm(wanted), tolerance)


def test_float32_resolves_the_trough_of_a_steep_spectrum():
    bump = np.sin(np.linspace(0, 2 * np.pi, TIMES)) ** 3
    data = (np.outer(bump, X[0]) + 1e-3 * X).astype(np.float32)
    wanted = dense.norm(dense.density(data, THETA))
    assert wanted.min() < 1e-2 * wanted.max()
    np.testing.assert_allclose(spectral.lag_window(data, POINTS, q=Q).norm(THETA), wanted, 1e-4)


def test_distant_levels_and_origins_survive_with_float64_off():
    with jax.enable_x64(False):
        f = spectral.lag_window(X + 1e9, POINTS + 1e9, q=Q)
        found = dense.matrices(f, THETA, POINTS + 1e9)
    assert found.dtype == np.complex64
    assert_close(found, dense.density(X, THETA), 5e-6)


@pytest.mark.parametrize("grid", [(12,), GRID, (2, 3, 2)])
def test_every_form_of_input_gives_the_same_estimate(grid):
    indices, fields = np.argwhere(np.ones(grid)), X.reshape(TIMES, *grid)
    wanted = dense.density(X, THETA)
    lattice = gj.Grid(grid if len(grid) > 1 else 12)
    for points in (None, indices, indices.tolist(), indices.reshape(*grid, -1), lattice):
        for data in (fields,) if points is None else (fields, X):
            f = spectral.lag_window(data, points, q=Q)
            assert_close(dense.matrices(f, THETA, indices), wanted, 1e-13)


def test_mask_hides_whatever_lies_outside_it():
    mask = np.arange(20).reshape(4, 5) % 5 < 3
    fields = np.full((TIMES, 4, 5), np.nan)
    fields[:, mask] = X
    everywhere = 2.0 * np.argwhere(np.ones((4, 5)))
    for points in (everywhere, everywhere[mask.ravel()]):
        f = spectral.lag_window(fields, points, q=Q, mask=mask)
        np.testing.assert_array_equal(f.points, 2 * np.argwhere(mask))
        assert_close(dense.matrices(f, THETA, f.points), dense.density(X, THETA), 1e-13)


def test_the_remedy_for_gaps_works_on_a_masked_array():
    land = np.ma.masked_array(np.hstack([X, X[:, :2]]), np.tile(np.arange(14) >= 12, (TIMES, 1)))
    with pytest.raises(ValueError, match="column 12"):
        spectral.lag_window(land, q=Q)
    f = spectral.lag_window(land, q=Q, mask=np.isfinite(land).all(axis=0))
    assert_close(f.norm(THETA), dense.norm(dense.density(X, THETA)), 1e-13)


def test_many_pairs_are_taken_in_chunks():
    first, second = np.random.default_rng(0).integers(12, size=(2, 9001))
    found = spectral.lag_window(X, POINTS, q=Q)(THETA, POINTS[first], POINTS[second])
    assert_close(found, dense.density(X, THETA)[:, first, second], 1e-13)


def test_composes_with_jit_and_grad():
    f = spectral.lag_window(X, POINTS, q=Q)
    moved = U + np.random.default_rng(0).uniform(-1, 1, U.shape)
    assert_close(jax.jit(lambda g, u: g(THETA, u, V))(f, moved), f(THETA, moved, V), 1e-13)
    gradient = jax.jit(jax.grad(lambda x: spectral.lag_window(x, POINTS, q=Q).norm(0.7)))(X)
    step = 1e-6 * dense.drifting(1)
    up, down = (dense.norm(dense.density(X + s, [0.7]))[0] for s in (step, -step))
    assert np.vdot(gradient, step) == pytest.approx((up - down) / 2, rel=1e-6)


def test_new_data_compile_nothing():
    spectral.lag_window(X, POINTS, q=Q)(THETA, U, V)
    with compilations() as events:
        spectral.lag_window(dense.drifting(1), 3 * POINTS, q=Q)(THETA / 2, U, V)
    assert not events


def test_constant_data_have_no_density():
    f = spectral.lag_window(np.full_like(X, 0.1), POINTS, q=Q)
    np.testing.assert_array_equal(f.norm(THETA), 0)
    assert repr(f) == "LagWindowDensity(30 times at 12 points in 2-D, window='parzen', q=5)"


def _with(value):
    data = X.copy()
    data[7, 5] = value
    return data


@pytest.mark.parametrize("estimator", ["lag_window", "fit_network"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": _with(np.nan)}, "NaN at time 7 of column 5.*mask="),
        ({"X": _with(np.inf).reshape(TIMES, *GRID)}, r"infinite value at time 7 of voxel \(1, 1\)"),
        ({"X": X[:, 0]}, r"shape \(times, D\)"),
        ({"X": X + 1j}, "real numbers"),
        ({"q": TIMES}, "q must be less than the number of times, 30"),
        ({"q": 2.5}, "q must be an integer"),
        ({"points": POINTS[1:]}, "does not match the 12 columns"),
        ({"points": POINTS.T}, "does not match the 12 columns"),
        ({"points": POINTS * np.nan}, "points must be finite"),
        ({"X": X.reshape(TIMES, *GRID), "points": gj.Grid((4, 3))}, r"grid of shape \(4, 3\)"),
        ({"window": "hann"}, "window must be one of"),
        ({"mask": np.ones(11, bool)}, "shape of one field"),
        ({"mask": np.zeros(12, bool)}, "leaves no points"),
        ({"mask": np.full(12, 0.5)}, "Threshold"),
    ],
)
def test_bad_data_are_refused(estimator, changes, message):
    key = {"key": jax.random.key(0)} if estimator == "fit_network" else {}
    with pytest.raises(ValueError, match=message):
        getattr(spectral, estimator)(**{"X": X, "points": POINTS, "q": Q, **key, **changes})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.0, U[:, :1], V), r"u must have shape \(P, 2\)"),
        ((0.0, U, V[:5]), "paired row by row"),
        ((np.nan, U, V), "theta must be finite"),
    ],
)
def test_bad_queries_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        spectral.lag_window(X, POINTS, q=Q)(*arguments)

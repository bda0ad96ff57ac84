"""Short NIG series, whose maximum may lie at sigma = 0, against their exact likelihood."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import gaussjax as gj
from gaussjax.inference._stochastic.bounds import added_curvature, held_if_near, projected
from gaussjax.inference._stochastic.chains import Chains
from gaussjax.latent import AR1, NIG, Field, Model
from tests.inference.stochastic.exact_ar1 import log_likelihood, nig_density

STEPS = np.arange(300)
MODEL = Model(Field(AR1(300), STEPS, NIG()))
study = pytest.mark.study


def series(seed):
    truth = Model(Field(AR1(300, 0.7), STEPS, NIG(2.0, 1.5, 0.8)), 1.0, 0.8)
    return np.asarray(truth.sample(jax.random.key(seed)))


def exact(y, start, held=()):
    """The maximum, with both scales squared, and some entries held at their start."""
    unit = np.array([0.03, 0.3, 0.6, 0.25, 0.5, 0.25])
    low, high = np.array([[0, -9, 1e-3, 0.05, -9, 1e-4], [0.95, 20, 50, 50, 9, 9]])
    low[list(held)] = high[list(held)] = start[list(held)]
    found = minimize(
        lambda z: min(-log_likelihood(y, *z * unit), 1e5),
        np.clip(start, low, high) / unit,
        method="SLSQP",
        bounds=list(zip(low / unit, high / unit, strict=True)),
    )
    return -found.fun


def squared(fit):
    return np.array(list(fit.estimates.values())) ** [1, 1, 2, 1, 1, 2]


def test_the_density_of_the_exact_likelihood():
    x = np.linspace(-3, 8, 7)
    right = np.exp(NIG(2.0, 1.5, 0.8).distribution().log_prob(x))
    np.testing.assert_allclose(nig_density(x, 2.0, 2.25, 0.8), right, rtol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_a_projection_is_the_nearest_feasible_point(seed):
    random = np.random.default_rng(seed)
    root, point = random.normal(size=(4, 4)), random.normal(size=4) - 1
    floors, precision = np.array([0, -np.inf, 0, 0]), root @ root.T + np.eye(4)
    right = minimize(
        lambda x: (x - point) @ precision @ (x - point),
        np.ones(4),
        bounds=[(floor, None) for floor in floors],
        tol=1e-14,
    )
    found = projected(point, floors, np.linalg.inv(precision))
    np.testing.assert_allclose(found, right.x, atol=1e-5)


def test_on_a_bound_the_interval_ends_where_the_parabola_has_fallen_enough():
    (added,) = added_curvature(np.array([-3.0]), np.zeros(1), np.array([[4.0]]))
    end = 1.96 / np.sqrt(1 / 4 + added)
    assert ((end + 3) ** 2 - 3**2) / 4 == pytest.approx(1.96**2)


@pytest.mark.parametrize("seed", range(5))
def test_a_point_near_a_floor_moves_to_the_best_point_on_it(seed):
    random = np.random.default_rng(seed)
    root, point = random.normal(size=(3, 3)), np.array([0.1, random.normal(), 5.0])
    floors, precision = np.array([0, -np.inf, 0]), root @ root.T + np.eye(3)
    right = minimize(
        lambda x: (x - point) @ precision @ (x - point),
        np.ones(3),
        bounds=[(0, 0), (None, None), (0, None)],
        tol=1e-14,
    )
    found, left = (
        held_if_near(point, floors, np.linalg.inv(precision), np.full(3, reach))
        for reach in (0.2, 0.05)
    )
    np.testing.assert_allclose(found, right.x, atol=1e-5)
    np.testing.assert_array_equal(left, point)


@study
@pytest.mark.sole_check
@pytest.mark.parametrize(("seed", "name", "place"), [(1, "field.sigma", 2), (3, "noise.sigma", 5)])
def test_a_maximum_on_a_bound_is_held_and_the_others_keep_their_errors(seed, name, place, tmp_path):
    with pytest.warns(UserWarning, match=f"on the bound 0 of {name}"):
        fit = gj.fit(MODEL, y := series(seed))
    assert fit.converged and np.isfinite(list(fit.stderr.values())).all()
    peak, (low, high) = exact(y, squared(fit)), fit.interval()[name]
    assert peak - log_likelihood(y, *squared(fit)) < 0.1
    at_end = np.where(np.arange(6) == place, high**2, squared(fit))
    assert low == 0 and 1.3 < np.sqrt(2 * (peak - exact(y, at_end, [place]))) < 2.7
    gj.save(fit, tmp_path / "fit.gj")
    assert gj.load(tmp_path / "fit.gj").interval() == fit.interval()


@study
def test_every_key_gives_every_error():
    y = series(0)
    fits = [gj.fit(MODEL, y, key=jax.random.key(k)) for k in range(4)]
    errors = np.array([list(fit.stderr.values()) for fit in fits])
    assert np.all(errors.max(axis=0) < 2 * errors.min(axis=0))
    peak = exact(y, squared(fits[0]))
    assert all(peak - log_likelihood(y, *squared(fit)) < 0.1 for fit in fits)


@pytest.mark.slow
@pytest.mark.parametrize("again", [False, True])
def test_a_chain_that_strays_late_enters_no_average(again, monkeypatch):
    y, step, thrown = series(17), Chains._step, []

    def throwing(self, positions, gradient, state, metric, count):
        positions, state = step(self, positions, gradient, state, metric, count)
        if count > 140 and (again or not thrown):
            thrown.append(count)
            positions[1, 0] = -3.0
        return positions, state

    monkeypatch.setattr(Chains, "_step", throwing)
    with pytest.warns(UserWarning, match="diverged in field.rho") if again else np.errstate():
        fit = gj.fit(MODEL, y)
    assert thrown and fit.converged != again
    assert fit.trajectories["field.rho"][:, 50:].min() > 0.65


@study
@pytest.mark.sole_check
def test_a_series_among_many_has_the_errors_and_intervals_of_its_own_fit(tmp_path):
    with pytest.warns(UserWarning, match="on the bound 0 of noise.sigma"):
        fit = gj.fit(MODEL, y := series(3))
    gj.save(many := gj.fit_many(MODEL, [y]), tmp_path / "many.gj")
    for table in (many, gj.load(tmp_path / "many.gj")):
        for name, ends in fit.interval().items():
            np.testing.assert_allclose(table[0].interval()[name], ends)
            errors = table.stderr[name][0], table[0].stderr[name]
            np.testing.assert_allclose(errors, fit.stderr[name])

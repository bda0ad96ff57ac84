"""A tiny measurement noise gives an accurate answer or none, and float64 may be turned on late."""

import jax
import numpy as np
import pytest
from scipy.linalg import cho_factor, cho_solve

import gaussjax as gj
from gaussjax import latent
from tests.latent.cases import CASES, MESH, TIMES, arma, field_values
from tests.latent.dense import krige
from tests.support import KEY, assert_close, real_data

NOISES = 10.0 ** -np.arange(2, 13)
TOO_SMALL = "noise is too small"


def few_rows(name):
    """A model, its field's covariance, and data at five rows that need no noise."""
    case = CASES[name]

    def model(noise):
        field = latent.Field(case.operator, case.at, name="f")
        return latent.Model(field, noise=gj.fixed(noise), groups=case.groups)

    prior, seen = case.covariance(field_values(model(1.0))), []
    for row in range(len(prior)):
        if len(seen) < 5 and np.linalg.cond(prior[np.ix_(*[[*seen, row]] * 2)]) < 1e4:
            seen.append(row)
    y = np.full(len(prior), np.nan)
    y[seen] = np.linalg.cholesky(prior[np.ix_(seen, seen)]) @ np.cos(np.arange(len(seen)))
    return model, prior, y


def density(y, covariance):
    seen = ~np.isnan(y)
    factor = cho_factor(covariance[np.ix_(seen, seen)])
    logdet = np.log(2 * np.pi * np.diag(factor[0]) ** 2).sum()
    return -0.5 * (y[seen] @ cho_solve(factor, y[seen]) + logdet)


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k == "arma" else pytest.mark.study) for k in CASES]
)
def test_any_noise_is_accurate(name):
    model, prior, y = few_rows(name)
    for noise in NOISES:
        covariance = prior + noise**2 * np.eye(len(y))
        shift, posterior = krige(y, 0, covariance, prior, prior)
        prediction = model(noise).predict(y)
        assert_close(prediction.mean, shift, 1e-4)
        np.testing.assert_allclose(prediction.variance, np.diag(posterior), 0, 1e-4 * prior.max())
        assert abs(model(noise).log_prob(y) - density(y, covariance)) < 1e-4


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k == "ar1" else pytest.mark.study) for k in CASES]
)
def test_the_gradient_in_the_mean_is_accurate_at_any_noise(name):
    model, prior, y = few_rows(name)
    seen = ~np.isnan(y)

    @jax.jit
    def value_and_slope(noise):
        return jax.value_and_grad(lambda mean: model(noise).replace(mean=mean).log_prob(y))(0.1)

    for noise in NOISES:
        covariance = prior[np.ix_(seen, seen)] + noise**2 * np.eye(seen.sum())
        value, slope = value_and_slope(noise)
        if value > -np.inf or noise > 1e-4:
            assert_close(slope, np.linalg.solve(covariance, y[seen] - 0.1).sum(), 1e-4)


def series(noise, steps, field_noise=1.0):
    field = latent.Field(latent.ARMA(8, [0.7], [0.3]), steps, field_noise)
    return latent.Model(field, noise=gj.fixed(noise))


def test_under_a_trace_a_swamped_likelihood_is_minus_infinity():
    steps, y = np.arange(8), np.cos(np.arange(8))
    found = jax.vmap(lambda noise: series(noise, steps).log_prob(y))(NOISES)
    exact = [density(y, arma([0.7], [0.3], steps) + noise**2 * np.eye(8)) for noise in NOISES]
    assert_close(found[:3], exact[:3], 1e-8)
    assert np.all((np.abs(found - np.array(exact)) < 1e-4) | (found == -np.inf))
    assert found[-1] == -np.inf


def test_draws_and_covariance_at_a_tiny_noise():
    steps, y = np.arange(8), np.append(np.cos(np.arange(6)), [np.nan] * 2)
    prior = arma([0.7], [0.3], steps)
    shift, posterior = krige(y, 0, prior, prior, prior)
    prediction = series(1e-9, steps).predict(y)
    assert_close(prediction.covariance(), posterior, 1e-8)
    draws = np.asarray(prediction.sample(KEY, (4000,))) - shift
    assert np.abs(draws[:, :6]).max() < 1e-7
    assert_close(np.cov(draws[:, 6:].T), posterior[6:, 6:], 0.1)


def test_what_cannot_be_accurate_names_the_remedy():
    # With a repeated step the result depends on the noise, however small that is.
    repeated, y = series(1e-9, [0, 1, 2, 3, 4, 5, 6, 6]), np.cos(np.arange(8))
    heavy = series(1e-9, np.arange(8), latent.NIG())
    for call in (repeated.condition, lambda y: gj.fit(repeated, y), heavy.condition):
        with pytest.raises(ValueError, match=f"{TOO_SMALL}.*Pass a larger noise="):
            call(y)
    with pytest.raises(ValueError, match=TOO_SMALL):
        repeated.log_prob(y)


@pytest.mark.sole_check
@pytest.mark.study
def test_lake_huron_without_noise():
    from statsmodels.tsa.arima.model import ARIMA

    y = real_data("huron.csv").y.to_numpy()
    field = latent.Field(latent.ARMA(len(y), order=(1, 1)), np.arange(len(y)))
    expected = ARIMA(y, order=(1, 0, 1)).fit()
    for noise in (1e-5, 1e-8, 1e-12):
        fit = gj.fit(latent.Model(field, noise=gj.fixed(noise)), y)
        assert fit.converged and abs(fit.log_likelihood - expected.llf) < 1e-5
        assert_close(fit.predict().mean, y, 1e-10)


def test_a_fit_does_not_depend_on_how_tiny_the_noise_is():
    y = np.array([0.3, 1.1, 1.9, 1.2, 0.4, -0.6, -0.9, 0.1])
    operator = latent.ARMA(8, [0.7], gj.fixed([0.3]))
    fit = gj.fit(latent.Model(latent.Field(operator, np.arange(8)), noise=gj.fixed(1e-9)), y)
    found = field_values(fit.model, "field")
    covariance = found["sigma"] ** 2 * arma(found["phi"], [0.3], np.arange(8))
    assert fit.converged
    assert abs(fit.log_likelihood - density(y - float(fit.model.mean), covariance)) < 1e-7


KEPT = latent.Mesh.lattice([0, 0.3, 1.1], [0, 0.7, 1])
STIFFNESS, MASS = KEPT.stiffness(), KEPT.mass()
LATE = {
    "matern": lambda: (latent.Matern(KEPT), KEPT.vertices[:8]),
    "walk": lambda: (latent.RW2(TIMES + 0.1, constrained=True), TIMES + 0.1),
    "custom": lambda: (latent.Custom(lambda s: s * MASS + STIFFNESS, {"s": 1.0}), np.arange(8)),
    "fractional": lambda: (latent.Matern(MESH, alpha=1.5), MESH.vertices[:8]),
    "advection": lambda: (
        latent.AdvectionDiffusion([0, 0.3, 1], KEPT, gamma=latent.Varying(FLOW, beta=[0.4])),
        (np.arange(8) / 8, KEPT.vertices[:8]),
    ),
}
FLOW = np.cos(np.arange(18)).reshape(9, 2, 1)


@pytest.mark.sole_check
@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=() if k == "matern" else pytest.mark.study) for k in LATE],
)
def test_float64_can_be_turned_on_after_the_warning(name):
    def model():
        return latent.Model(latent.Field(*LATE[name]()))

    y = np.cos(np.arange(8))
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32"):
        model().log_prob(y)
    covariance = np.asarray(model().covariance(include_noise=True))
    assert_close(model().log_prob(y), density(y, covariance), 1e-10)

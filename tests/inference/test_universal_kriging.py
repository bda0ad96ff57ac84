"""Predictions and cross-validation with estimated coefficients, against bordered systems."""

import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import gaussjax as gj
from gaussjax import GaussianProcess, Grid, fixed, kernels, latent
from gaussjax.process import _adapter
from tests.support import KEY, assert_close, assert_white, slow_but_for

N, M = 40, 5
T = np.arange(N + M, dtype=float)
COVARIATES = np.column_stack([1990 + T, np.cos(T)])
Y = 0.1 * T[:N] + np.random.default_rng(2).normal(size=N) + np.sin(T[:N] / 3)
Y[7] = np.nan
SEEN, NEW = np.flatnonzero(~np.isnan(Y)), np.r_[7, N : N + M]


def process(kernel, **options):
    return GaussianProcess(kernel, Grid(N), noise=fixed(0.5), covariates=COVARIATES[:N], **options)


def ar1(noise=1.0, **options):
    field = latent.Field(latent.AR1(N + M), np.arange(N), noise)
    return latent.Model(field, noise=fixed(0.5), covariates=COVARIATES[:N], **options)


MODELS = {
    "Toeplitz": lambda: process(kernels.FGN(fixed(0.8))),
    "dense": lambda: process(kernels.Exponential(fixed(3.0)), solver="dense"),
    "state space": lambda: process(kernels.Exponential(fixed(3.0)), solver="state_space"),
    "Vecchia": lambda: process(kernels.Exponential(fixed(3.0)), solver="vecchia", neighbours=N),
    "path": lambda: process(kernels.FBM(fixed(0.3))),
    "fixed mean": lambda: process(kernels.OU(), mean=fixed(-190.0)),
    "latent": ar1,
}


def universal(model, train, test):
    """The mean and the covariance. A path's level is one more coefficient."""
    covariance = model.covariance(T) if isinstance(model, latent.Model) else model.kernel.matrix(T)
    is_fixed = "mean" in model.parameters and "mean" not in gj.unconstrain(model)[0]
    design = COVARIATES / [2000, 1] if is_fixed else np.column_stack([T**0, T, np.cos(T)])
    covariance, known, k = np.asarray(covariance), float(model.mean) * is_fixed, design.shape[1]
    data = covariance[np.ix_(train, train)] + 0.25 * np.eye(len(train))
    system = np.block([[data, design[train]], [design[train].T, np.zeros((k, k))]])
    sides = np.vstack([covariance[np.ix_(train, test)], design[test].T])
    weights = np.linalg.solve(system, sides)
    mean = known + (Y[train] - known) @ weights[: len(train)]
    return mean, covariance[np.ix_(test, test)] - sides.T @ weights


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_fit_allows_for_its_coefficients(name):
    fit = gj.fit(MODELS[name](), Y)
    found, (mean, covariance) = (
        fit.predict(T[NEW], COVARIATES[NEW]),
        universal(fit.model, SEEN, NEW),
    )
    assert_close((found.mean, found.variance), (mean, np.diag(covariance)), 1e-6)
    assert_close(found.quantile(0.975), mean + 1.959964 * np.sqrt(np.diag(covariance)), 1e-6)
    assert_white(found.sample(KEY, (4000,)) - mean[None], covariance)
    if name != "Vecchia":
        assert_close(found.covariance(), covariance, 1e-6)
    simple = fit.predict(T[NEW], COVARIATES[NEW], known_coefficients=True)
    expected = fit.model.predict(Y, T[NEW], COVARIATES[NEW])
    np.testing.assert_array_equal(simple.sample(KEY), expected.sample(KEY))
    if name != "latent":
        assert_close(fit.forecast(M, COVARIATES[N:]).variance, np.diag(covariance)[1:], 1e-6)


def test_the_fixed_part_of_a_latent_model_has_a_spread():
    fit = gj.fit(ar1(), Y)
    design = np.column_stack([T**0, T, np.cos(T)])
    data = np.asarray(fit.model.covariance(include_noise=True))[np.ix_(SEEN, SEEN)]
    error = np.linalg.inv(design[SEEN].T @ np.linalg.solve(data, design[SEEN]))
    found = fit.predict(covariates=COVARIATES[NEW], part="fixed").covariance()
    assert_close(found, design[NEW] @ error @ design[NEW].T, 1e-6)


def test_replicates_and_priors_narrow_the_error():
    gp, y = GaussianProcess(kernels.WhiteNoise(fixed(2.0)), Grid(10)), Y[10:20]
    fits = {
        10 / 4: gj.fit(gp, y),
        30 / 4: gj.fit(gp, [y, Y[20:]]).replicate(0),
        10 / 4 + 1: gj.fit(gp, y, priors={"mean": dist.Normal(0.0, 1.0)}),
    }
    for precision, fit in fits.items():
        assert_close(fit.forecast(1).variance, [4 + 1 / precision], 1e-6)


@pytest.mark.parametrize("limit", [0, 3000], ids=["by conditioning", "from the precision"])
@pytest.mark.parametrize("name", slow_but_for(MODELS, "Toeplitz", "latent"))
def test_cross_validation_takes_the_coefficients_from_the_training_rows(name, limit, monkeypatch):
    monkeypatch.setattr(_adapter, "_DENSE_PRECISION_UP_TO", limit)
    fit, train, test = gj.fit(MODELS[name](), Y), SEEN[:25], SEEN[30:]
    found = gj.cross_validate(fit, splits=[(train, test)]).pointwise["model"]
    mean, covariance = universal(fit.model, train, test)
    expected = gj.validation.normal_scores(Y[test], mean, np.sqrt(np.diag(covariance) + 0.25))
    assert_close((found["mean"], found["crps"]), (mean, expected.crps), 1e-7)


@pytest.mark.parametrize("limit", [0, 3000])
def test_a_level_that_only_the_test_rows_have_is_reported(limit, monkeypatch):
    monkeypatch.setattr(_adapter, "_DENSE_PRECISION_UP_TO", limit)
    gp = GaussianProcess(kernels.FGN(fixed(0.8)), Grid(N), covariates=1.0 * (T[:N, None] > 35))
    with pytest.warns(UserWarning, match="training rows of split 1 say nothing"):
        scores = gj.cross_validate(gj.fit(gp, Y), splits=[np.arange(5), np.arange(33, N)]).scores
    assert np.isfinite(scores["model"]["crps"])


@pytest.mark.slow
def test_noise_that_is_not_gaussian_gets_the_same_allowance():
    fit = gj.fit(ar1(), Y)
    near_normal = latent.NIG(0.0, fit.estimates["field.sigma"], 1e4)
    values = {k: v for k, v in fit.estimates.items() if k != "field.sigma"}
    sampled = dataclasses.replace(fit, model=ar1(near_normal).replace(values))
    found, expected = (own.predict(T[NEW], 1.002 * COVARIATES[NEW]) for own in (sampled, fit))
    assert_close(found.sd, expected.sd, 0.08)
    assert np.all(
        fit.predict(T[NEW], 1.002 * COVARIATES[NEW], known_coefficients=True).sd[1:]
        < 0.92 * expected.sd[1:]
    )


@pytest.mark.parametrize("name", ["Toeplitz", "Vecchia"])
def test_a_prediction_can_be_read_inside_jit_and_then_outside(name):
    fit = gj.fit(MODELS[name](), Y)
    found, fresh = (fit.predict(T[NEW], COVARIATES[NEW]) for _ in range(2))
    assert_close(jax.jit(found.sample)(KEY), fresh.sample(KEY), 1e-6)
    assert_close(found.sd, fresh.sd, 1e-10)

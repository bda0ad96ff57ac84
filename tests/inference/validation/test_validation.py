import jax
import numpy as np
import optax
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import gaussjax as gj
from gaussjax import kernels, latent, validation
from gaussjax._model.prediction import SampledPrediction
from tests.support import KEY, assert_close

RANDOM = np.random.default_rng(0)
N = 30
TIMES = np.arange(N, dtype=float)
Y = np.where(TIMES == 4, np.nan, RANDOM.normal(size=N).cumsum())
LAGS = np.abs(TIMES[:, None] - TIMES)
AR = 0.7**LAGS / 0.51 + 0.25 * np.eye(N)
SERIES = latent.Model(latent.Field(latent.AR1(N, 0.7), TIMES), 0.3, 0.5)
PROCESS = gj.GaussianProcess(kernels.Exponential(-1 / np.log(0.7), 0.51**-0.5), TIMES, 0.3, 0.5)


def test_scores_agree_with_scoringrules():
    y, draws = RANDOM.normal(size=5), RANDOM.gamma(2.0, size=(40, 5))
    exact = validation.normal_scores(y, 0.3, 1.7)
    assert_close(exact.crps, scoringrules.crps_normal(y, 0.3, 1.7), 1e-12)
    found = validation.sample_scores(y, draws)
    assert_close(found.crps, scoringrules.crps_ensemble(y, draws.T, estimator="fair"), 1e-12)
    apart = np.abs(draws[:, None] - draws).sum(axis=(0, 1)) / (40 * 39)
    assert_close(found.scrps, np.abs(draws - y).mean(axis=0) / apart + np.log(apart) / 2, 1e-12)
    many = validation.sample_scores(y, 0.3 + 1.7 * RANDOM.normal(size=(200_000, 5)))
    assert_close(many.scrps, exact.scrps, 5e-3)
    energy = scoringrules.es_ensemble(y, draws, estimator="fair")
    assert_close(validation.sample_scores(y[None], draws[:, None]).crps[0], energy, 1e-12)


def held_out(covariance, mean, split):
    train = np.setdiff1d(np.arange(N), split.test) if split.train is None else split.train
    train, test = (rows[~np.isnan(Y[rows])] for rows in (train, split.test))
    gain = np.linalg.solve(covariance[np.ix_(train, train)], covariance[np.ix_(train, test)]).T
    variance = np.diagonal(covariance[np.ix_(test, test)] - gain @ covariance[np.ix_(train, test)])
    return scoringrules.crps_normal(Y[test], mean + gain @ (Y[train] - mean), np.sqrt(variance))


@pytest.mark.parametrize(
    "splits",
    [
        validation.k_fold(N, 4, key=KEY),
        validation.leave_one_out(N),
        validation.leave_share_out(N, 0.3, 2),
        validation.time_series(N, window=6, horizon=3, gap=2),
    ],
)
def test_both_families_agree_with_dense_kriging(splits):
    found = gj.cross_validate({"latent": SERIES, "process": PROCESS}, Y, splits, groups=TIMES < 20)
    exact = np.concatenate([held_out(AR, 0.3, split) for split in splits])
    for name in ("latent", "process"):
        assert_close(found.pointwise[name]["crps"], exact, 1e-9)
        assert found.scores[name]["crps"] == pytest.approx(exact.mean())
        assert found.by_group[name][True]["crps"] == pytest.approx(exact[found.rows < 20].mean())
    assert "process" in repr(found)


def test_a_path_is_validated_whatever_its_level(monkeypatch):
    path, splits = gj.GaussianProcess(kernels.FBM(0.5), TIMES, noise=0.5), [np.arange(0, N, 3)]
    covariance = np.minimum(TIMES[:, None], TIMES) + 1e7 + 0.25 * np.eye(N)
    exact = held_out(covariance, 0.0, validation.Split(None, splits[0]))
    assert_close(gj.cross_validate(path, Y + 100, splits).pointwise["model"]["crps"], exact, 1e-6)
    monkeypatch.setattr("gaussjax.process._adapter._DENSE_PRECISION_UP_TO", 0)
    assert_close(gj.cross_validate(path, Y + 100, splits).pointwise["model"]["crps"], exact, 1e-6)


def test_merged_vectors_and_a_metric():
    sites, test = np.arange(N) // 2, np.array([10, 11, 20, 21])
    train = np.setdiff1d(np.flatnonzero(~np.isnan(Y)), test)
    gain = np.linalg.solve(AR[np.ix_(train, train)], AR[np.ix_(train, test)]).T
    mean, covariance = (
        0.3 + gain @ (Y[train] - 0.3),
        AR[np.ix_(test, test)] - gain @ AR[np.ix_(train, test)],
    )
    weights, options = np.kron(np.eye(2), [2, 1]), {"merge": sites, "num_draws": 40_000}
    exact = scoringrules.crps_normal(
        weights @ Y[test], weights @ mean, np.diagonal(weights @ covariance @ weights.T) ** 0.5
    )
    for model in (SERIES, PROCESS):
        vectors = gj.cross_validate(model, Y, [test], **options).pointwise["model"]
        assert_close(vectors["mae"], np.linalg.norm((Y[test] - mean).reshape(2, 2), axis=1), 1e-9)
        combined = gj.cross_validate(model, Y, [test], metric=lambda v: v @ [2, 1], **options)
        assert_close(combined.pointwise["model"]["crps"], exact, 0.03)


@pytest.mark.sole_check
@pytest.mark.study
def test_refitting_uses_the_training_rows_alone():
    model, test = gj.GaussianProcess(kernels.FBM(), TIMES), np.arange(25, N)
    fitted = gj.fit(model, np.where(TIMES < 25, Y, np.nan))
    found = gj.cross_validate(model, Y, [test], refit=True).pointwise["model"]["mean"]
    assert_close(found, fitted.predict(TIMES[test]).mean, 1e-8)


@given(
    st.lists(st.integers(0, 12), min_size=8, max_size=40).filter(lambda v: len(set(v)) > 4),
    st.integers(2, 4),
)
def test_splits_keep_labels_together_and_the_future_out(labels, k):
    labels = np.array(labels)
    for splits in (
        validation.k_fold(np.stack([labels, -labels], axis=1), k),
        validation.leave_one_out(labels),
    ):
        assert sorted(np.concatenate([split.test for split in splits])) == list(range(len(labels)))
        assert all(np.isin(labels, labels[test]).sum() == len(test) for _, test in splits)
    times = np.unique(labels)
    for train, test in validation.time_series(labels, first=1, gap=1, horizon=2):
        last = np.searchsorted(times, labels[train].max())
        assert len(train) == np.sum(labels <= times[last])
        assert set(labels[test]) == set(times[last + 2 : last + 4])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gj.cross_validate(SERIES), "Pass the data"),
        (lambda: gj.cross_validate(SERIES, Y[:5]), "y has shape"),
        (lambda: gj.cross_validate(SERIES, Y, [([0, 1], [1, 2])]), "row 1 in both"),
        (lambda: gj.cross_validate(SERIES, Y, [[0, 99]]), "from 0 to 29"),
        (lambda: gj.cross_validate(SERIES, Y, [np.arange(N)]), "no observed value to train"),
        (lambda: gj.cross_validate(SERIES, Y, [[4]]), "No split tests"),
        (lambda: validation.k_fold(3, 5), "only 3"),
        (lambda: validation.time_series(4, horizon=3), "too few"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_summaries_of_draws():
    draws = RANDOM.gamma(3.0, size=(40_000, 1))
    law = SampledPrediction(jax.numpy.asarray(draws), draws.mean(axis=0))
    found = [law.mode[0], law.median[0], law.sd[0], law.quantile(0.9)[0]]
    np.testing.assert_allclose(found, [2, 2.674, 3**0.5, 5.322], rtol=0.05)


def test_the_added_optimisers_on_a_quadratic():
    hessian = np.array([[4.0, 1], [1, 0.5]])

    def run(optimizer, steps, **extra):
        def step(carry, _):
            change, state = optimizer.update(hessian @ carry[0], carry[1], carry[0], **extra)
            return (optax.apply_updates(carry[0], change), state), carry[0]

        start = np.array([1.0, -2])
        return np.asarray(jax.lax.scan(step, (start, optimizer.init(start)), length=steps)[1])

    assert np.abs(run(gj.optim.adaptive_gd(), 150)[-1]).max() < 1e-6
    assert (
        np.abs(run(gj.optim.natural_gradient(1.0, 10.0), 2, information=hessian)[-1]).max() < 1e-12
    )
    draws = run(gj.optim.sgld(0.1, 2.0, preconditioned=True), 60_000, information=hessian, count=5)
    assert_close(np.cov(draws[100:].T), 2 / 5 * np.linalg.inv(hessian) / (1 - 0.1 / 2), 0.06)
    assert gj.optim.polynomial_decay(0.4, 0.5, 10, burn_in=5)(35) == pytest.approx(0.2)


def test_batch_means_of_correlated_iterates():
    iterates = lfilter([1], [1, -0.8], RANDOM.normal(size=(40, 5000, 1)), axis=1)
    average, covariance = gj.optim.batch_means(iterates)
    assert covariance[0, 0] == pytest.approx(25 / 200_000, rel=0.25)
    assert abs(average[0]) < 3 * covariance[0, 0] ** 0.5

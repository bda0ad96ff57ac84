"""A result remembers how it was made, and calls that build on a fit neither hide nor outlast it."""

import copy
import itertools
import pickle
import threading

import numpy as np
import optax
import pandas as pd
import pytest
from numpyro import distributions as dist

import gaussjax as gj
from gaussjax import kernels, latent
from gaussjax._core.devices import in_threads
from gaussjax.inference._stochastic import averaging
from gaussjax.inference._stochastic.chains import Diverged
from tests.support import KEY, ROOT, assert_close

N = 40
GP = gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(N))
Y = np.sin(np.arange(N) / 3) / 2 + np.random.default_rng(0).normal(size=N)
TEST = np.arange(30, N)
TRAINING = np.where(np.arange(N) < 30, Y, np.nan)
SKEWED = latent.Model(latent.Field(latent.AR1(N, 0.6), np.arange(N), latent.NIG(1.0)), noise=0.3)
WAYS = {
    "reml": {"method": "reml"},
    "priors": {"priors": {"hurst": dist.TruncatedNormal(0.2, 0.05, low=0.1, high=0.9)}},
    "optimiser": {"optimizer": optax.sgd(1e-3), "max_steps": 10},
}
ignoring_warnings = pytest.mark.filterwarnings("ignore::UserWarning")


def refitted(fit):
    return gj.cross_validate(fit, splits=[TEST], refit=True)


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@ignoring_warnings
@pytest.mark.parametrize("way", WAYS)
def test_a_refit_is_made_as_the_fit_was(way, tmp_path):
    fit = gj.fit(GP, Y, **WAYS[way])
    gj.save(fit, path := tmp_path / "fit.npz")
    expected = gj.fit(fit.model, TRAINING, **WAYS[way]).predict(TEST).mean
    assert np.abs(expected - gj.fit(GP, TRAINING).predict(TEST).mean).max() > 1e-3
    is_code = way == "optimiser"
    kept = [fit, copy.deepcopy(fit), gj.load(path, functions=WAYS[way] if is_code else None)]
    for own in kept + [pickled(fit)] * (not is_code):
        scores = refitted(own)
        assert_close(scores.pointwise["model"]["mean"], expected, 1e-6)
        assert any("split 0 warned: The fit did not" in m for m in scores.warnings) == is_code
    for own in [gj.load(path), pickled(fit)] * is_code:
        with pytest.warns(UserWarning, match="its own optimizer"):
            refitted(own)
    if is_code:
        with pytest.warns(UserWarning, match="did not converge, so its scores"):
            gj.cross_validate(fit)


def test_a_released_file_refits_by_its_method_or_says_that_it_lacks_the_priors():
    folder = ROOT / "tests" / "io" / "version_1" / "named"
    assert gj.load(folder / "reml.npz")._recipe.arguments == {"method": "reml"}
    with pytest.raises(ValueError, match="priors that its file does not hold"):
        gj.cross_validate(gj.load(folder / "map.npz"), refit=True)
    given = gj.load(folder / "map.npz", functions=WAYS["priors"])._recipe
    assert (given.arguments["priors"], given.lost) == (WAYS["priors"]["priors"], ())


@pytest.mark.sole_check
@pytest.mark.study
def test_a_posterior_is_refitted_by_its_sampler():
    posterior = gj.hmc(GP, Y, key=KEY, num_warmup=150, num_samples=150, **WAYS["priors"])
    expected = gj.fit(GP, TRAINING, **WAYS["priors"]).predict(TEST).mean
    assert_close(refitted(posterior).pointwise["model"]["mean"], expected, 0.2)


def test_series_are_looked_up_by_label():
    day = pd.Timestamp("2024-01-01")
    scales = {5: 1.0, 0: 10.0, "pier": 100.0, ("buoy", 2): 1e3, day: 1e4}
    series = {label: scale * Y for label, scale in scales.items()}
    series["gappy"] = pd.Series(Y, np.arange(N) + (np.arange(N) > 5))
    many = gj.fit_many(GP, series, max_steps=50)
    unit = many[0].estimates["sigma"]
    for label, scale in [*scales.items(), (day.to_datetime64(), 1e4), (np.int8(0), 10.0)]:
        assert_close(many.loc[label].estimates["sigma"], scale * unit, 1e-4)
    assert many["pier"].estimates == many[2].estimates == many[-4].estimates
    assert many["pier"]._recipe.arguments["max_steps"] == 50
    assert many.status.tolist() == ["ok"] * 5 + ["warning"]
    assert "1 hole(s), the first between 5 and 7" in many.reason[5]
    assert pickled(many).loc[0].estimates == many[1].estimates
    for kind, key in itertools.product((KeyError, ValueError), ("jetty", 1, [5, 0], slice(2))):
        with pytest.raises(kind):
            many.loc[key]
    with pytest.raises(IndexError, match="count from 0 to 5"):
        many[6]
    table = pd.DataFrame({"track": np.repeat([9, 4], N), "x": np.r_[Y, 10 * Y]})
    by_track = gj.fit_many(GP, table.groupby("track").x)
    assert_close(by_track.loc[4].estimates["sigma"], 10 * unit, 1e-4)


CALLS = {
    "hmc": lambda: gj.hmc(SKEWED, Y, key=KEY, num_warmup=10, num_samples=10),
    "sgld": lambda: gj.sgld(SKEWED, Y, key=KEY, num_warmup=0, num_samples=10),
    "fit_many": lambda: gj.fit_many(SKEWED, [Y, Y]),
    "cross_validate": lambda: gj.cross_validate(SKEWED, Y, refit=True),
}


def breaking(monkeypatch, error):
    """The stochastic fit raises this after its first steps. Returns the count of those times."""
    advance, raised = averaging._with_block, []

    def broken(run, most):
        if len(run.blocks) < 2:
            return advance(run, most)
        raised.append(error)
        raise error

    monkeypatch.setattr(averaging, "_with_block", broken)
    return raised


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_ends_the_whole_call(name, monkeypatch):
    raised = breaking(monkeypatch, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        CALLS[name]()
    assert len(raised) == 1


def test_ctrl_c_ends_the_work_of_other_threads():
    started, interrupted, ended, rounds = (
        threading.Event(),
        threading.Event(),
        threading.Event(),
        [],
    )

    def work(item):
        if item == 0:
            started.wait(5)
            raise KeyboardInterrupt
        try:
            started.set()
            interrupted.wait(20)
            rounds.extend(in_threads(abs, range(3), None))
        finally:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        list(in_threads(work, range(2), None))
    interrupted.set()
    assert ended.wait(20)
    assert not rounds


@pytest.mark.slow
@pytest.mark.sole_check
@ignoring_warnings
@pytest.mark.parametrize("name", [pytest.param("hmc", marks=pytest.mark.study), "sgld"])
def test_a_sampler_says_that_its_preliminary_fit_diverged(name, monkeypatch):
    breaking(monkeypatch, Diverged(np.ones((2, 1)), 30))
    assert any("preliminary fit" in m and "diverged in" in m for m in CALLS[name]().warnings)


@ignoring_warnings
def test_a_pickled_stochastic_fit_goes_on_where_it_stopped():
    part = gj.fit(SKEWED, Y, max_steps=10)
    expected = gj.fit(SKEWED, Y, start=part, max_steps=10)
    found = gj.fit(SKEWED, Y, start=pickled(part), max_steps=10)
    assert found.num_steps == 20
    assert found.estimates == expected.estimates
    own = gj.fit(SKEWED, Y, max_steps=10, optimizer=optax.adam(0.01))
    assert pickled(own).estimates == own.estimates


@pytest.mark.parametrize(
    "name", ["fit", "replicates", "many", "posterior", "scores", "latent", "stochastic"]
)
def test_every_result_pickles_also_after_it_has_predicted(name):
    from tests.io.examples import FORMULA, answer

    options = {"formula": FORMULA} if name == "stochastic" else {}
    result = gj.load(ROOT / "tests" / "io" / "version_1" / f"{name}.npz", **options)
    expected = answer(name, result)
    np.testing.assert_array_equal(answer(name, pickled(result)), expected)
    assert repr(pickled(result)) == repr(result)


def test_the_covariance_of_a_posterior_prediction():
    posterior = gj.load(ROOT / "tests" / "io" / "version_1" / "posterior.npz")
    found = pickled(posterior.predict([60, 61], num_draws=2))
    ends = ({k: v[end] for k, v in posterior.samples.items()} for end in (0, -1))
    one, other = (posterior.model.replace(own).predict(posterior.y, [60, 61]) for own in ends)
    half = (one.mean - other.mean) / 2
    expected = (one.covariance() + other.covariance()) / 2 + np.outer(half, half)
    assert_close(found.covariance(), expected, 1e-10)
    assert posterior.predict([], num_draws=2).interval()[0].shape == (0,)

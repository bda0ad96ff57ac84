"""Labels of levels, groups and replicates, and levels that a model has not seen."""

import itertools

import numpy as np
import pandas as pd
import pytest

import gaussjax as gj
from gaussjax import latent
from gaussjax.latent import AR1, IID, Field, Model, Multivariate, RandomEffects, Tensor
from tests.latent.dense import krige
from tests.support import KEY, assert_close, assert_covariance

RANDOM = np.random.default_rng(0)
LEVEL, Y = np.arange(6) % 3, RANDOM.normal(size=6)
DAYS = pd.date_range("2021-03-27", periods=3)
SPELLINGS = {
    "days": [
        *(DAYS.as_unit(unit) for unit in ("s", "us", "ns")),
        DAYS.to_numpy().astype("M8[D]"),
        DAYS.date,
        DAYS.to_pydatetime(),
        pd.Categorical(DAYS),
    ],
    "moments": [DAYS.tz_localize("UTC").tz_convert(zone) for zone in ("UTC", "Europe/Oslo")],
    "nanoseconds": [
        (late := DAYS.as_unit("ns") + pd.Timedelta(1)),
        np.fromiter(late, object),
    ],
    "durations": [(DAYS - DAYS[0]).as_unit("s"), (DAYS - DAYS[0]).as_unit("ns")],
    "years": [
        np.array([2015, 2017, 2019]),
        np.array([2015.0, 2017, 2019]),
        np.array(["2015", "2017", "2019"]),
        pd.array(["2015", "2017", "2019"], "string"),
        pd.Categorical([2015, 2017, 2019], [2019, 2017, 2015]),
    ],
}


def as_levels(labels):
    return Model(Field(IID(labels), labels)), lambda new: {"at": new}


def as_replicates(labels):
    model = Model(Field(IID(1), np.zeros(6)), replicates=labels)
    return model, lambda new: {"at": np.zeros(3), "replicates": new}


def as_groups(labels):
    model = Model(Field(Multivariate([IID(1)] * 3), np.zeros(6)), groups=labels)
    return model, lambda new: {"at": np.zeros(3), "groups": new}


@pytest.mark.parametrize("build", [as_levels, as_replicates, as_groups])
def test_a_label_is_the_same_in_any_spelling_and_another_kind_is_refused(build):
    expected = np.bincount(LEVEL, Y) / 3
    for kind, spellings in SPELLINGS.items():
        for built in spellings:
            model, where = build(built[LEVEL])
            given = model.condition(Y)
            for asked in spellings:
                assert_close(given.predict(**where(asked)).mean, expected, 1e-12)
            for other in {"days", "moments", "durations", "years"} - {kind}:
                if (kind, other) != ("nanoseconds", "days"):
                    with pytest.raises(ValueError, match="Those are"):
                        given.predict(**where(SPELLINGS[other][0]))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (np.array(["a", 1, "b"], object), "numbers and text"),
        (np.ma.masked_equal([0, 1, -9], -9), "row 2: levels is missing"),
        (pd.array(["a", None, "b"], "string"), "row 1: levels is missing"),
        ([DAYS[0], pd.NaT, DAYS[1]], "row 1: levels is missing"),
        ([DAYS[0], DAYS[1].tz_localize("UTC")], "dates and dates with a time zone"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises(ValueError, match=message):
        IID(labels)


# The first eight rows are data. The others bring the new levels x and y, beside old ones.
SITE = np.array(list("abababba" + "xaxyyb"))
STEP, TWO, SLOPE = np.arange(14) % 3, np.arange(14) // 2 % 2, RANDOM.normal(size=(14, 2))
SAME, SEEN = SITE[:, None] == SITE, np.arange(14) < 8
LAGS = 0.5 ** np.abs(STEP[:, None] - STEP) / 0.75
ROOT = np.array([[2.0, 0], [0.3, 0.4]])
SITES = IID(["a", "b"])
EFFECTS = {
    "iid": (SITES, SITE, SAME),
    "slopes": (
        RandomEffects(["a", "b"], [2.0, 0.5], [[1, 0.6], [0.6, 1]]),
        (SITE, SLOPE),
        SAME * (SLOPE @ ROOT @ ROOT.T @ SLOPE.T),
    ),
    "series": (Tensor(SITES, AR1(3, 0.5)), (SITE, STEP), SAME * LAGS),
    "crossed": (Tensor(SITES, IID(2)), (SITE, np.where(SEEN, TWO, STEP)), None),
    "components": (
        Multivariate([SITES, SITES], 0.75),
        SITE,
        SAME * np.where(TWO[:, None] == TWO, 1, 0.6),
    ),
}


def rows(at, chosen):
    return tuple(part[chosen] for part in at) if isinstance(at, tuple) else at[chosen]


@pytest.mark.slow
@pytest.mark.sole_check
@pytest.mark.parametrize(
    ("name", "replicated"),
    [
        case if k % 3 == 0 else pytest.param(*case, marks=pytest.mark.study)
        for k, case in enumerate(itertools.product(EFFECTS, [False, True]))
    ],
)
def test_a_new_level_gets_its_prior(name, replicated):
    operator, at, prior = EFFECTS[name]
    prior = SAME * (at[1][:, None] == at[1]) if prior is None else prior
    copy = np.arange(14) // 4 % 2
    prior = prior * (copy[:, None] == copy) if replicated else prior * 1.0
    labels = {"groups": TWO} | ({"replicates": copy} if replicated else {})
    old, new = ({k: v[chosen] for k, v in labels.items()} for chosen in (SEEN, ~SEEN))
    model, y = Model(Field(operator, rows(at, SEEN)), 5.0, 0.5, **old), RANDOM.normal(size=8)
    change, covariance = krige(y, 5, prior[:8, :8] + np.eye(8) / 4, prior[8:, :8], prior[8:, 8:])
    found = model.predict(y, rows(at, ~SEEN), **new)
    assert_close(found.mean, 5 + change, 1e-10)
    assert_close(found.variance, np.diagonal(covariance), 1e-10)
    assert_close(found.covariance(), covariance, 1e-10)
    assert_covariance(found.sample(KEY, (4000,)), covariance, 5 + change)
    if name == "iid":
        assert_close(model.covariance(rows(at, ~SEEN), **new), prior[8:, 8:], 1e-10)
        draws = model.sample(KEY, (4000,), at=rows(at, ~SEEN), include_noise=False, **new)
        assert_covariance(draws, prior[8:, 8:], 5)


@pytest.mark.sole_check
@pytest.mark.study
def test_a_new_level_under_skewed_noise_has_that_law():
    from scipy.stats import kstest

    noise = latent.NIG(1.5, 1.0, 0.8)
    given = Model(Field(SITES, SITE[:6], noise)).condition(Y, key=KEY, num_draws=3000)
    draws = np.asarray(given.predict(["x", "a", "x"]).draws)
    np.testing.assert_array_equal(draws[:, 0], draws[:, 2])
    assert kstest(draws[:, 0], noise.distribution().cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("operator", "noise", "options", "message"),
    [
        (SITES, latent.Normal(latent.Varying([0.0, 1])), {}, "level by level"),
        (SITES, latent.NIG(mixing=[1.0, 2]), {}, "level by level"),
        (SITES, 1.0, {"replicates": "new"}, "replicates holds 'new'"),
    ],
)
def test_what_has_no_prior_is_refused(operator, noise, options, message):
    model = Model(Field(operator, SITE[:6], noise), **{k: "old" for k in options})
    with pytest.raises(ValueError, match=message):
        model.covariance(["x"], **options)


def test_a_level_in_the_data_must_be_known():
    with pytest.raises(ValueError, match="row 1: for the field 'field', at holds 'x'"):
        Model(Field(SITES, ["a", "x"]))


def test_a_released_file_whose_levels_are_dates_in_nanoseconds():
    from tests.support import ROOT

    model = gj.load(ROOT / "tests" / "io" / "version_1" / "named" / "dated_levels.npz")
    assert_close(model.predict(Y, DAYS.date).mean, np.bincount(LEVEL, Y) / 3, 1e-12)

"""New data are matched to what a model was built from, in both families and after loading."""

import datetime
import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import gaussjax as gj
from gaussjax import kernels, latent, spectral
from tests.support import KEY, assert_close

N, RANDOM = 12, np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "east": RANDOM.random(N),
        "north": RANDOM.random(N),
        "height": RANDOM.normal(500, 100, N),
        "year": pd.Categorical(np.tile([2015, 2017, 2019], 4), [2019, 2015, 2016, 2017]),
        "soil": pd.array(np.repeat(["10", "20"], 6), "string"),
        "y": RANDOM.normal(size=N),
    }
)
PLACE, COVARIATES = ["east", "north"], ["height", "year", "soil"]
DESIGN = np.column_stack([DATA.height, DATA.year == 2015, DATA.year == 2017, DATA.soil == "20"])
BETA, Y = np.array([0.01, 1.0, -2.0, 3.0]), DATA.y.to_numpy()
MESH = latent.Mesh.lattice(np.linspace(0, 1, 3), np.linspace(0, 1, 4))
ROWS = [7, 0, 11]


def process(places, covariates):
    return gj.GaussianProcess(kernels.Exponential(0.3), places, 0.0, 0.5, covariates, beta=BETA)


def field(places, covariates):
    return latent.Model(latent.Field(latent.Matern(MESH), places), 0.0, 0.5, covariates, beta=BETA)


def loaded(model, folder):
    gj.save(model, folder / "model.npz")
    return gj.load(folder / "model.npz")


FAMILIES = pytest.mark.parametrize("build", [process, field])
JOURNEYS = {
    "built": lambda model, folder: model,
    "loaded": loaded,
    "pickled": lambda model, folder: pickle.loads(pickle.dumps(model)),
}
DISGUISES = {
    "as it was": lambda frame: frame,
    "reversed": lambda frame: frame[frame.columns[::-1]],
    "with more columns": lambda frame: frame.assign(other=1.0)[["other", *frame.columns]],
    "nullable": lambda frame: frame.convert_dtypes(),
    "as a file gives it back": lambda frame: frame.astype(float),
    "as categories": lambda frame: frame.astype("category"),
    "without names": lambda frame: frame.to_numpy(),
    "with default names": lambda frame: pd.DataFrame(frame.to_numpy()),
}


@FAMILIES
@pytest.mark.parametrize("journey", JOURNEYS)
def test_frames_in_any_form_predict_as_plain_arrays_do(build, journey, tmp_path):
    places, new = DATA[PLACE].to_numpy(), DATA.iloc[ROWS]
    expected = build(places, DESIGN).predict(Y, places[ROWS], DESIGN[ROWS]).mean
    given = JOURNEYS[journey](build(DATA[PLACE], DATA[COVARIATES]), tmp_path).condition(Y)
    for one, other in itertools.product(DISGUISES.values(), repeat=2):
        assert_close(given.predict(one(new[PLACE]), other(new[COVARIATES])).mean, expected, 1e-12)
    assert_close(given.predict(new, new).mean, expected, 1e-12)
    assert_close(given.predict(places[ROWS], DESIGN[ROWS]).mean, expected, 1e-12)
    for changed, message in [
        (new.rename(columns={"east": "x"}), "lacks 'east'"),
        (new.drop(columns="soil"), "lacks 'soil'"),
        (pd.concat([new, new.north], axis=1), "cannot be matched by name"),
        (new.assign(year=[2015, 2016, 2019]), "row 1: the column 'year' holds 2016"),
        (new.assign(year=new.year.cat.codes), "the column 'year' holds"),
        (new.assign(soil=["10", None, "20"]), "row 1: the column 'soil' is missing"),
        (new.assign(height="high"), "'height' of covariates"),
    ]:
        with pytest.raises(ValueError, match=message):
            given.predict(changed, changed)


def test_the_parts_of_a_pair_are_matched_whether_or_not_they_come_as_one_frame():
    frame = DATA[PLACE].assign(day=np.arange(N) % 3)
    forms = [
        lambda d: (d.day, d[PLACE]),
        lambda d: d[["day", *PLACE]],
    ]
    others = [lambda d: (d.day.to_numpy(), d[PLACE[::-1]]), lambda d: d[[*PLACE[::-1], "day"]]]
    operator = latent.Tensor(latent.AR1(3, 0.5), latent.Matern(MESH))
    for built, asked in itertools.product(forms, forms + others):
        given = latent.Model(latent.Field(operator, built(frame))).condition(Y)
        assert_close(given.predict(asked(frame)).mean, given.predict().mean, 1e-12)


def test_a_single_column_has_a_name_too():
    gp = gj.GaussianProcess(kernels.Exponential(0.3), DATA.east, 0.0, 0.5, DATA.height, beta=[1.0])
    given = gp.condition(Y)
    assert_close(given.predict(DATA, DATA).mean, given.predict().mean, 1e-12)
    with pytest.raises(ValueError, match="lacks 'height'"):
        given.predict(DATA.east, DATA.north)


def test_a_table_names_the_levels_of_a_factor():
    for build in (process, field):
        (slot,) = (s for s in build(DATA[PLACE], DATA[COVARIATES])._slots() if s.name == "beta")
        assert slot.labels == ("height", "year[T.2015]", "year[T.2017]", "soil[T.20]")


@FAMILIES
@pytest.mark.parametrize("as_frames", [False, True])
def test_later_edits_change_nothing(build, as_frames, tmp_path):
    places, covariates = (
        DATA[PLACE].copy(),
        pd.DataFrame(DESIGN.astype(float), columns=list("abcd")),
    )
    if not as_frames:
        places, covariates = np.array(places), np.array(covariates)
    y = Y.copy()
    model = build(places, covariates)
    before, prediction = model.log_prob(Y), model.predict(y, places, covariates)
    for edited in (places, covariates, y):
        edited[:] = 0.5
    assert model.log_prob(Y) == before == loaded(model, tmp_path).log_prob(Y)
    assert_close(prediction.mean, model.predict(Y).mean, 1e-12)


def test_later_edits_of_labels_and_parameters_change_nothing(tmp_path):
    # JAX shares the memory of an array that is aligned to 64 bytes.
    space = np.ones(2 * N + 16)
    basis = space[(-space.ctypes.data % 64) // 8 :][:N]
    basis[:] = np.arange(N) / N
    labels, subset, levels = np.arange(N) % 2, np.arange(N) > 2, [1, 0] * 6
    effect = latent.Field(latent.IID(2), levels, subset=subset)
    model = latent.Model(
        effect, noise=latent.Normal(latent.Varying(basis, beta=[1.0])), replicates=labels
    )
    before = model.log_prob(Y)
    basis[:], labels[:], subset[:], levels[:] = 0, 0, True, [0] * N
    assert model.log_prob(Y) == before == loaded(model, tmp_path).log_prob(Y)


@FAMILIES
@pytest.mark.parametrize("nothing", [[], np.zeros((0, 2)), DATA[:0]], ids=type)
def test_no_new_points_give_an_empty_prediction(build, nothing):
    given = build(DATA[PLACE], DATA[COVARIATES]).condition(Y)
    for covariates in (None, DATA[:0], []):
        found = given.predict(nothing, covariates, include_noise=True)
        for values in (found.mean, found.sd, found.median, found.mode, *found.interval()):
            assert values.shape == (0,)
        assert found.covariance().shape == (0, 0)
        assert found.sample(KEY, (3,)).shape == (3, 0)


DAYS = pd.date_range("2024-01-01", periods=N)
DATES = {
    "index": DAYS,
    "zoned index": DAYS.tz_localize("UTC"),
    "zoned series": pd.Series(DAYS.tz_localize("Europe/Oslo")),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("D"),
    "category": pd.Series(DAYS, dtype="category"),
    "beside numbers": pd.DataFrame({"t": DAYS, "x": Y}),
    "python dates": list(DAYS.date),
    "python durations": [datetime.timedelta(k) for k in range(N)],
    "objects": np.fromiter(DAYS.as_unit("ns").to_numpy(), object),
    "masked": np.ma.masked_array(DAYS.to_numpy(), np.arange(N) == 3),
}


@pytest.mark.parametrize("form", DATES)
def test_dates_never_become_counts_without_a_unit(form):
    dates, steps = DATES[form], np.arange(N)
    kernel, operator = kernels.Exponential(), latent.OU(steps)
    calls = [
        lambda: gj.GaussianProcess(kernel, steps).log_prob(dates),
        lambda: gj.GaussianProcess(kernel, steps).predict(Y, dates),
        lambda: latent.Model(latent.Field(operator, dates)),
        lambda: latent.Normal(latent.Varying(dates)),
    ]
    if "durations" in form:
        calls += [lambda: gj.GaussianProcess(kernel, dates), lambda: latent.OU(dates)]
    if form != "category":
        calls.append(lambda: gj.GaussianProcess(kernel, steps, covariates=dates))
    for call in calls:
        with pytest.raises(ValueError, match="dates or durations"):
            call()


MASKED = np.ma.masked_equal([1.0, -999, 2, 3], -999)


@pytest.mark.parametrize(
    "y",
    [
        MASKED,
        MASKED.astype(int),
        list(MASKED),
        [1, None, 2, 3],
        [1, pd.NA, 2, 3],
        pd.Series([1, None, 2, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 2, 3], dtype=object),
    ],
    ids=lambda y: f"{type(y).__name__} {getattr(y, 'dtype', '')}",
)
def test_masks_hold_at_any_depth_of_lists(y):
    models = [
        gj.GaussianProcess(kernels.Exponential(), gj.Grid(4)),
        latent.Model(latent.Field(latent.AR1(4), np.arange(4))),
    ]
    for model, nest in itertools.product(models, [lambda y: y, lambda y: [(y, y)]]):
        assert_close(
            model.log_prob(nest(y)), model.log_prob(np.array(nest(MASKED.filled(np.nan)))), 1e-14
        )


MONTHS = pd.date_range("2020-01-01", periods=6, freq="MS")
EVEN = {
    "range": pd.RangeIndex(10, 40, 5),
    "integers": pd.Index([3, 4, 5, 6, 7, 8]),
    "mid-months": MONTHS + pd.Timedelta(days=14),
    "business days": pd.bdate_range("2024-01-03", periods=6),
    "across daylight saving": pd.date_range("2021-03-26", periods=6, tz="Europe/Oslo"),
    "periods": MONTHS.to_period("M"),
    "python dates": pd.Index(MONTHS.date),
    "seconds": pd.Index(np.arange(6) / 24),
    "one track": pd.MultiIndex.from_product([[7], range(6)]),
}


@pytest.mark.parametrize("form", EVEN)
def test_an_index_with_holes_or_out_of_order_warns(form):
    index, kernel = EVEN[form], kernels.Exponential()
    for x in (gj.Grid(5), np.arange(5) / 2):
        gp = gj.GaussianProcess(kernel, x)
        gp.log_prob(pd.Series(Y[:5], index[:5]))
        for rows, message in [
            ([0, 1, 2, 4, 5], "has 1 hole"),
            ([0, 2, 1, 3, 4], "out of order"),
            ([4, 3, 2, 1, 0], "out of order"),
        ]:
            y = pd.Series(Y[:5], index[rows])
            for call in (gp.log_prob, gp.condition, gp.residuals):
                with pytest.warns(UserWarning, match=message):
                    call(y)
    # Points from the same frame, or uneven ones, say themselves where the rows are.
    for x in (pd.Series(np.arange(5), y.index), [0, 1, 3, 4, 9]):
        gj.GaussianProcess(kernel, x).log_prob(y)


def test_equal_models_have_one_tree_structure_and_others_do_not():
    def build(formula="y ~ year", at="east", **options):
        own = latent.Field(latent.OU(np.linspace(0, 1, 4)), at)
        return jax.tree.structure(
            latent.Model.from_formula(formula, DATA.copy(), own, **options)[0]
        )

    variants = [
        {},
        {"at": "north"},
        {"formula": "y ~ C(year)"},
        {"replicates": "soil"},
        {"groups": "soil"},
    ]
    for one, other in itertools.product(variants, repeat=2):
        assert (build(**one) == build(**other)) == (one is other)
    assert hash(build()) == hash(build())


@pytest.mark.parametrize("journey", JOURNEYS)
def test_the_basis_of_a_noise_is_matched_by_name(journey, tmp_path):
    noise = latent.Normal(latent.Varying(DATA[PLACE], beta=[1.0, -2.0]))
    model = latent.Model(latent.Field(latent.IID(1), np.zeros(N)), noise=noise)
    found = JOURNEYS[journey](model, tmp_path).covariance(
        np.zeros(N), include_noise=True, noise_basis=DATA[PLACE[::-1]]
    )
    assert_close(np.diagonal(found), np.array(1 + np.exp(2 * DATA.east - 4 * DATA.north)), 1e-12)


def test_the_points_of_a_spectral_density(tmp_path):
    points, fields = DATA[["east", "north"]], np.random.default_rng(1).normal(size=(20, N))
    density = spectral.lag_window(fields, points, q=2)
    gj.save(density, tmp_path / "density.npz")
    expected = density(0.3, points.to_numpy(), points.to_numpy()[::-1])
    for each in density, gj.load(tmp_path / "density.npz"):
        assert_close(each(0.3, DATA[["north", "east"]], DATA[::-1]), expected, 1e-12)
        with pytest.raises(ValueError, match="lacks 'north'"):
            each(0.3, points, DATA[["east", "height"]])


def test_two_frames_in_one_call_are_read_in_one_order():
    points, kernel = DATA[["east", "north"]], kernels.Exponential(0.3)
    assert_close(
        kernel.matrix(points, DATA[["north", "east"]]), kernel.matrix(points.to_numpy()), 1e-12
    )
    box = pd.DataFrame({"north": [0, 0, 1, 1], "east": [0, 3, 3, 0]})
    mesh = latent.Mesh.build(points, boundary=box, max_edge=1)
    assert_close(mesh.vertices.max(axis=0), [3, 1], 1e-12)

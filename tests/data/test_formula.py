"""A formula reads new frames as it read its own."""

import itertools

import numpy as np
import pandas as pd
import pytest

import gaussjax as gj
from gaussjax.latent import AR1, Field, Model
from tests.support import ROOT, assert_close

ROW = np.arange(12)
DATA = pd.DataFrame(
    {
        "y": np.sqrt(ROW),
        "t": ROW,
        "x": np.cos(ROW),
        "Sepal.Length": np.sin(ROW),
        "scale": ROW % 5,
        "wind speed": ROW**2 / 9,
        "narrow": (2000 + ROW).astype("int16"),
        "year": pd.Categorical(np.tile([2015, 2017, 2019], 4), [2019, 2015, 2017], ordered=True),
        "site": pd.array(np.repeat(["10", "20", "70"], 4), "string"),
        "when": pd.date_range("2024-01-01 22:00", periods=12, freq="h", tz="Europe/Oslo"),
        "C": np.nan,
    }
)
TERMS = {
    "center(x)": [DATA.x - DATA.x.mean()],
    "Sepal.Length": [np.sin(ROW)],
    "scale": [ROW % 5],
    "center(`wind speed`)": [(ROW**2 - np.mean(ROW**2)) / 9],
    "Q('wind speed')": [ROW**2 / 9],
    "I(narrow**2)": [(2000 + ROW) ** 2],
    "year": [DATA.year == 2015, DATA.year == 2017],
    "site": [DATA.site == "20", DATA.site == "70"],
    "C(t % 2)": [ROW % 2],
    "I(when.dt.hour)": [(22 + ROW) % 24],
}
DISGUISES = [
    lambda frame: frame,
    lambda frame: frame[frame.columns[::-1]].convert_dtypes(),
    lambda frame: frame.astype({"year": int, "site": int, "t": "category"}),
    lambda frame: frame.astype({"year": str, "site": "category", "x": object}),
    lambda frame: frame.assign(when=frame.when.dt.tz_convert("UTC").dt.as_unit("s")),
]


def build(formula, data=DATA, **options):
    return Model.from_formula(formula, data, Field(AR1(12), **{"at": "t"} | options))


@pytest.mark.parametrize("term", TERMS)
def test_each_term_in_each_form_of_frame_also_after_loading(term, tmp_path):
    design, formula, rows = np.column_stack(TERMS[term]).astype(float), f"y ~ {term}", [9, 1, 4]
    data = DATA.copy()
    model, y = build(formula, data)
    assert_close(model.covariates, design, 1e-14)
    model, data.loc[:, "x"] = model.replace(beta=np.arange(1.0, 1 + design.shape[1])), 100.0
    gj.save(model, tmp_path / "model.npz")
    models = model, gj.load(tmp_path / "model.npz", formula=formula)
    expected = np.asarray(model.predict(y).mean)[rows]
    for own, disguise in itertools.product(models, DISGUISES):
        new = disguise(DATA.iloc[rows])
        assert_close(own.predict(y, new).mean, expected, 1e-12)
        assert_close(own.predict(y, rows, new).mean, expected, 1e-12)
    assert model.predict(y, DATA[:0]).mean.shape == (0,)


@pytest.mark.parametrize("response", ["scale(y)", "center(y)", "I(y - y.mean())", "y"])
@pytest.mark.parametrize("dtype", ["float64", "Float64"])
def test_a_missing_response_stays_one_missing_response(response, dtype):
    y = np.where(ROW == 3, np.nan, DATA.y)
    shift, unit = np.nanmean(y) * (response != "y"), np.nanstd(y, ddof=1) ** ("scale" in response)
    found = build(f"{response} ~ x", DATA.assign(y=pd.array(y, dtype)))[1]
    np.testing.assert_allclose(found, (y - shift) / unit, rtol=1e-13)


def test_a_frame_gives_the_subset_of_a_field():
    data = DATA.assign(is_late=ROW > 5)
    model, y = build("y ~ 1", data, subset="is_late")
    assert_close(model.predict(y, data[::-1]).mean, model.predict(y).mean[::-1], 1e-12)


def test_what_a_new_frame_cannot_give_is_said():
    model, y = build("y ~ I(x - x.mean())")
    model.predict(y, DATA)
    with pytest.warns(UserWarning, match=r"I\(x - x.mean\(\)\) depends on the other rows"):
        model.predict(y, DATA[:3])
    model, y = build("y ~ x", at=ROW)
    with pytest.warns(UserWarning, match="places as an array"):
        model.predict(y, DATA[::-1])
    with pytest.raises(ValueError, match="places as an array"):
        model.predict(y, DATA[:3])
    with pytest.warns(UserWarning, match="is NaN in row 0"):
        build("I(y.where(y > 0)) ~ x")


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("y ~ when", DATA, "'when' holds dates"),
        ("y ~ x:when", DATA, "'when' holds dates"),
        ("y ~ poly(when, 2)", DATA, "'when' holds dates"),
        ("when ~ x", DATA, "dates or durations"),
        ("y ~ I(when.dt.hour)", DATA.assign(when=DATA.when.dt.tz_localize(None)), "Europe/Oslo"),
        ("y ~ x", DATA.drop(columns="x"), "no column 'x'"),
        ("y ~ x", DATA.assign(x="high"), "'x' must be an array of real numbers"),
        ("y ~ year", DATA.assign(year=2016), "'year' holds 2016"),
        ("y ~ site", DATA.assign(site="30"), "'site' holds '30'"),
        ("y ~ absent", DATA, "cannot be evaluated"),
        ("y ~ x | t", DATA, "as in 'y ~ x'"),
        ("y ~ (", DATA, "cannot be evaluated"),
    ],
)
def test_bad_input(formula, new, message):
    with pytest.raises(ValueError, match=message):
        model, y = build(formula)
        model.predict(y, new)


def test_a_released_file_with_a_dotted_column_loads_with_its_formula():
    path = ROOT / "tests" / "io" / "version_1" / "named" / "dotted_column.npz"
    model = gj.load(path, formula="y ~ Sepal.Length + center(x)")
    found = model.predict(DATA.y, DATA[:3], part="fixed").mean
    assert_close(found, (np.sin(ROW) + 2 * (np.cos(ROW) - np.cos(ROW).mean()))[:3], 1e-12)

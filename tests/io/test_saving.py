import io
import json
import pickle
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import constraints
from scipy import sparse

import gaussjax as gj
from gaussjax import kernels, latent
from tests.io.examples import FORMULA, FRAME, answer
from tests.latent.cases import CASES, custom, model_of
from tests.latent.test_models import crowded
from tests.support import ROOT, assert_close

STORED = ROOT / "tests" / "io" / "version_1"
ANSWERS = dict(np.load(STORED / "answers.npz"))


def cauchy(lag, scale):
    return 1 / (1 + (lag / scale) ** 2)


class Triangle(kernels.Stationary):
    width: float = gj.parameter(constraints.positive, 2.0)

    def autocovariance(self, lag):
        return jax.numpy.maximum(1 - lag / self.width, 0)


FUNCTIONS = {"cauchy": cauchy, "Triangle": Triangle, "custom": custom}
TIMES, PLANE = np.array([0.0, 0.3, 1.7]), gj.Grid((3, 4), (0.5, 2.0), 1.0)
OWN = kernels.Custom(cauchy, {"scale": gj.fixed(2.0)}, {"scale": constraints.interval(1, 5)})
MODELS = {
    "sum": lambda: gj.GaussianProcess(
        2.0 * kernels.FBM(0.3) + kernels.FGN(gj.fixed(0.6)), gj.Grid(5), 1.0, gj.fixed(0.2)
    ),
    "named": lambda: gj.GaussianProcess(
        kernels.Product({"a": OWN, "b": Triangle()}), TIMES, gj.fixed(1.0), None, TIMES, beta=[2.0]
    ),
    "started": lambda: gj.GaussianProcess(
        kernels.FOU2(timescale=gj.free(2.0), initial=0.5), TIMES, solver="dense"
    ),
    "bivariate": lambda: gj.GaussianProcess(
        kernels.MultivariateFBM([0.3, 0.6], rho=0.2, eta=0.1), TIMES, noise=[0.1, 0.2]
    ),
    "space and time": lambda: gj.GaussianProcess(
        kernels.SpaceTime(kernels.Matern(gj.fixed(1.5)), kernels.OU()), PLANE
    ),
    "vecchia": lambda: gj.GaussianProcess(
        kernels.Gneiting(), PLANE, solver="vecchia", neighbours=4
    ),
    "crowded": crowded,
    "meshes": lambda: latent.Model(
        [
            latent.Field(
                {"b": latent.OU(TIMES), "a": latent.OU(TIMES / 2)},
                TIMES / 2,
                latent.SkewT(single=True),
            ),
            latent.Field(
                latent.ARMA(4, [0.5]),
                sparse.eye_array(3, 4),
                name="own",
                replicates=False,
                values=np.ones(4),
            ),
            latent.Field(
                latent.IID(pd.date_range("2020", periods=3)),
                pd.date_range("2020", periods=3),
                name="day",
            ),
        ],
        noise=latent.NormalNIG(mixing=[1.0, 2, 3], min_nu=0.5),
        replicates=pd.Series(list("aba")),
    ),
} | {name: lambda name=name: model_of(name, latent.GAL(0.3)) for name in CASES}


def round_trip(value, folder, **options):
    gj.save(value, folder / "saved")
    return gj.load(folder / "saved", **options)


def assert_same(found, expected):
    (leaves, tree), (expected_leaves, expected_tree) = map(jax.tree.flatten, (found, expected))
    assert tree == expected_tree
    for pair in zip(leaves, expected_leaves, strict=True):
        np.testing.assert_array_equal(*pair)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_comes_back_the_same(name, tmp_path):
    model = MODELS[name]()
    loaded = round_trip(model, tmp_path, functions=FUNCTIONS)
    if isinstance(model, gj.GaussianProcess):
        assert_same(loaded, model)
        return
    assert_same((loaded._parameters, loaded.covariates), (model._parameters, model.covariates))
    assert_same(loaded._structure.system, model._structure.system)
    assert loaded._structure.placements == model._structure.placements


@pytest.mark.parametrize("name", ANSWERS)
def test_version_1_files_predict_what_they_did(name, tmp_path):
    result = gj.load(STORED / f"{name.replace(' ', '_')}.npz", formula=FORMULA)
    again = round_trip(result, tmp_path, formula=FORMULA)
    assert_close(answer(name, again), ANSWERS[name], 1e-9)
    assert repr(again) == repr(result)


def test_what_a_fit_reports_survives():
    fit, posterior = (gj.load(STORED / f"{name}.npz") for name in ("fit", "posterior"))
    low, high = fit.interval(1 - 1e-12)["hurst"]
    assert 0.2 < low < fit.estimates["hurst"] < high < 0.95
    assert posterior.priors["hurst"].high == 1
    assert posterior.model.kernel.hurst == pytest.approx(posterior.samples["hurst"].mean())
    assert gj.load(STORED / "many.npz").status.tolist() == ["ok", "failed", "ok"]


def test_code_must_be_passed_in_again(tmp_path):
    with pytest.raises(ValueError, match=r"functions=\{'cauchy'"):
        round_trip(MODELS["named"](), tmp_path)
    fit = gj.load(STORED / "stochastic.npz")
    with pytest.raises(ValueError, match=r"formula='y ~ center"):
        fit.model.sample(jax.random.key(0), at=FRAME)
    with pytest.raises(ValueError, match="formula is"):
        gj.load(STORED / "stochastic.npz", formula="y ~ x")


def with_manifest(change):
    arrays = dict(np.load(STORED / "fit.npz"))
    text = json.dumps(change(json.loads(bytes(arrays["manifest"]))))
    return archived(**arrays | {"manifest": np.frombuffer(text.encode(), np.uint8)})


def archived(**arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def flipped():
    data = bytearray((STORED / "fit.npz").read_bytes())
    last = zipfile.ZipFile(io.BytesIO(data)).infolist()[-1]
    data[last.header_offset - 3] ^= 1
    return data


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: (STORED / "fit.npz").read_bytes()[:-200], "truncated or damaged"),
        (flipped, "truncated or damaged"),
        (lambda: b"", "not a file that gj.save wrote"),
        (lambda: pickle.dumps([1]), "not a file that gj.save wrote"),
        (lambda: archived(x=np.ones(3)), "not a file that gj.save wrote"),
        (lambda: archived(manifest=np.array([{}], object)), "damaged"),
        (lambda: with_manifest(lambda m: m | {"version": 3}), "version 3, from a newer"),
        (
            lambda: with_manifest(lambda m: m | {"content": {"call": "print", "arguments": {}}}),
            "cannot be restored",
        ),
        (lambda: with_manifest(lambda m: m | {"content": 3}), "holds no result"),
    ],
)
def test_bad_files(content, message, tmp_path):
    (tmp_path / "bad.npz").write_bytes(content())
    with pytest.raises(ValueError, match=message):
        gj.load(tmp_path / "bad.npz")


def test_a_float64_file_needs_float64():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        gj.load(STORED / "fit.npz")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("The disk is full.")

    (path := tmp_path / "fit.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="full"):
        gj.save(gj.load(STORED / "fit.npz"), path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
    with pytest.raises(ValueError, match="and then a path"):
        gj.save(path, 3)


@pytest.mark.parametrize("name", ["fit", "posterior", "many", "scores", "stochastic"])
def test_tables(name):
    result = gj.load(STORED / f"{name}.npz")
    frame, page = result.to_frame(), result._repr_html_()
    assert page.count("<tr>") > len(frame)
    assert all(str(label) in repr(result) for label in frame.index)
    if name in ("fit", "stochastic"):
        assert frame.loc["mean", "stderr"] == result.stderr["mean"]


def test_names_are_escaped_in_html():
    many = gj.load(STORED / "many.npz")
    object.__setattr__(many, "names", ("<b>a</b>", "b&c", "c"))
    assert "&lt;b&gt;a&lt;/b&gt;" in many._repr_html_()
    assert "<b>" not in many._repr_html_()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz():
    posterior = gj.load(STORED / "posterior.npz")
    converted = posterior.to_arviz()
    np.testing.assert_array_equal(converted.posterior["hurst"], posterior.samples_by_chain["hurst"])
    assert converted.sample_stats["diverging"].shape == (2, 100)

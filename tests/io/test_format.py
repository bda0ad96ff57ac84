"""What is saved comes back whole, and damage is found."""

import dataclasses
import datetime as dt
import enum
import io
import json
import os
import pickle
import stat
import uuid
import zipfile
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import dateutil.tz
import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as laws
from numpyro.distributions import constraints, transforms

import gaussjax as gj
from gaussjax import distributions, kernels, latent, spectral
from gaussjax.io._results import FIELDS, LEFT_OUT
from tests.io import examples, named_examples
from tests.support import ROOT, assert_close

STORED = ROOT / "tests" / "io" / "version_1"
NAMED = dict(np.load(STORED / "named" / "answers.npz"))
OSLO = ZoneInfo("Europe/Oslo")
DAYS = pd.date_range("2021-03-27 12:00:00.000000001", periods=3, tz=OSLO)


@pytest.fixture
def again(tmp_path):
    def round_trip(value, **options):
        gj.save(value, tmp_path / "saved")
        return gj.load(tmp_path / "saved", **options)

    return round_trip


def stored(name, **changes):
    return dataclasses.replace(gj.load(STORED / f"{name}.npz"), **changes)


@pytest.mark.parametrize("name", NAMED)
def test_version_1_files_with_names_predict_what_they_did(name, again):
    old = gj.load(STORED / "named" / f"{name}.npz", formula=named_examples.FORMULA)
    for result in (old, again(old, formula=named_examples.FORMULA)):
        assert_close(named_examples.answer(name, result), NAMED[name], 1e-9)
        assert result.method == (name if name in ("map", "reml") else "ml")


def test_version_1_labels():
    assert gj.load(STORED / "named" / "names.npz").names == ("north pier", 17, ("buoy", 2))
    assert set(gj.load(STORED / "named" / "days.npz").names) == set(named_examples.DAYS)


def test_every_field_is_listed():
    for kind, names in FIELDS.items():
        listed = [*names.split(), *LEFT_OUT.get(kind, ())]
        assert sorted(listed) == sorted(field.name for field in dataclasses.fields(kind))


def test_labels_of_every_kind(again):
    labels = (
        *(None, True, -0.0, float("nan"), -float("inf"), 10**40, 1 + 2j, "é\0\ud800", b"\xff\0"),
        *((1, ("a", b"b")), frozenset({1}), range(2, 9, 3), Path("a/b.csv"), uuid.UUID(int=7)),
        *(Decimal("1.10"), Fraction(1, 3), np.float32(0.1), np.uint64(2**64 - 1), np.True_),
        *(np.longdouble(1) / 3, np.str_("a"), np.bytes_(b"a"), np.timedelta64(3, "M")),
        *(np.datetime64("2020-01-01"), np.datetime64(1, "ns"), np.datetime64("NaT", "s")),
        *(dt.date(2020, 2, 29), dt.time(1, 2, 3, 4), dt.timedelta(-1, 2, 3)),
        dt.datetime(2021, 10, 31, 2, 30, tzinfo=OSLO, fold=1),
        dt.datetime(2021, 1, 1, tzinfo=dt.timezone(dt.timedelta(hours=5.5))),
        *(DAYS[1], DAYS[0].tz_convert("UTC"), pd.Timestamp("1500-01-01"), pd.NaT, pd.NA),
        *(pd.Timestamp("2021-10-31 01:30Z").tz_convert(OSLO), pd.Timedelta(1, "ns")),
        *(pd.Period("2020Q3", "Q-MAR"), pd.Period("2020-02"), pd.Period("2020-02-03", "W")),
        *(pd.Interval(0, 1.5, "left"), pd.Interval(DAYS[0], DAYS[1])),
    )
    found = again(stored("many", names=labels)).names
    assert list(map(repr, found)) == list(map(repr, labels))
    assert list(map(type, found)) == list(map(type, labels))


def test_zones_of_other_libraries_keep_their_instants(again):
    zones = dateutil.tz.gettz("Europe/Oslo"), dateutil.tz.tzutc(), dateutil.tz.tzlocal()
    labels = tuple(DAYS[1].tz_convert(zone) for zone in zones)
    found = again(stored("many", names=labels)).names
    assert [day.isoformat() for day in found] == [day.isoformat() for day in labels]


COLUMNS = {
    "StringDType": np.array(["b", "a", "é"], np.dtypes.StringDType()),
    "bytes": np.array([b"b", b"a", b"\xff"], object),
    "big": [10**30, 10**30 + 1, 1],
    "masked": np.ma.array([3, 1, 2]),
    "zoned": pd.Series(DAYS),
    "naive": DAYS.tz_localize(None).array,
    "durations": DAYS - DAYS[0],
    "periods": pd.period_range("2020-01", periods=3, freq="M"),
    "intervals": pd.interval_range(0, 3),
    "bins": pd.cut(pd.Series([0.5, 2.5, 1.5]), [0, 1, 2, 3]),
    "categories": pd.Categorical(list("bac"), list("cbad"), ordered=True),
    "nullable": pd.Series([3, 1, 2], dtype="Int64"),
    "text": pd.Series(list("bac"), dtype="string"),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_of_labels_finds_the_same_levels(name, again):
    labels = COLUMNS[name]
    model = latent.Model(latent.Field(latent.IID(labels), labels), replicates=labels)
    loaded = again(model)
    found, given = (m.fields["field"] for m in (loaded, model))
    assert repr(found.at) == repr(given.at)
    assert found.operator.levels == given.operator.levels
    np.testing.assert_array_equal(
        found.operator._indicator(labels).columns, given.operator._indicator(labels).columns
    )


def test_tables_keep_their_types_and_gaps(again):
    frame = pd.DataFrame({k: v for k, v in COLUMNS.items() if k != "StringDType"})
    frame = frame.assign(objects=pd.Series(list("abc"), dtype=object), words=list("abc"))
    frame = frame.reindex([2, 0, 7]).set_axis(
        pd.MultiIndex.from_product([["a"], DAYS], names=["site", None])
    )
    masked = np.ma.array([1.0, 2.0], mask=[True, False])
    found = again(stored("many", names=(frame, masked))).names
    pd.testing.assert_frame_equal(found[0], frame, check_freq=False)
    assert found[1].tolist() == [None, 2.0]


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_keys(impl, again):
    key = jax.random.key(3, impl=impl)
    found = again(stored("stochastic", _key=key))._key
    assert (found.dtype, bool(found == key)) == (key.dtype, True)


class Tilted(laws.Normal):
    pass


class Doubled(laws.Normal):
    def __init__(self, scale):
        super().__init__(0.0, 2 * scale)


def test_priors(again):
    pair, half = np.array([0.2, 0.4]), laws.Categorical(np.array([0.3, 0.7]))
    shift = transforms.AffineTransform(0.1, 2.0)
    priors = [
        laws.TruncatedNormal(0.5, 0.2, low=0.1, high=0.9),
        laws.TruncatedCauchy(low=pair),
        laws.TruncatedDistribution(laws.StudentT(3.0), high=2.0),
        laws.TransformedDistribution(laws.Normal(), [shift, transforms.SigmoidTransform()]),
        laws.TransformedDistribution(laws.Gamma(2.0), transforms.ExpTransform().inv),
        laws.TransformedDistribution(laws.Normal(), laws.biject_to(constraints.interval(0, 3))),
        laws.FoldedDistribution(laws.StudentT(4.0)),
        laws.Normal(0.0, 3.0).expand([2]).to_event(1),
        laws.Normal().mask(False),
        laws.Uniform(0.0, 1 + pair),
        laws.InverseGamma(2.0, 3.0),
        laws.LogUniform(0.1, 3.0),
        laws.ImproperUniform(constraints.positive, (), ()),
        laws.MultivariateNormal(pair, np.array([[2.0, 0.5], [0.5, 1.0]])),
        laws.MixtureSameFamily(half, laws.Normal(pair, 1.0)),
        laws.MixtureGeneral(half, [laws.Normal(), laws.Cauchy()]),
        distributions.PenalisedSD(2.0, 0.05),
        distributions.InverseExponential(2.0, 0.1),
        distributions.NIG(0.0, 0.5, 1.0, 2.0),
        Tilted(1.0, 2.0),
    ]
    posterior = stored("posterior", priors=dict(enumerate(priors)))
    found = again(posterior, functions={"Tilted": Tilted}).priors.values()
    for loaded, prior in zip(found, priors, strict=True):
        assert (type(loaded), loaded.shape()) == (type(prior), prior.shape())
        for value in (-1.0, 0.05, 0.3, 0.95, 1.3, 5.0):
            at = np.full(prior.shape(), value)
            np.testing.assert_array_equal(loaded.support(at), prior.support(at))
        at = np.full(prior.shape(), 0.7)
        np.testing.assert_array_equal(loaded.log_prob(at), prior.log_prob(at))


def test_a_prior_that_cannot_be_rebuilt_does_not_cost_the_draws(again):
    posterior = stored("posterior", priors={"mean": Doubled(1.0), "hurst": Tilted()})
    with pytest.warns(UserWarning, match="Doubled is saved as text"):
        loaded = again(posterior)
    assert loaded.priors == {"mean": "Doubled on Real()", "hurst": "Tilted on Real()"}
    np.testing.assert_array_equal(loaded.samples["hurst"], posterior.samples["hurst"])


class Halved(kernels.Stationary):
    width: float = gj.parameter(constraints.positive)

    def __post_init__(self):
        super().__post_init__()
        self.width = self.width / 2

    def autocovariance(self, lag):
        return jax.numpy.exp(-lag / self.width)


def test_what_would_not_come_back_is_refused_before_writing(tmp_path):
    gp = gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(5))
    for result, message in [
        (stored("many", names=(enum.Enum("Site", "north").north,)), "A Site cannot be saved"),
        (stored("many", names=np.zeros(1, [("a", object)])), "dtype .* cannot be saved"),
        (gj.GaussianProcess(Halved(), gj.Grid(5)), "does not give it again"),
        (gp._with_values({"hurst": np.float64(2)}), "was not saved.* hurst must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            gj.save(result, tmp_path / "saved")
    assert not list(tmp_path.iterdir())


def test_functions_with_one_name_are_told_apart(again):
    parts = {name: lambda lag, k=k: jax.numpy.exp(-k * lag) for k, name in enumerate("abc", 1)}
    parts["a"].__name__ = "function3"
    kernel = kernels.Sum({name: kernels.Custom(part, {}) for name, part in parts.items()})
    functions = dict(zip(["function3", "function", "function4"], parts.values(), strict=True))
    loaded = again(gj.GaussianProcess(kernel, gj.Grid(3)), functions=functions)
    assert [part.function for part in loaded.kernel.parts] == list(parts.values())


def damaged(data, share):
    for k in np.random.default_rng(0).permutation(9 * len(data))[: int(9 * len(data) * share)]:
        at, bit = divmod(k, 9)
        yield data[:at] + (bytes([data[at] ^ 1 << bit]) + data[at + 1 :] if bit < 8 else b"")


@pytest.mark.parametrize("share", [0.02, pytest.param(1, marks=pytest.mark.study)])
@pytest.mark.parametrize("version", [1, 2])
def test_a_flipped_bit_or_a_cut_is_found_or_harmless(version, share, tmp_path):
    path, good = tmp_path / "scores.npz", stored("scores")
    gj.save(good, path)
    for data in damaged((STORED / path.name if version == 1 else path).read_bytes(), share):
        path.write_bytes(data)
        try:
            found = gj.load(path)
        except ValueError as error:
            assert path.name in str(error)
        else:
            np.testing.assert_equal(vars(found), vars(good))


def test_the_checksum_finds_what_the_archive_does_not(tmp_path):
    gj.save(stored("fit"), path := tmp_path / "fit.npz")
    good = dict(np.load(path))
    manifest = json.loads(bytes(good["manifest"]))
    assert manifest["version"] == 2
    older = np.frombuffer(json.dumps(manifest | {"version": 1}).encode(), np.uint8)
    for arrays in (
        good | {"array0": good["array0"] + 1},
        good | {"array0": good["array0"][None]},
        good | {"array0": good["array1"], "array1": good["array0"]},
        good | {"manifest": older},
        {name: array for name, array in good.items() if name != "checksum"},
    ):
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match="checksum"):
            gj.load(path)
    np.savez_compressed(path, **good)
    assert gj.load(path).estimates == stored("fit").estimates


@pytest.mark.parametrize("length", [10**14, 1])
def test_an_array_must_have_the_size_that_it_declares(length, tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (length,)}
    np.lib.format.write_array_header_1_0(head := io.BytesIO(), header)
    with zipfile.ZipFile(tmp_path / "bad.npz", "w") as archive:
        archive.writestr("manifest.npy", head.getvalue() + bytes(16))
    with pytest.raises(ValueError, match="has 16 bytes"):
        gj.load(tmp_path / "bad.npz")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_to_and_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    scores = stored("scores")
    with pytest.raises(ValueError, match="Nothing reads"):
        gj.save(scores, pipe)
    with pytest.raises(ValueError, match="regular file"):
        gj.load(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        gj.save(scores, pipe)
        (tmp_path / "copy").write_bytes(reader.read())
    assert stat.S_ISFIFO(pipe.stat().st_mode)
    assert gj.load(tmp_path / "copy").scores == scores.scores


def test_bad_arguments(tmp_path):
    for call, message in [
        (lambda: gj.save(stored("scores"), io.BytesIO()), "name of a file"),
        (lambda: gj.load(None), "name of a file"),
        (lambda: gj.load(tmp_path), "folder"),
        (lambda: gj.load(STORED / "fit.npz", functions=[len]), "dict from names"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("name", ["lag window", "network"])
def test_spectral_results_pickle(name):
    density = gj.load(STORED / f"{name.replace(' ', '_')}.npz")
    found = pickle.loads(pickle.dumps(density))
    np.testing.assert_array_equal(examples.answer(name, found), examples.answer(name, density))


def test_spectral_inputs_are_copied():
    fields, points = np.cos(np.arange(360.0) ** 2).reshape(30, 12), examples.POINTS.copy()
    density = spectral.lag_window(fields, points, q=4, mask=(mask := np.ones(12, bool)))
    components = density.components()
    before = [np.array(leaf) for leaf in jax.tree.leaves((density, components))]
    fields[:], points[:], mask[:] = 0, 0, False
    after = density, pickle.loads(pickle.dumps(components))
    np.testing.assert_equal(list(map(np.array, jax.tree.leaves(after))), before)


@pytest.mark.parametrize(("folder", "source"), [("", examples), ("named", named_examples)])
def test_version_2_files_predict_what_they_did(folder, source):
    folder = STORED.with_name("version_2") / folder
    for name, expected in np.load(folder / "answers.npz").items():
        result = gj.load(folder / f"{name.replace(' ', '_')}.npz", formula=source.FORMULA)
        assert_close(source.answer(name, result), expected, 1e-9)

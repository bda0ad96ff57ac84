"""The commands from flags to output. They share one length, since each other one compiles."""

import csv
import json
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import gaussjax as gj
from gaussjax import kernels
from gaussjax.cli import main
from gaussjax.cli._files import save_csv
from gaussjax.cli._models import KERNELS
from tests.support import ROOT, fgn_acf, real_data

N = 60


def covariance(hurst, sigma):
    return sigma**2 * fgn_acf(N, hurst)[np.abs(np.subtract.outer(range(N), range(N)))]


def log_density(residual, matrix):
    quadratic = residual @ np.linalg.solve(matrix, residual)
    return -0.5 * (quadratic + np.linalg.slogdet(2 * np.pi * matrix)[1])


Y = 10 + np.linalg.cholesky(covariance(0.75, 2)) @ np.random.default_rng(0).normal(size=N)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"{1900 + k},{value}\n" for k, value in enumerate(Y))
    Path("data.csv").write_text("year,level\n" + rows)

    def run(line, status=0):
        found = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert found == status, err
        if status:
            assert out == ""
            assert err.count("\n") == 1
            return err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in line else out

    return run


def test_fit_forecast_and_files(run):
    line = "fit data.csv --model fgn --time YEAR --forecast 2"
    result = run(f"{line} --json --save fit.npz --output fit.csv")
    fit = gj.fit(gj.GaussianProcess(kernels.FGN(), gj.Grid(N)), Y)
    assert result["converged"] is True
    assert result["estimates"] == pytest.approx(fit.estimates)
    assert result["stderr"] == pytest.approx(fit.stderr)
    hurst, sigma, mean = (result["estimates"][name] for name in ("hurst", "sigma", "mean"))
    assert result["log_likelihood"] == pytest.approx(
        log_density(Y - mean, covariance(hurst, sigma))
    )
    assert result["forecast"]["time"] == [1960, 1961]
    assert result["forecast"]["mean"] == pytest.approx(np.asarray(fit.forecast(2).mean))
    assert gj.load("fit.npz").estimates == result["estimates"]
    (row,) = csv.DictReader(Path("fit.csv").read_text().splitlines())
    assert float(row["hurst"]) == hurst
    assert len(list(Path().iterdir())) == 3
    text = run(line)
    assert f"{hurst:.5f}" in text
    assert text.splitlines()[-1].startswith("1961")


def test_a_missing_standard_error_is_null(run):
    Path("zigzag.csv").write_text("1\n-1\n" * (N // 2))
    result = run("fit zigzag.csv --model fgn --json")
    assert result["stderr"]["hurst"] is None
    assert result["warnings"]


@pytest.mark.sole_check
@pytest.mark.study
def test_compare_puts_a_path_and_a_stationary_model_on_the_same_increments(run):
    result = run("compare data.csv --model fbm fgn --json")
    assert (result["best"], result["likelihood_of"]) == ("fgn", "increments")
    difference = np.diff(np.eye(N), axis=0)
    for row in result["models"]:
        matrix = covariance(**row["estimates"])
        matrix = difference @ matrix @ difference.T if row["model"] == "fgn" else matrix[1:, 1:]
        assert row["aic"] == pytest.approx(4 - 2 * log_density(np.diff(Y), matrix))
        assert row["num_observations"] == N - 1
    np.savetxt("scaled.txt", 1000 * Y - 7)
    scaled = run("compare scaled.txt --models fbm,fgn --json")
    assert scaled["models"][1]["delta_aic"] == pytest.approx(result["models"][1]["delta_aic"])
    assert "59 increments" in run("compare data.csv --model fbm --model fgn")


def test_simulate_writes_the_draws_of_its_seed(run):
    line = f"simulate --model fgn --set hurst=0.7 --set mean=5 -n {N} --step 0.1 --count 2 --seed 3"
    assert run(f"{line} --output draws.csv") == ""
    assert Path("draws.csv").read_text() == run(line)
    series, time, value = np.loadtxt("draws.csv", delimiter=",", skiprows=1).T
    gp = gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(N, 0.1), mean=5.0)
    np.testing.assert_array_equal(value, gp.sample(jax.random.key(3), (2,)).ravel())
    assert (series[N], time[N + 3]) == (2, 0.3)


@pytest.mark.sole_check
@pytest.mark.study
def test_by_fits_each_series_and_survives_a_bad_one(run):
    groups = {"=1+1": Y, "flat": [1.0] * 5, "Zürich\x1b": 3 * Y}
    rows = "".join(f"{label},{value}\n" for label, y in groups.items() for value in y)
    Path("many.csv").write_text("site,level\n" + rows, "utf-8")
    line = "fit many.csv --model fgn --by site"
    result = run(f"{line} --json --forecast 2 --output out.csv --save many.npz --plot many.svg")
    one = run("fit data.csv --model fgn --json")["estimates"]["sigma"]
    assert result["series"] == list(groups)
    assert result["estimates"]["sigma"][::2] == pytest.approx([one, 3 * one], rel=1e-4)
    assert result["estimates"]["sigma"][1] is None
    assert result["converged"] == [True, False, True]
    assert result["forecast"][1] is None
    assert len(gj.load("many.npz")) == 3
    table = csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines())
    assert [row["site"] for row in table] == ["'=1+1", "flat", "Zürich\x1b"]
    text = run(line)
    assert "flat: The series is constant" in text
    assert "\x1b" not in text


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required"),
        ("fit data.csv --model gauss", 2, "fgn, fbm"),
        ("fit data.csv --model fgn --forecast 0", 2, "whole number"),
        ("fit data.csv --model fgn --fix hurst", 2, "NAME=VALUE"),
        ("fit data.csv --model fgn --fix hurst=2", 1, "hurst"),
        ("fit data.csv --model fbm --fix mean=0", 1, "hurst, sigma"),
        ("fit data.csv --model fgn --encoding morse", 1, "unknown"),
        ("fit absent.csv --model fgn", 1, "absent.csv"),
        ("fit . --model fgn", 1, "directory"),
        ("fit bad.csv --model fgn --json", 1, "Row 3"),
        ("fit flat.csv --model fgn", 1, "constant"),
        ("fit data.csv --model fgn --save ./data.csv", 1, "overwrite the input"),
        ("fit data.csv --model fgn --output link.csv", 1, "overwrite the input"),
        ("fit data.csv --model fgn --save a --output a", 1, "overwrite the file of --save"),
        ("fit data.csv --model fgn --save nowhere/fit.npz", 1, "does not exist"),
        ("fit data.csv --model fgn --save .", 1, "not a regular file"),
        ("fit data.csv --model fgn --plot fit.doc", 1, ".png"),
        ("compare data.csv --model fgn fgn", 1, "two or more"),
        ("compare data.csv --fix mean=0", 1, "no mean"),
        ("compare flat.csv", 1, "constant"),
        ("simulate --model fgn --set d=0.2", 1, "not a parameter"),
        ("simulate --model fgn --count 1000000", 1, "at most"),
    ],
)
def test_errors_are_one_line(run, line, status, message):
    Path("bad.csv").write_text("level\n1\nabc\n3\n")
    Path("flat.csv").write_text("1\n" * N)
    Path("link.csv").symlink_to("data.csv")
    before = Path("data.csv").read_bytes()
    assert message in run(line, status)
    assert Path("data.csv").read_bytes() == before


@pytest.mark.sole_check
@pytest.mark.study
@pytest.mark.parametrize("flags", ["", "--time year --forecast 2"])
def test_plot(run, flags):
    run(f"fit data.csv --model fgn --plot fit.PNG {flags}")
    assert Path("fit.PNG").read_bytes().startswith(b"\x89PNG")


def test_plot_names_its_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install" in run("fit data.csv --model fgn --plot fit.png", 1)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(ValueError, match="shorter"):
        save_csv(str(path), {"a": [1, 2], "b": [1]})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.sole_check
@pytest.mark.study
@pytest.mark.parametrize("model", KERNELS)
def test_every_model_fits_its_own_simulation(run, model):
    run(f"simulate --model {model} --set noise.sigma=0.1 --step 0.3 -n {N} --output draws.csv")
    result = run(f"fit draws.csv --model {model} --time time --fix noise.sigma=0.1 --json")
    assert result["fixed"]["noise.sigma"] == 0.1
    assert result["converged"]


@pytest.mark.sole_check
@pytest.mark.study
def test_a_new_process_reads_the_nile_from_a_pipe_in_float64():
    text = real_data("nile_minima.csv").to_csv(index=False)
    command = [sys.executable, "-m", "gaussjax.cli", "fit", "-", "--model", "fgn", "--json"]
    done = subprocess.run(command, input=text, capture_output=True, text=True, cwd=ROOT, check=True)
    result = json.loads(done.stdout)
    assert result["estimates"]["hurst"] == pytest.approx(0.83147, abs=1e-5)
    assert result["log_likelihood"] + 663 * np.log(100) == pytest.approx(-704.23473, abs=1e-5)


@pytest.mark.slow
def test_orders_reach_fits_comparisons_and_simulations(run):
    gp = gj.GaussianProcess(kernels.ARMA([0, 0], [0]), gj.Grid(N))
    found = run("fit data.csv --model arma --order 2,1 --json --output out.csv")
    assert found["log_likelihood"] == pytest.approx(gj.fit(gp, Y).log_likelihood)
    (row,) = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert float(row["phi[1]"]) == found["estimates"]["phi"][1]
    ranked = run("compare data.csv --model arma --order 2,1 --order 0,0 --json")["models"]
    assert {row["model"]: row["num_parameters"] for row in ranked} == {
        "arma(2,1)": 5,
        "arma(0,0)": 2,
    }
    assert "phi[1]" in run("compare data.csv --model arma --order 2,1 --order 0,0")
    drawn = run("simulate --model arfima --set d=0.2 --set phi=0.5,0.2 -n 60").split()[1:]
    gp = gj.GaussianProcess(kernels.ARFIMA(0.2, phi=[0.5, 0.2]), gj.Grid(N))
    expected = gp.sample(jax.random.key(0), (1,))[0]
    np.testing.assert_allclose([float(row.split(",")[1]) for row in drawn], expected)
    assert "--order is for" in run("fit data.csv --model fgn --order 1,1", 1)
    assert "P,Q" in run("fit data.csv --model arma --order 1", 2)
    assert "2 value(s)" in run("fit data.csv --model arma --order 2,0 --fix phi=0.5", 1)


@pytest.mark.slow
def test_several_columns_share_a_model(run):
    rows = [f"{k},{t},{Y[t] + k},{Y[-t] - 5}" for t in range(N) for k in (1, 2)]
    Path("tracks.csv").write_text("\n".join(["particle,frame,x,y", *rows[::-1]]))
    flags = "--model fgn --by particle --time frame --forecast 2 --json"
    for start in (
        "tracks.csv --column x,y",
        "--column x y tracks.csv",
        "--column x --column y tracks.csv",
    ):
        found = run(f"fit {start} {flags}")
        hurst, sigma, mean = (found["estimates"][name][1] for name in ("hurst", "sigma", "mean"))
        columns = Y + 1 - mean[0], Y[-np.arange(N)] - 5 - mean[1]
        expected = sum(log_density(own, covariance(hurst, sigma)) for own in columns)
        assert found["log_likelihood"][1] == pytest.approx(expected)
        assert (found["column"], np.shape(found["forecast"][0]["mean"])) == (["x", "y"], (2, 2))
    text = run(f"fit tracks.csv --column x y {flags[:-7]} --plot both.png --output out.csv")
    assert "Forecast of y for 2" in text
    assert "mean[1]" in text
    assert "'z'" in run("fit tracks.csv --model fgn --column x,z", 1)
    assert "FILE" in run("fit --model fgn --column x", 2)

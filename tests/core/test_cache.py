"""The persistent cache, in processes of its own."""

import json
import os
import subprocess
import sys

import pytest

import gaussjax as gj
from gaussjax._core import cache
from tests.support import ROOT

SCRIPT = """
import json, sys, jax, numpy as np, gaussjax as gj
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("_hits")))
folder = gj.enable_cache(*sys.argv[1:])
value = float(jax.jit(lambda x: x @ x)(np.arange(4.0)))
print(json.dumps([value, sum(hits), folder and str(folder)]))
"""
HASH = "0" * 63


def run(home, *arguments, **variables):
    kept = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    places = dict.fromkeys(("XDG_CACHE_HOME", "LOCALAPPDATA", "HOME"), str(home))
    command = [sys.executable, "-W", "error::UserWarning", *map(str, arguments)]
    done = subprocess.run(command, env=kept | places | variables, capture_output=True, cwd=ROOT)
    assert not done.returncode and not done.stderr, done.stderr.decode()
    return done.stdout


@pytest.mark.slow
def test_a_cache_is_read_and_mended(tmp_path):
    def value_and_hits():
        return json.loads(run(tmp_path, "-c", SCRIPT))[:2]

    assert value_and_hits() == [14, 0]
    (entry,) = tmp_path.rglob("gaussjax/*-cache")
    entry.write_bytes(entry.read_bytes()[:-9] + b"123456789")
    assert value_and_hits() == [14, 0]
    assert value_and_hits() == [14, 1]


@pytest.mark.study
@pytest.mark.sole_check
def test_a_cache_that_cannot_be_read_or_written_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    assert json.loads(run(tmp_path, "-c", SCRIPT, tmp_path / "file" / "below")) == [14, 0, None]
    run(tmp_path, "-c", SCRIPT, folder := tmp_path / "cache")
    # Folders in place of the files defeat even a user whom permissions do not stop.
    for path in list(folder.iterdir()):
        path.unlink()
        path.mkdir()
    assert json.loads(run(tmp_path, "-c", SCRIPT, folder)) == [14, 0, str(folder)]


@pytest.mark.study
@pytest.mark.sole_check
def test_the_command_line_caches_unless_it_is_told_not_to(tmp_path):
    command = "-m", "gaussjax.cli", "simulate", "--model", "fgn", "-n", 20
    plain = run(tmp_path, *command, "--no-cache")
    assert run(tmp_path, *command, JAX_ENABLE_COMPILATION_CACHE="false") == plain
    assert not list(tmp_path.iterdir())
    assert run(tmp_path, *command) == plain == run(tmp_path, *command)
    assert list(tmp_path.rglob("gaussjax/*-cache"))


def test_the_oldest_entries_go_first_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    names = [f"jit_f-{HASH}{k}-cache" for k in range(4)]
    for age, name in enumerate([*names, "my-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    (tmp_path / cache._LEDGER).write_text("[1, 2")
    cache._tidy(tmp_path)
    left = {path.name for path in tmp_path.iterdir()}
    assert left == {*names[:2], "my-cache", "notes.txt", cache._LEDGER}


def test_a_folder_must_be_a_path():
    with pytest.raises(ValueError, match="directory must be a path"):
        gj.enable_cache(True)

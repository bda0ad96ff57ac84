"""The time to a first result in a new process, beside the first release and the peers."""

import compileall
import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks import first_jobs
from benchmarks.series import SuperGauss
from benchmarks.timing import at_least, at_most, duration, header, optional, seconds_of, wanted

ROOT = Path(__file__).parents[1]
RELEASE = "7d62c7a"
ROUNDS = 3
DEPENDENCIES = "jax, equinox, optax, numpyro, jaxtyping, numpy, scipy, tqdm"
# How many times sooner than the release a job's first step should end, by a part of its name.
RATIOS = {
    "fGn fit and": 5,
    "40 fGn": 12,
    "3/2": 3,
    "nu and noise": 6,
    "hmc": 3,
    "three": 4,
    "fit of fOU2": 2,
    "latent": 2,
}
# H by `optimize`, with the mean and the scale set aside, and its error by a second derivative.
R_FIT = """{
    normal <- NormalToeplitz$new(N = length(z))
    standard <- (z - mean(z)) / sd(z)
    profile <- function(H) normal$logdens(z = standard, acf = msd2acf(fbm_msd(seq_along(z), H)))
    best <- optimize(profile, c(0.01, 0.99), maximum = TRUE)$maximum
    numDeriv::hessian(profile, best)
}"""


@contextlib.contextmanager
def released() -> Iterator[Path | None]:
    """A folder with the release's package, if this is a clone that has its commit."""
    archive = subprocess.run(["git", "archive", RELEASE, "gaussjax"], cwd=ROOT, capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        if not archive.returncode:
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
        yield None if archive.returncode else Path(folder)


def python(source: Path, *arguments: object, **variables: str) -> str:
    """With gaussjax from this folder, and none of the caller's settings for a cache."""
    kept = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    command = [sys.executable, "-P", "-W", "ignore", *map(str, arguments)]
    environment = kept | variables | {"PYTHONPATH": str(source)}
    return subprocess.run(command, env=environment, capture_output=True, check=True).stdout.decode()


def steps_of(job: str, source: Path) -> list[dict]:
    return json.loads(python(source, first_jobs.__file__, job))


def super_gauss(peer: SuperGauss | None, lengths: list[int]) -> str:
    if peer is None:
        return ""
    total = 0.0
    for n in lengths:
        peer.load(z=first_jobs.long_memory(n))
        total += peer.timer(R_FIT)(1)
    return f"SuperGauss {duration(total)}"


def gpboost(**options: object) -> str:
    if (module := optional("gpboost")) is None:
        return ""
    sites, y = first_jobs.scattered(500)
    model = module.GPModel(gp_coords=sites, **options)
    return f"GPBoost {duration(seconds_of(lambda: model.fit(y, np.ones((500, 1)))))}"


def peers() -> dict[str, Callable[[], str]]:
    in_r = SuperGauss.find()
    return {
        "fGn fit and": lambda: super_gauss(in_r, [663]),
        "40 fGn": lambda: super_gauss(in_r, first_jobs.LENGTHS),
        "3/2": lambda: gpboost(cov_function="matern", cov_fct_shape=1.5),
        "nu and noise": lambda: gpboost(cov_function="matern_estimate_shape"),
    }


def rows_of(job: str, release: Path | None, peer: str) -> Iterator[list[str]]:
    """The release runs between our rounds, so that a busy spell slows both alike."""
    rounds = [steps_of(job, ROOT)]
    before = release and steps_of(job, release)
    rounds += [steps_of(job, ROOT) for _ in range(ROUNDS - 1)]
    clock = "cpu" if "three" in job else "seconds"
    target = next((ratio for part, ratio in RATIOS.items() if part in job), None)
    for k, step in enumerate(rounds[0]):
        seconds = statistics.median(steps[k][clock] for steps in rounds)
        label = ", ".join(filter(None, [job, step["step"], "CPU time" * (clock == "cpu")]))
        limit = (0.2 if target else None) if k else (None if target else 3)
        own = at_most(seconds, limit, "s") if limit and "forecast" in job else duration(seconds)
        cells = [label, own, str(step["programs"]), "", "", "" if k else peer]
        if before:
            ratio = before[k][clock] / seconds
            verdict = at_least(ratio, target) if target and not k else f"{ratio:.1f}x"
            cells[3:5] = duration(before[k][clock]), verdict
            if size := step.get("effective sample"):
                cells[5] = f"effective sample {size:.0f}, was {before[k]['effective sample']:.0f}"
        yield cells


def command_line(release: Path | None) -> Iterator[list[str]]:
    """The whole process: with an empty cache, and then with the one that this leaves."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(table := Path(folder) / "series.csv", first_jobs.long_memory(663))
        command = "-m", "gaussjax.cli", "fit", table, "--model", "fgn", "--forecast", 5

        def run(source: Path, turn: int) -> float:
            home = str(Path(folder) / str(turn))
            places = dict.fromkeys(("XDG_CACHE_HOME", "LOCALAPPDATA", "HOME"), home)
            return seconds_of(lambda: python(source, *command, **places))

        before = release and statistics.median(run(release, -1) for _ in range(ROUNDS))
        times = np.median([[run(ROOT, turn), run(ROOT, turn)] for turn in range(ROUNDS)], axis=0)
    for name, seconds, target in zip(("first", "second"), times, (2.5, 4), strict=True):
        compared = [duration(before), at_least(before / seconds, target)] if before else ["", ""]
        yield [f"`gaussjax fit` with a forecast, {name} run", duration(seconds), "", *compared, ""]


def import_time(statement: str) -> float:
    """Beyond that of the dependencies, which the same process has just imported."""
    timed = f"start = time.perf_counter(); {statement}; print(time.perf_counter() - start)"
    code = f"import time, {DEPENDENCIES}; {timed}"
    return statistics.median(float(python(ROOT, "-c", code)) for _ in range(5))


def main() -> None:
    header("Work", "Time", "Programs", "First release", "Ratio", "Notes")

    def show(rows: Iterator[list[str]]) -> None:
        for cells in rows:
            print(f"| {' | '.join(cells)} |", flush=True)

    for statement, target in (("import gaussjax", 0.3), ("from gaussjax import *", None)):
        if wanted(label := f"`{statement}`, beyond the dependencies"):
            print(f"| {label} | {at_most(import_time(statement), target, 's')} | | | | |")
    timers = peers()
    with released() as release:
        for source in filter(None, (ROOT, release)):  # As an installer does.
            compileall.compile_dir(source / "gaussjax", quiet=2)
        for job in filter(wanted, first_jobs.JOBS):
            peer = next((timer() for part, timer in timers.items() if part in job), "")
            show(rows_of(job, release, peer))
        if wanted("gaussjax fit"):
            show(command_line(release))


if __name__ == "__main__":
    main()

"""Peak memory and first-call time of large jobs. Each runs in a new process."""

import runpy
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import jax
import numpy as np

import gaussjax as gj
from benchmarks.timing import at_most, header, in_new_process, wanted
from gaussjax import kernels

Job = Callable[[], str]


def _fit(kernel: kernels.Kernel, x: object, missing: float = 0.0, **options: object) -> str:
    gp = gj.GaussianProcess(kernel, x, **options)
    y = np.array(gp.sample(jax.random.key(0)))
    y[np.random.default_rng(0).uniform(size=y.shape) < missing] = np.nan
    fit = gj.fit(gp, y, progress=False)
    assert fit.converged
    errors = [
        np.abs(v - gp.parameters[k]) / (fit.stderr[k] + 1e-12) for k, v in fit.estimates.items()
    ]
    return f"within {max(map(np.max, errors)):.1f} standard errors of the truth"


def demo() -> str:
    with redirect_stdout(StringIO()):
        runpy.run_path(str(Path(__file__).parents[1] / "examples" / "fit_fbm.py"))
    return ""


def long_series() -> str:
    return _fit(kernels.FGN(0.8), gj.Grid(1_000_000))


def long_noisy_path() -> str:
    return _fit(kernels.FBM(0.7), gj.Grid(1_000_000), noise=0.5)


def gaps() -> str:
    return _fit(kernels.FBM(0.7), gj.Grid(100_000), missing=0.01, noise=0.5)


def bivariate() -> str:
    return _fit(kernels.MultivariateFBM([0.3, 0.7], rho=0.4, eta=0.1), gj.Grid(10_000))


def fou2() -> str:
    return _fit(kernels.FOU2(0.8, 3.0), gj.Grid(5000, 0.05))


def stations() -> str:
    sites = np.random.default_rng(1).uniform(0, 10, (30, 2))
    x = np.column_stack([np.tile(sites, (3650, 1)), np.repeat(np.arange(3650), 30)])
    return _fit(kernels.SpaceTime(kernels.Exponential(4.0), kernels.FGN(0.8)), x, noise=0.3)


def conditional_field() -> str:
    gp = gj.GaussianProcess(kernels.Matern(gj.fixed(1.5), 10.0), gj.Grid((1000, 1000)), noise=0.1)
    truth = np.asarray(gp.sample(jax.random.key(0)))
    hidden = np.random.default_rng(0).uniform(size=truth.shape) < 0.3
    hidden[400:500, 300:600] = True
    prediction = gp.predict(np.where(hidden, np.nan, truth), include_noise=True)
    draw = prediction.sample(jax.random.key(1))
    ratio = np.std((draw - prediction.mean)[hidden]) / np.std((truth - prediction.mean)[hidden])
    return f"the draw's spread is {ratio:.2f} of the true error's"


# The label, the job, and its targets in seconds and in GB.
JOBS: list[tuple[str, Job, float | None, float | None]] = [
    ("the demo", demo, 20, None),
    ("fit of fGn, N = 1,000,000", long_series, None, 2),
    ("fit of noisy fBM, N = 1,000,000", long_noisy_path, None, 2),
    ("fit of noisy fBM, N = 100,000, 1% missing", gaps, None, 4),
    ("fit of bivariate fBM, N = 10,000", bivariate, None, 4),
    ("fit of fOU2, N = 5,000", fou2, 45, None),
    ("separable fit, 30 sites x 3,650 times", stations, None, None),
    ("conditional simulation, 1,000 x 1,000, 32% missing", conditional_field, None, 4),
]


def main() -> None:
    header("Job", "Time", "Peak memory", "Check")
    for label, job, seconds, gigabytes in JOBS:
        if not wanted(label):
            continue
        start = time.perf_counter()
        outcome, peak = in_new_process(job)
        elapsed = at_most(time.perf_counter() - start, seconds, "s")
        print(f"| {label} | {elapsed} | {at_most(peak, gigabytes, 'GB')} | {outcome} |", flush=True)


if __name__ == "__main__":
    main()

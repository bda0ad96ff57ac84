"""Time and memory of the spectral estimators. Each job runs in a new process, on one core."""

import functools
import os
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from benchmarks.spectral_accuracy import GAMMA, TIMES, grid
from benchmarks.timing import duration, header, in_new_process, wanted
from gaussjax import kernels, spectral
from gaussjax._core.optimiser import Optimiser
from gaussjax.spectral._fields import read_fields
from gaussjax.spectral._loss import make_batch
from gaussjax.spectral._networks import initial_network
from gaussjax.spectral._training import initial_state, train_step
from gaussjax.spectral._windows import Window

# A step of the authors' PyTorch code at 50 x 50, in float32 on one thread of an AMD EPYC. It is a
# stated figure, which this script does not measure.
AUTHORS_STEP = 1.014
GIGABYTES = 2
THETA = np.linspace(0, np.pi, 101)


def _seconds(function: Callable[[], Any]) -> float:
    start = time.process_time()
    jax.block_until_ready(function())
    return time.process_time() - start


def _against(seconds: float, baseline: float, target: int) -> str:
    missed = "" if baseline / seconds >= target else ", missed"
    return f"{baseline / seconds:.1f}x the authors' speed (target {target}x{missed})"


def _sheet(dtype: type) -> tuple[np.ndarray, np.ndarray]:
    process, points = spectral.FunctionalAR1(kernels.BrownianSheet(), GAMMA), grid(50, 2)
    return np.asarray(process.sample(jax.random.key(0), points, TIMES), dtype), points


def deep_step() -> tuple[float, str]:
    series, _, _, domain = read_fields(*_sheet(np.float32), None)
    window, optimizer = Window("parzen", 20, TIMES), optax.adam(0.01)
    batch = make_batch(domain.to_unit(domain.points), series, np.arange(2500), window, 4096)
    sizes = {"depth": 4, "width": 20, "factors": 10, "lags": 10, "dtype": series.dtype}
    network = initial_network(jax.random.key(0), "deep", "sigmoid", 2, TIMES, **sizes)
    state = initial_state(network, Optimiser.of(optimizer))

    def step() -> Any:
        nonlocal state
        state, losses = train_step(state, batch, None, window, Optimiser.of(optimizer))
        return state, losses

    first, seconds = _seconds(step), statistics.median(_seconds(step) for _ in range(30))
    return seconds, f"{_against(seconds, AUTHORS_STEP, 6)}; first step {first:.1f} s"


def default_fit(dtype: type) -> tuple[float, str]:
    X, points = _sheet(dtype)
    start = time.process_time()
    f = jax.block_until_ready(
        spectral.fit_network(X, points, key=jax.random.key(0), progress=False)
    )
    seconds = time.process_time() - start
    return seconds, f"{_against(seconds, 1000 * AUTHORS_STEP, 30)}; {len(f.losses)} steps"


def _scans(slices: int, dtype: type) -> np.ndarray:
    """220 noisy scans of 50 x 50 x `slices` voxels, which share a smooth signal."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((220, 50, 50, slices), dtype)
    waves = np.sin(np.outer(np.arange(1, 5), np.linspace(0, 3, 50)))
    X += (rng.standard_normal((220, 4)) @ waves).astype(dtype)[:, :, None, None]
    return X


def large(dtype: type, steps: int | None = None, **options: Any) -> tuple[float, str]:
    """From raw scans to the norm curve and three components, and how the estimate's time grows."""

    def estimate(X: np.ndarray) -> spectral.SpectralDensity:
        if steps is None:
            return spectral.lag_window(X)
        key = jax.random.key(0)
        return spectral.fit_network(X, key=key, steps=steps, progress=False, **options)

    def everything() -> Any:
        f = estimate(X := spectral.preprocess(raw, detrend=2, scale=True))
        return f.norm(THETA), f.components(3).scores(X)

    raw = _scans(40, dtype)
    seconds = _seconds(everything)
    if options:
        return seconds, ""
    warm = []
    for slices in (10, 20, 40):
        run = functools.partial(estimate, np.ascontiguousarray(raw[..., :slices]))
        warm.append(min(_seconds(run) for _ in range(2)))
    return seconds, f"the estimate alone, at 1/4, 1/2 and all: {', '.join(map(duration, warm))}"


LARGE = "220 x 100,000"
JOBS = {
    "step of the deep network, 50 x 50, float32": deep_step,
    "default fit with compilation, 50 x 50, float32": functools.partial(default_fit, np.float32),
    "default fit with compilation, 50 x 50, float64": functools.partial(default_fit, np.float64),
    f"lag window, {LARGE}, float64": functools.partial(large, np.float64),
    f"default network, 10 steps, {LARGE}, float64": functools.partial(large, np.float64, 10),
    f"deep network, 1 step, {LARGE}, float64": functools.partial(
        large, np.float64, 1, architecture="deep"
    ),
}


def _run(label: str) -> tuple[float, str]:
    return JOBS[label]()


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    header("Job", "CPU time", "Peak memory", "Notes")
    for label in filter(wanted, JOBS):
        (seconds, note), peak = in_new_process(_run, label)
        memory = f"{peak:.2f} GB"
        if LARGE in label:
            memory += f" (target {GIGABYTES} GB{'' if peak < GIGABYTES else ', missed'})"
        print(f"| {label} | {duration(seconds)} | {memory} | {note} |", flush=True)


if __name__ == "__main__":
    main()

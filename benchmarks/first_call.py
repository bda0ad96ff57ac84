"""The time to import gaussjax, and to a first and a second result of each family."""

import subprocess
import sys

import jax
import numpy as np

import gaussjax as gj
from benchmarks.timing import at_most, duration, header, in_new_process, seconds_of, wanted
from gaussjax import kernels, latent, spectral

DEPENDENCIES = "jax, equinox, optax, numpyro, jaxtyping, numpy, scipy, tqdm"
RANDOM = np.random.default_rng(0)
SITES = RANDOM.random((300, 2))
NOISE = np.convolve(RANDOM.normal(size=1019), 0.7 ** np.arange(20), "valid") + RANDOM.normal(
    size=1000
)
FIELD = np.sin(6 * SITES).sum(axis=1) + 0.2 * RANDOM.normal(size=300)


def _process(kernel: kernels.Kernel, x: object, y: np.ndarray, **options: object) -> gj.Fit:
    return gj.fit(gj.GaussianProcess(kernel, x, **options), y, progress=False)


def _latent(
    operator: latent.Operator, at: np.ndarray, y: np.ndarray, noise: latent.Noise
) -> gj.Fit:
    return gj.fit(latent.Model(latent.Field(operator, at, noise)), y, progress=False)


def _mesh() -> latent.Mesh:
    return latent.Mesh.lattice(*[np.linspace(-0.2, 1.2, 30)] * 2)


JOBS = {
    "fit of fGn, N = 1,000": lambda: _process(kernels.FGN(), gj.Grid(1000), NOISE),
    "fit of noisy fBM, N = 1,000": lambda: _process(
        kernels.FBM(), gj.Grid(1000), NOISE.cumsum() + 3 * NOISE[::-1], noise=1.0
    ),
    "fit of fOU2, N = 1,000": lambda: _process(kernels.FOU2(), gj.Grid(1000, 0.1), NOISE),
    "fit of Matérn with nu, 300 points": lambda: _process(
        kernels.Matern(), SITES, FIELD + 0.3 * np.sin(25 * SITES[:, 0]), noise=1.0
    ),
    "fit of a latent AR(1), n = 1,000": lambda: _latent(
        latent.AR1(1000), np.arange(1000), NOISE, latent.Normal()
    ),
    "fit of a latent Matérn, 900 nodes": lambda: _latent(
        latent.Matern(_mesh()), SITES, FIELD, latent.Normal()
    ),
    "fit of a latent NIG AR(1), n = 1,000": lambda: _latent(
        latent.AR1(1000),
        np.arange(1000),
        NOISE + np.convolve(np.exp(NOISE[::-1] / 1.5), 0.7 ** np.arange(20))[:1000],
        latent.NIG(),
    ),
    "fit_network, 100 fields of 300 points": lambda: spectral.fit_network(
        np.outer(NOISE[:100], FIELD) + np.resize(NOISE, (100, 300)),
        SITES,
        key=jax.random.key(0),
        progress=False,
    ),
}


def import_time(statement: str) -> float:
    """Beyond that of the dependencies, which the same process has just imported."""
    timed = f"start = time.perf_counter(); {statement}; print(time.perf_counter() - start)"
    code = f"import time, {DEPENDENCIES}; {timed}"
    return float(
        np.median([float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)])
    )


def times(label: str) -> tuple[float, float, float]:
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(
            seconds * event.endswith("backend_compile_duration")
        )
    )
    return seconds_of(JOBS[label]), sum(compiling), seconds_of(JOBS[label])


def main() -> None:
    header("Work", "First", "Of which XLA", "Second")
    for statement, target in (("import gaussjax", 0.3), ("from gaussjax import *", None)):
        if wanted(label := f"`{statement}`, beyond the dependencies"):
            print(f"| {label} | {at_most(import_time(statement), target, 's')} | | |")
    for label in filter(wanted, JOBS):
        first, compiling, second = in_new_process(times, label)[0]
        first = at_most(first, 8 if "fGn" in label else None, "s")
        print(f"| {label} | {first} | {duration(compiling)} | {duration(second)} |", flush=True)


if __name__ == "__main__":
    main()

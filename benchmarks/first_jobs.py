"""What a user does first. `python first_jobs.py JOB` runs one job, and prints its times as JSON.

It uses the released interface alone, so that any release can run it. Data come from NumPy, which
leaves nothing compiled before the clock starts.
"""

import functools
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy.linalg import cholesky, matmul_toeplitz

import gaussjax as gj
from gaussjax import kernels, latent, spectral

jax.config.update("jax_enable_x64", True)

# A job yields its steps, each with a label. What lies between the steps is not timed.
Job = Iterator[tuple[str, Callable[[], Any]]]

RANDOM = np.random.default_rng(0)
SITES = RANDOM.random((300, 2))
NOISE = np.convolve(RANDOM.normal(size=1019), 0.7 ** np.arange(20), "valid") + RANDOM.normal(
    size=1000
)
FIELD = np.sin(6 * SITES).sum(axis=1) + 0.2 * RANDOM.normal(size=300)
LENGTHS = np.linspace(100, 5000, 40).astype(int).tolist()
SERIES_KERNELS = (
    *("ARFIMA", "FBM", "OU", "FOU1", "FOU2", "Matern", "Exponential", "PowerExponential"),
    *("SquaredExponential", "Spherical", "Cosine", "WhiteNoise"),
)


def long_memory(n: int) -> np.ndarray:
    """Fractionally integrated noise, about as persistent as the minima of the Nile."""
    weights = np.cumprod(np.r_[1, (np.arange(2 * n - 1) + 0.35) / np.arange(1, 2 * n)])
    shocks = np.random.default_rng(n).normal(size=2 * n)
    return 11.5 + 0.7 * matmul_toeplitz((weights, np.zeros(2 * n)), shocks)[n:]


def scattered(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A Matérn 3/2 field with noise."""
    random = np.random.default_rng(n)
    sites = random.random((n, 2))
    z = np.sqrt(3) * np.linalg.norm(sites[:, None] - sites, axis=-1) / 0.15
    root = cholesky((1 + z) * np.exp(-z) + 0.3**2 * np.eye(n), lower=True)
    return sites, 2 + root @ random.normal(size=n)


def fit_process(kernel: kernels.Kernel, x: Any, y: np.ndarray, **options: Any) -> gj.Fit:
    return gj.fit(gj.GaussianProcess(kernel, x, **options), y, progress=False)


def fit_latent(operator: latent.Operator, at: Any, y: np.ndarray, noise: latent.Noise) -> gj.Fit:
    return gj.fit(latent.Model(latent.Field(operator, at, noise)), y, progress=False)


def fit_and_forecast(kernel: str, y: np.ndarray) -> Any:
    noise = 1.0 if kernel == "Cosine" else None
    fit = fit_process(getattr(kernels, kernel)(), gj.Grid(len(y)), y, noise=noise)
    forecast = fit.forecast(5)
    return fit.stderr, forecast.mean, forecast.sd


def series(kernel: str, *lengths: int) -> Job:
    for n in lengths:
        y = long_memory(n).cumsum() if kernel == "FBM" else long_memory(n)
        yield f"{n} values", functools.partial(fit_and_forecast, kernel, y)


def loop() -> Job:
    data = [long_memory(n) for n in LENGTHS]
    yield "", lambda: [fit_process(kernels.FGN(), gj.Grid(len(y)), y).stderr for y in data]


def field(nu: Any) -> Job:
    for n in (500, 480):
        data = scattered(n)
        yield f"{n} points", lambda data=data: fit_process(kernels.Matern(nu), *data, noise=1.0)


def hmc() -> Job:
    y, found = long_memory(663), []
    gp = gj.GaussianProcess(kernels.FGN(), gj.Grid(663))
    yield "", lambda: found.append(gj.hmc(gp, y, key=jax.random.key(0), progress=False))
    NOTES["effective sample"] = min(float(np.min(size)) for size in found[0].ess.values())


def bivariate_predictions() -> Job:
    mesh, random = latent.Mesh.lattice(*[np.linspace(0, 1, 12)] * 2), np.random.default_rng(1)
    operator = latent.Multivariate([latent.Matern(mesh, kappa=kappa) for kappa in (6.0, 9.0)])
    groups = np.arange(300) % 2
    model = latent.Model(latent.Field(operator, SITES, latent.NIG()), groups=groups)
    y = FIELD * (1 - 0.5 * groups) + 0.3 * random.standard_t(4, 300) * np.cos(9 * SITES[:, 0])
    fit = gj.fit(model, y, max_steps=20, progress=False)

    def predict() -> Any:
        places = (random.random((count, 2)) for count in (10, 25, 60))
        found = (fit.predict(at, groups=np.arange(len(at)) % 2) for at in places)
        return [(prediction.mean, prediction.sd) for prediction in found]

    yield "", predict


def twice(fit: Callable[[], Any]) -> Callable[[], Job]:
    return lambda: iter([("first", fit), ("second", fit)])


def square_mesh() -> latent.Mesh:
    return latent.Mesh.lattice(*[np.linspace(-0.2, 1.2, 30)] * 2)


NOTES: dict[str, float] = {}
STEPS = np.arange(1000)
SKEWED = NOISE + np.convolve(np.exp(NOISE[::-1] / 1.5), 0.7 ** np.arange(20))[:1000]
JOBS: dict[str, Callable[[], Job]] = {
    "fGn fit and forecast": lambda: series("FGN", 663, 664, 700),
    **{f"{k} fit and forecast": functools.partial(series, k, 817, 830) for k in SERIES_KERNELS},
    "40 fGn fits, of 100 to 5,000 values": loop,
    "Matérn 3/2 with noise, scattered": lambda: field(gj.fixed(1.5)),
    "Matérn with nu and noise, scattered": lambda: field(1.5),
    "hmc of fGn, 663 values": hmc,
    "three predictions of a bivariate NIG field": bivariate_predictions,
    "fit of fGn, N = 1,000": twice(lambda: fit_process(kernels.FGN(), gj.Grid(1000), NOISE)),
    "fit of noisy fBM, N = 1,000": twice(
        lambda: fit_process(
            kernels.FBM(), gj.Grid(1000), NOISE.cumsum() + 3 * NOISE[::-1], noise=1.0
        )
    ),
    "fit of fOU2, N = 1,000": twice(lambda: fit_process(kernels.FOU2(), gj.Grid(1000, 0.1), NOISE)),
    "fit of Matérn with nu, 300 points": twice(
        lambda: fit_process(
            kernels.Matern(), SITES, FIELD + 0.3 * np.sin(25 * SITES[:, 0]), noise=1.0
        )
    ),
    "fit of a latent AR(1), n = 1,000": twice(
        lambda: fit_latent(latent.AR1(1000), STEPS, NOISE, latent.Normal())
    ),
    "fit of a latent Matérn, 900 nodes": twice(
        lambda: fit_latent(latent.Matern(square_mesh()), SITES, FIELD, latent.Normal())
    ),
    "fit of a latent NIG AR(1), n = 1,000": twice(
        lambda: fit_latent(latent.AR1(1000), STEPS, SKEWED, latent.NIG())
    ),
    "fit_network, 100 fields of 300 points": twice(
        lambda: spectral.fit_network(
            np.outer(NOISE[:100], FIELD) + np.resize(NOISE, (100, 300)),
            SITES,
            key=jax.random.key(0),
            progress=False,
        )
    ),
}


def run(job: Job) -> list[dict[str, Any]]:
    """For each step its seconds on the clock, of CPU and in XLA, and the programs compiled."""
    compiles: list[float] = []

    def listen(event: str, seconds: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compiles.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    records = []
    for label, step in job:
        compiles.clear()
        clock, cpu = time.perf_counter(), time.process_time()
        jax.block_until_ready(step())
        times = {"seconds": time.perf_counter() - clock, "cpu": time.process_time() - cpu}
        records.append({"step": label, **times, "xla": sum(compiles), "programs": len(compiles)})
    return [record | NOTES for record in records]


if __name__ == "__main__":
    for name in gj.__all__:  # Each part is imported when it is first used.
        getattr(gj, name)
    print(json.dumps(run(JOBS[sys.argv[1]]())))

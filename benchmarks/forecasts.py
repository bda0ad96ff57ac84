"""How often the 95% prediction interval of a fit holds a value that it has not seen."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

import gaussjax as gj
from benchmarks.timing import header, wanted
from gaussjax import kernels, latent

SETS, POSTERIOR_SETS = 400, 100


class Case(NamedTuple):
    # A model of the data and, last, of the target. Then one of the data alone.
    whole: object
    model: object
    predict: Callable


def long_memory() -> Case:
    times, kernel = np.append(np.arange(200.0), 699), kernels.FGN(0.9)
    whole, model = (gj.GaussianProcess(kernel, x) for x in (times, gj.Grid(200)))
    return Case(whole, model, lambda fit, **more: fit.predict(times[-1:], **more))


def drifting_walk() -> Case:
    times, kernel = np.append(np.arange(1.0, 101), 200), kernels.FBM(gj.fixed(0.5))
    whole, model = (
        gj.GaussianProcess(kernel, x, covariates=x[:, None], beta=[0.3])
        for x in (times, times[:-1])
    )
    return Case(whole, model, lambda fit, **more: fit.predict(times[-1:], times[-1:, None], **more))


def spatial_trend() -> Case:
    sites = np.vstack([np.random.default_rng(0).random((64, 2)), [2.0, 2.0]])
    kernel = kernels.Exponential(0.15)
    whole, model = (
        gj.GaussianProcess(kernel, x, covariates=x, beta=[1.0, -2.0]) for x in (sites, sites[:-1])
    )
    return Case(whole, model, lambda fit, **more: fit.predict(sites[-1:], sites[-1:], **more))


def walk(kind: type, sigma: float) -> Case:
    steps = np.append(np.arange(200), 219)
    whole, model = (
        latent.Model(latent.Field(kind(220), at, sigma), noise=1.0) for at in (steps, steps[:-1])
    )
    return Case(whole, model, lambda fit, **more: fit.predict([219], include_noise=True, **more))


CASES = {
    "fGn, H = 0.9, 200 points, 500 ahead": long_memory,
    "walk with drift, 100 points, 100 ahead": drifting_walk,
    "spatial trend, 64 sites, a side's length outside": spatial_trend,
    "RW1, 200 points, 20 ahead": lambda: walk(latent.RW1, 0.5),
    "RW2, 200 points, 20 ahead": lambda: walk(latent.RW2, 0.1),
}


def share(predictions: list, truths: np.ndarray) -> tuple[str, bool]:
    low, high = np.array([prediction.interval() for prediction in predictions])[..., 0].T
    covered = np.mean((low < truths) & (truths < high))
    least, most = np.array(stats.binom.interval(0.99, len(truths), 0.95)) / len(truths)
    is_inside = bool(least <= covered <= most)
    return f"{covered:.1%}" + ", outside" * (not is_inside), is_inside


def main() -> None:
    header("Forecast", "Default", "Known coefficients", "`Posterior.predict`")
    for index, (label, make) in enumerate(CASES.items()):
        if not wanted(f"forecast: {label}"):
            continue
        whole, model, predict = make()
        data = np.asarray(whole.sample(jax.random.key(index), (SETS,)))
        values, rebuild = gj.unconstrain(model)
        # The model's own values are a candidate for the start, and must not give the truth away.
        model = rebuild({name: value + 1.5 for name, value in values.items()})
        fits = [gj.fit(model, y[:-1], progress=False) for y in data]
        default, is_inside = share([predict(fit) for fit in fits], data[:, -1])
        known = share([predict(fit, known_coefficients=True) for fit in fits], data[:, -1])[0]
        posterior = ""
        if not is_inside:
            options = {"num_warmup": 150, "num_samples": 150, "num_chains": 1, "progress": False}
            posteriors = (
                gj.hmc(model, y[:-1], key=jax.random.key(k), **options)
                for k, y in enumerate(data[:POSTERIOR_SETS])
            )
            posterior = share(list(map(predict, posteriors)), data[:POSTERIOR_SETS, -1])[0]
        print(f"| {label} | {default} | {known} | {posterior} |", flush=True)

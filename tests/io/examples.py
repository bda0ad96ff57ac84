"""One result of each kind, and what it predicts.

`python -m tests.io.examples FOLDER` saves them, as the fixtures of a new format version.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Uniform

import gaussjax as gj
from gaussjax import kernels, latent, spectral

jax.config.update("jax_enable_x64", True)

FORMULA = "y ~ center(x) + kind"
ROWS = np.arange(120)
FRAME = pd.DataFrame(
    {
        "x": np.cos(ROWS),
        "kind": pd.Categorical(np.array(list("ab"))[ROWS % 2], list("ba")),
        "t": ROWS,
    }
)
POINTS = np.linspace(0, 1, 12)[:, None]


def make():
    key = jax.random.key(0)
    gp = gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(60))
    y, fields = gp.sample(key), jax.random.normal(key, (30, 12)).cumsum(axis=1)
    noise = latent.NIG(1.5, 1.0, gj.fixed(0.5))
    time = latent.Field(latent.AR1(125, 0.6), "t", noise, "time")
    skewed = latent.Model.from_formula(FORMULA, FRAME.assign(y=0.0), time, noise=gj.fixed(0.5))[0]
    smooth = latent.Model(
        latent.Field(latent.Matern(np.linspace(0, 1, 20), 6.0), ROWS / 120, 30.0), noise=0.3
    )
    return {
        "fit": gj.fit(gp, y, priors={"hurst": Uniform(0.2, 0.95)}),
        "replicates": gj.fit(gp, [y[:20], y[20:]]),
        "many": gj.fit_many(gp, {"a": y[:40], "b": y[:1], "c": y[10:]}),
        "posterior": gj.hmc(gp, y, key=key, num_warmup=100, num_samples=100),
        "scores": gj.cross_validate(gp, y),
        "latent": gj.fit(smooth, smooth.sample(key)),
        "stochastic": gj.fit(skewed, skewed.sample(key), tolerance=0.3),
        "lag window": spectral.lag_window(fields, POINTS, q=4),
        "network": spectral.fit_network(fields, POINTS, key=key, q=4, width=4, steps=20),
    }


def answer(name, result):
    """Random draws may change with JAX, so the stochastic fit gives its fixed part."""
    if name in ("lag window", "network"):
        return np.abs(result(0.4, POINTS[:3], POINTS[3:6]))
    if name == "scores":
        return np.array(list(result.scores["model"].values()))
    if name == "stochastic":
        return result.model.sample(jax.random.key(0), at=FRAME.iloc[:4], part="fixed")
    if name == "posterior":
        return result.predict([60, 61], num_draws=3).mean
    one = result[2] if name == "many" else result.replicate(1) if name == "replicates" else result
    return one.predict([0.25, 1.0] if name == "latent" else [60, 61], known_coefficients=True).sd


if __name__ == "__main__":
    folder, results = Path(sys.argv[1]), make()
    for name, result in results.items():
        gj.save(result, folder / f"{name.replace(' ', '_')}.npz")
    np.savez(
        folder / "answers.npz", **{name: answer(name, result) for name, result in results.items()}
    )

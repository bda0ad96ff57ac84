"""Results that hold names, levels, priors or a method, and what they predict.

`python -m tests.io.named_examples FOLDER` saves them, as fixtures of a new format version.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Beta, LogNormal, TruncatedNormal

import gaussjax as gj
from gaussjax import kernels, latent

jax.config.update("jax_enable_x64", True)

FORMULA = "y ~ center(depth) + soil + crew"
ROWS = np.arange(30)
FRAME = pd.DataFrame(
    {
        "depth": 5 + np.cos(ROWS),
        "slope": np.sin(ROWS**2),
        "soil": pd.Categorical(
            np.array(["sand", "clay", "peat"])[ROWS % 3], ["sand", "peat", "clay"]
        ),
        "crew": np.array(["north", "east"])[ROWS // 2 % 2].tolist(),
        "t": ROWS,
    }
)
FRAME["y"] = FRAME.depth + ROWS % 3 + np.sin(ROWS / 2) + np.cos(ROWS**3) / 2
COVARIATES, Y = FRAME[["slope", "depth"]], FRAME.y.to_numpy()
NEW = FRAME.iloc[[4, 2, 9]].assign(t=[30, 31, 32])
DAYS = np.array(["2020-01-01", "2020-03-01"], "datetime64[D]")


def make():
    series = gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(30))
    regression = gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(30), covariates=COVARIATES)
    by_name, by_value = (latent.Field(latent.AR1(33, 0.6), at) for at in ("t", ROWS))
    noise = gj.fixed(0.3)
    priors = {"hurst": Beta(4.0, 3.0), "sigma": LogNormal(), "mean": TruncatedNormal(6.0, low=2.0)}
    return {
        "formula": gj.fit(*latent.Model.from_formula(FORMULA, FRAME, by_name, noise=noise)),
        "latent_covariates": gj.fit(latent.Model(by_value, 0.0, noise, COVARIATES), Y),
        "covariates": gj.fit(regression, Y),
        "reml": gj.fit(regression, Y, method="reml"),
        "map": gj.fit(series, Y, priors=priors),
        "names": gj.fit_many(series, {"north pier": Y, 17: Y[:25], ("buoy", 2): Y[5:]}),
        "days": gj.fit_many(series, dict(zip(DAYS, (Y, Y[5:]), strict=True))),
    }


def answer(name, result):
    """The mean and the sd of the process, with the estimates taken as known."""
    fit = result[1] if name in ("names", "days") else result
    where = {"covariates": NEW[list(COVARIATES)]} if name.endswith(("covariates", "reml")) else {}
    found = fit.model.predict(fit.y, NEW if name == "formula" else NEW.t.to_numpy(), **where)
    return np.array([found.mean, found.sd])


if __name__ == "__main__":
    folder, results = Path(sys.argv[1]), make()
    for name, result in results.items():
        gj.save(result, folder / f"{name}.npz")
    np.savez(
        folder / "answers.npz", **{name: answer(name, result) for name, result in results.items()}
    )

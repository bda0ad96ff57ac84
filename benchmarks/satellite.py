"""Land surface temperatures of Heaton and others (2019), by Vecchia's approximation and on meshes.

It needs `satellite_temperatures.csv.gz` in the folder that GAUSSJAX_DATA names.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

import gaussjax as gj
from benchmarks.scattered import gpboost_fit, our_fit, timed
from benchmarks.timing import duration, header, in_new_process, optional, wanted
from gaussjax import kernels, latent

# The spacings of the fine and the coarse mesh, in pixels.
MESHES = [(2.5, 15), (1.5, 12)]


def read() -> tuple[np.ndarray, ...]:
    """The sites and values for training, and those for the test."""
    data = pd.read_csv(Path(os.environ["GAUSSJAX_DATA"]) / "satellite_temperatures.csv.gz").dropna()
    parts = data[data.train == 1], data[data.train == 0]
    return tuple(
        part[names].to_numpy() for part in parts for names in (["lon", "lat"], "temperature")
    )


def on_meshes(fine: float, coarse: float) -> tuple:
    x, y, new, _ = read()
    both, centre = np.vstack([x, new]), x.mean(axis=0)
    low, high, pixel = both.min(axis=0), both.max(axis=0), np.ptp(both[:, 0]) / 499

    def field(name: str, spacing: float, margin: int) -> latent.Field:
        step = spacing * pixel
        axes = (
            np.arange(a - margin * step, b + (margin + 1) * step, step)
            for a, b in zip(low, high, strict=True)
        )
        return latent.Field(latent.Matern(latent.Mesh.lattice(*axes)), x, name=name)

    def fitted() -> gj.Fit:
        fields = [field("fine", fine, 2), field("coarse", coarse, 5)]
        return gj.fit(latent.Model(fields, covariates=x - centre), y, progress=False)

    def predict() -> tuple:
        found = fit.predict({"fine": new, "coarse": new}, new - centre, include_noise=True)
        return np.asarray(found.mean), np.asarray(found.sd)

    fit, seconds = timed(fitted)
    nodes = sum(own.operator.mesh.size for own in fit.model.fields.values())
    return nodes, fit.log_likelihood, seconds, *timed(predict)


def row(label: str, truth: np.ndarray, outcome: Any, peak: float) -> None:
    log_likelihood, to_fit, (mean, sd), to_predict = outcome
    z, normal = (truth - mean) / sd, scipy.stats.norm
    crps = np.mean(sd * (z * (2 * normal.cdf(z) - 1) + 2 * normal.pdf(z) - np.pi**-0.5))
    errors = f"{np.mean(np.abs(z * sd)):.2f} | {np.sqrt(np.mean((z * sd) ** 2)):.3f} | {crps:.2f}"
    costs = f"{duration(to_fit)} | {duration(to_predict)} | {peak:.2g} GB"
    covered = np.mean(np.abs(z) < normal.ppf(0.975))
    print(f"| {label} | {costs} | {log_likelihood:,.0f} | {errors} | {covered:.1%} |", flush=True)


def main() -> None:
    header("Model", "Fit", "Predict", "Memory", "Log-likelihood", "MAE", "RMSE", "CRPS", "Coverage")
    x, y, new, truth = read()
    problem = x, y, "vecchia", new, True
    if wanted(label := "exponential, Vecchia"):
        row(label, truth, *in_new_process(our_fit, kernels.Exponential, *problem))
    if wanted(label := "the same in GPBoost") and optional("gpboost"):
        row(label, truth, *in_new_process(gpboost_fit, 0.5, *problem))
    for fine, coarse in MESHES:
        if wanted(label := f"two Matérn fields, meshes of {fine} and {coarse} pixels"):
            (nodes, *outcome), peak = in_new_process(on_meshes, fine, coarse)
            row(f"{label}, {nodes:,} nodes", truth, outcome, peak)


if __name__ == "__main__":
    main()

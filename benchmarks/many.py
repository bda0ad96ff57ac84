"""Separate fits of many series: particle tracks, and fGn beside a loop over SuperGauss."""

import jax
import numpy as np
import pytest

import gaussjax as gj
from benchmarks.series import R_FIT, SuperGauss
from benchmarks.timing import (
    at_most,
    compare,
    comparison_header,
    duration,
    header,
    seconds_of,
    timer,
    wanted,
)
from gaussjax import kernels
from tests.support import bead_tracks


def beads() -> None:
    try:
        tracks, tables = bead_tracks(), []
    except pytest.skip.Exception:
        print("The bead tracks are not here.")
        return
    model = gj.GaussianProcess(kernels.FBM(), gj.Grid(300, 1 / 24), noise=0.05)
    first, warm = (
        seconds_of(lambda: tables.append(gj.fit_many(model, tracks, progress=False)))
        for _ in range(2)
    )
    counts = ", ".join(f"{np.sum(tables[0].status == s)} {s}" for s in ("ok", "warning", "failed"))
    header("Work", "First", "Warm", "Rows")
    print(
        f"| {len(tracks):,} bead tracks, noisy fBM | {at_most(first, 90, 's')} | {duration(warm)} "
        f"| {counts} |\n"
    )


def noise(count: int = 1000, n: int = 500) -> None:
    """Both estimate H and its standard error, with the mean and sigma known."""
    peer = SuperGauss.find()
    model = gj.GaussianProcess(kernels.FGN(0.7, gj.fixed(1.0)), gj.Grid(n), mean=gj.fixed(0.0))
    series, start = np.asarray(model.sample(jax.random.key(0), (count,))), model.replace(hurst=0.5)
    loop = f"apply(matrix(all, {n}), 2, function(z) {R_FIT})".replace("\n", "; ").replace("{;", "{")
    if peer:
        peer.load(all=series.ravel(), z=series[0])
    comparison_header()
    ours = timer(lambda: gj.fit_many(start, series, progress=False))
    compare(f"{count:,} fits of fGn, N = {n}", ours, peer and peer.timer(loop), 5, rounds=3)
    if peer:
        table = gj.fit_many(start, series, progress=False)
        found = np.stack([table.estimates["hurst"], table.stderr["hurst"]], axis=1)
        np.testing.assert_allclose(found.ravel(), peer.numbers(loop), atol=2e-4)


if __name__ == "__main__":
    if wanted("bead tracks"):
        beads()
    if wanted("fGn"):
        noise()

"""Latent models: fits against ngme2's recorded times, CHOLMOD in the same run, and large fits."""

import statistics

import jax
import numpy as np
import pytest
from scipy.spatial import Delaunay

import gaussjax as gj
from benchmarks.timing import (
    at_least,
    at_most,
    compare,
    comparison_header,
    duration,
    header,
    in_new_process,
    optional,
    seconds_of,
    timer,
    wanted,
)
from gaussjax import latent
from gaussjax.linalg import SparseCholesky
from tests.latent.datasets import ar1_data, argo, matern_data

# The model and its data, the seconds that ngme2 0.6.0 took, and the targets: warm, and at first.
FITS = {
    "Gaussian Matérn, 1,131 nodes": (lambda: matern_data("matern_gauss"), 28.463, 20, 2),
    "Gaussian Matérn, Argo": (argo, 22.485, 20, 2),
    "NIG AR(1), n = 10,000": (lambda: ar1_data(10_000, latent.NIG()), 114.616, 10, 1),
    "NIG Matérn, 1,131 nodes": (lambda: matern_data("matern_nig", latent.NIG()), 116.893, 3, 1),
    "NIG Matérn, Argo": (lambda: argo(latent.NIG()), 40.144, 6, 1),
}


def fit_times(label: str) -> list[float] | None:
    """Of building the model and fitting it, with four keys."""

    def fit(seed: int) -> None:
        assert gj.fit(*FITS[label][0](), key=jax.random.key(seed), progress=False).converged

    try:
        return [seconds_of(lambda seed=seed: fit(seed)) for seed in range(4)]
    except pytest.skip.Exception:
        return None


def uneven_mesh(nodes: int) -> latent.Mesh:
    side = round(nodes**0.5)
    points = np.indices((side, side)).reshape(2, -1).T
    is_inner = ((points > 0) & (points < side - 1)).all(axis=1, keepdims=True)
    points = points + is_inner * np.random.default_rng(0).uniform(-0.3, 0.3, points.shape)
    return latent.Mesh(points, Delaunay(points).simplices)


def log_determinant(nodes: int) -> None:
    if not wanted(label := f"log-determinant and gradient, {nodes:,} nodes, against CHOLMOD"):
        return
    matrix, sparsax = latent.Matern(uneven_mesh(nodes), 0.3).precision(), optional("sparsax")
    upper, scales = matrix.rows <= matrix.columns, iter(1 + 1e-6 * np.arange(10**5))
    rows, columns = (index[upper].astype(np.int32) for index in (matrix.rows, matrix.columns))
    ours = jax.jit(jax.value_and_grad(lambda v: SparseCholesky(matrix.with_values(v)).logdet()))
    peer = jax.jit(jax.value_and_grad(lambda v: sparsax.logdet(rows, columns, v, matrix.shape[0])))
    whole, half = matrix.values, matrix.values[upper]
    # The peer keeps the factors of values that it has seen, so each call gets new ones.
    timers = timer(lambda: ours(next(scales) * whole)), timer(lambda: peer(next(scales) * half))
    compare(label, timers[0], sparsax and timers[1], 3, rounds=7 if nodes < 50_000 else 1)
    if sparsax and nodes < 50_000:
        np.testing.assert_allclose(ours(whole)[0], peer(half)[0], rtol=1e-10)


def large_fit(kind: str, nodes: int) -> tuple[float, float, float]:
    """The first and the second fit, with one observation for each node, and the largest z-score."""
    if kind == "AR(1)":
        field = latent.Field(latent.AR1(nodes, 0.8), np.arange(nodes))
    else:
        mesh = uneven_mesh(nodes)
        sites = np.random.default_rng(1).uniform(0, mesh.vertices.max(), (nodes, 2))
        field = latent.Field(latent.Matern(mesh, 0.3), sites)
    model = latent.Model(field, noise=0.5)
    y, fits = model.sample(jax.random.key(0)), []
    # The truth is one of the candidates for a start, so the model is moved off it.
    start = model.replace({"noise.sigma": 50.0})
    first, second = (
        seconds_of(lambda: fits.append(gj.fit(start, y, progress=False))) for _ in range(2)
    )
    scores = [
        abs(v - model.parameters[k]) / fits[0].stderr[k] for k, v in fits[0].estimates.items()
    ]
    assert fits[0].converged
    return first, second, float(max(scores))


def main() -> None:
    header("Fit", "Warm", "First", "ngme2", "Warm ratio", "First ratio")
    for label in filter(wanted, FITS):
        if (times := in_new_process(fit_times, label)[0]) is None:
            print(f"| {label} | the data are not here | | | | |")
            continue
        warm, (_, peer, *targets) = statistics.median(times[1:]), FITS[label]
        ratios = " | ".join(map(at_least, (peer / warm, peer / times[0]), targets))
        print(
            f"| {label} | {duration(warm)} | {duration(times[0])} | {duration(peer)} | {ratios} |",
            flush=True,
        )
    print()
    comparison_header()
    for nodes in (10_000, 60_000):
        log_determinant(nodes)
    print()
    header("Fit", "Warm", "First", "Peak memory", "Largest error")
    for kind, sizes in (("AR(1)", (10**4, 10**5, 10**6)), ("Matérn", (10**3, 10**4, 10**5))):
        for nodes in sizes:
            if wanted(label := f"growth: {kind}, {nodes:,} nodes"):
                (first, warm, score), peak = in_new_process(large_fit, kind, nodes)
                memory = at_most(peak, 8 if nodes == sizes[-1] else None, "GB")
                print(
                    f"| {label} | {duration(warm)} | {duration(first)} | {memory} | {score:.1f} se "
                    "|",
                    flush=True,
                )


if __name__ == "__main__":
    main()

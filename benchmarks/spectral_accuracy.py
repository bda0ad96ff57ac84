"""The relative error of each spectral estimator, in the design of the spectral-NN paper."""

import jax
import numpy as np

from benchmarks.timing import header, wanted
from gaussjax import kernels, spectral

TIMES, GAMMA, SEEDS, STEPS = 250, 0.5, 5, 500
KERNELS = {
    "Brownian sheet": kernels.BrownianSheet(),
    "integrated sheet": kernels.IntegratedBrownianSheet(),
    "Matérn 0.01": kernels.Matern(0.01, 1.0),
    "Matérn 1": kernels.Matern(1.0, 1.0),
}
NETWORKS = ("least_squares", "shallow", "deep_shared", "deep")
# The points along each axis, the dimension, and the networks to fit. The deep one
# takes over a minute a fit on the paper's grids, so the networks are compared on coarser ones.
GRIDS = [
    (200, 1, NETWORKS[:1]),
    (50, 2, ("least_squares", "deep_shared")),
    (15, 3, NETWORKS[:1]),
    (40, 1, NETWORKS),
    (12, 2, NETWORKS),
    (5, 3, NETWORKS),
]


def grid(side: int, dimension: int) -> np.ndarray:
    """{1, ..., side} / (side + 1) along each axis."""
    return (np.argwhere(np.ones((side,) * dimension)) + 1) / (side + 1)


def errors(kernel: kernels.Kernel, points: np.ndarray, networks: tuple[str, ...]) -> dict:
    """For each estimator, the error at each seed. All see the same data and pairs of points."""
    process, found = spectral.FunctionalAR1(kernel, GAMMA), {}
    bounds = [(0, 1)] * points.shape[1]
    draws = np.asarray(process.sample(jax.random.key(0), points, TIMES, (SEEDS,)), np.float32)
    for seed, X in enumerate(draws, 1):
        key, pairs_key = jax.random.split(jax.random.key(seed))
        estimates = {"zero": lambda theta, u, v: 0.0, "lag window": spectral.lag_window(X, points)}
        for name in networks:
            estimates[name] = spectral.fit_network(
                X, points, key=key, architecture=name, steps=STEPS, progress=False
            )
        for name, estimate in estimates.items():
            error = spectral.relative_error(
                estimate, process.spectral_density, bounds, key=pairs_key
            )
            found.setdefault(name, []).append(float(error))
    return found


def _cell(values: list[float] | None) -> str:
    if values is None:
        return "-"
    mean, error = np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{mean:.3f} ± {error:.3f}" if error > 1e-9 else f"{mean:.3g}"


def main() -> None:
    columns = ("zero", "lag window", *NETWORKS)
    header("Grid", "Innovation", *columns, "Default / lag window")
    ratios: dict[str, list[float]] = {name: [] for name in NETWORKS}
    for side, dimension, networks in GRIDS:
        shape = " x ".join([str(side)] * dimension)
        for name, kernel in KERNELS.items():
            if not wanted(f"{dimension}-D {shape} {name}"):
                continue
            found = errors(kernel, grid(side, dimension), networks)
            relative = {n: np.mean(found[n]) / np.mean(found["lag window"]) for n in networks}
            verdict = f"{relative[NETWORKS[0]]:.3f}"
            target = {("Matérn 0.01", 2): 0.2, ("Brownian sheet", dimension): 1}.get(
                (name, dimension)
            )
            if target is not None:
                missed = ", missed" if relative[NETWORKS[0]] > target else ""
                verdict += f" (target {target}{missed})"
            cells = [shape, name, *(_cell(found.get(column)) for column in columns), verdict]
            print("| " + " | ".join(cells) + " |", flush=True)
            if networks == NETWORKS:
                for network in networks:
                    ratios[network].append(relative[network])
    if ratios["deep"]:
        print("\nGeometric mean of the ratio to the lag window, in the rows with every network:")
        print(", ".join(f"{n} {np.exp(np.log(r).mean()):.3f}" for n, r in ratios.items()))


if __name__ == "__main__":
    main()

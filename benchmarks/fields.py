"""Simulation and the Bessel function, beside Python libraries that are installed."""

import jax
import numpy as np
import scipy.special

import gaussjax as gj
from benchmarks.timing import compare, comparison_header, optional, timer, wanted
from gaussjax import kernels

KEY = jax.random.key(0)


def fbm_paths(n: int = 2**20, count: int = 8) -> None:
    if not wanted(label := "eight fBM paths, N = 2^20, against stochastic"):
        return
    gp = gj.GaussianProcess(kernels.FBM(0.3), gj.Grid(n + 1, 1 / n))
    peer = None
    if stochastic := optional("stochastic.processes.continuous"):
        # One object for all rounds, so that it keeps its spectrum. We compute ours in each call.
        process = stochastic.FractionalBrownianMotion(0.3, rng=np.random.default_rng(0))
        peer = timer(lambda: [process.sample(n) for _ in range(count)])
    compare(label, timer(lambda: gp.sample(KEY, (count,))), peer, 1)


def matern_field(side: int = 512, lengthscale: float = 20.0) -> None:
    if not wanted(label := "Matérn field, 512 x 512, against GSTools"):
        return
    grid = gj.Grid((side, side))
    gp = gj.GaussianProcess(kernels.Matern(1.3, lengthscale), grid)
    peer = None
    if gstools := optional("gstools"):
        field = gstools.SRF(
            gstools.Matern(dim=2, nu=1.3, len_scale=lengthscale / np.sqrt(2)), seed=0
        )
        np.testing.assert_allclose(field.model.covariance(9.0), gp.kernel.autocovariance(9.0))
        peer = timer(lambda: field.structured(grid.axes))
    compare(label, timer(lambda: gp.sample(KEY)), peer, 20, rounds=3)


def bessel(n: int = 1_000_000) -> None:
    rng = np.random.default_rng(0)
    cases = {
        "one order, x from 0.01 to 30": (np.float64(1.3), rng.uniform(0.01, 30, n)),
        "orders to 10, x from 1e-6 to 1e3": (rng.uniform(0, 10, n), 10 ** rng.uniform(-6, 3, n)),
    }
    for name, (nu, x) in cases.items():
        if wanted(label := f"a million log_bessel_k, {name}, against scipy's kve"):
            ours = timer(lambda nu=nu, x=x: gj.special.log_bessel_k(nu, x))
            compare(label, ours, timer(lambda nu=nu, x=x: scipy.special.kve(nu, x)), 0.5, rounds=5)


if __name__ == "__main__":
    comparison_header()
    fbm_paths()
    matern_field()
    bessel()

"""Series on a grid, beside the R package SuperGauss where that is installed."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import gaussjax as gj
from benchmarks.timing import Timer, compare, comparison_header, timer, wanted
from gaussjax import kernels
from gaussjax.distributions import ToeplitzNormal

KEY = jax.random.key(0)

# H is found by `optimize`, and its standard error by a numerical second derivative.
R_FIT = """{
    profile <- function(H) normal$logdens(z = z, acf = msd2acf(fbm_msd(seq_along(z), H)))
    best <- optimize(profile, c(0.01, 0.99), maximum = TRUE)$maximum
    c(best, 1 / sqrt(-numDeriv::hessian(profile, best)))
}"""


class SuperGauss:
    """One R process, which times its own calls."""

    def __init__(self) -> None:
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(
            ["R", "--no-echo", "--vanilla"], stdin=pipe, stdout=pipe, text=True
        )
        self.version = self.evaluate(
            "{suppressMessages(library(SuperGauss)); format(packageVersion('SuperGauss'))}"
        )

    @classmethod
    def find(cls) -> "SuperGauss | None":
        probe = ["Rscript", "-e", "library(SuperGauss); library(numDeriv)"]
        found = (
            shutil.which("Rscript") and subprocess.run(probe, capture_output=True).returncode == 0
        )
        return cls() if found else None

    def evaluate(self, expression: str) -> str:
        self.process.stdin.write(f"cat(format({expression}, digits = 15), '\\n')\n")
        self.process.stdin.flush()
        return self.process.stdout.readline().strip()

    def numbers(self, expression: str) -> np.ndarray:
        return np.array(self.evaluate(expression).split(), float)

    def load(self, **arrays: np.ndarray) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name, array in arrays.items():
                np.asarray(array, float).tofile(path := Path(folder) / name)
                self.evaluate(
                    f"length({name} <- readBin('{path.as_posix()}', 'double', {len(array)}))"
                )
        self.evaluate("{normal <- NormalToeplitz$new(N = length(z)); 0}")

    def timer(self, expression: str) -> Timer:
        def run(calls: int) -> float:
            loop = f"start <- Sys.time(); for (i in 1:{calls}) {expression}"
            return float(self.evaluate(f"{{{loop}; as.numeric(Sys.time() - start, 'secs')}}"))

        return run


@jax.jit
def value_and_gradient(z: jax.Array, acf: jax.Array) -> tuple:
    return jax.value_and_grad(lambda z, acf: ToeplitzNormal(0.0, acf).log_prob(z), (0, 1))(z, acf)


def gradient(
    peer: SuperGauss | None, name: str, kernel: kernels.Kernel, n: int, target: float
) -> None:
    if not wanted(label := f"value and gradient, {name}, N = {n:,}"):
        return
    acf = kernel.autocovariance(jnp.arange(n))
    z = gj.linalg.Toeplitz(acf).sample(KEY)
    call = "normal$grad_full(z = z, acf = acf, calc_dldz = TRUE, calc_dlda = TRUE)"
    if peer:
        peer.load(z=z, acf=acf)
    value_and_gradient.clear_cache()
    ours = timer(lambda: value_and_gradient(z, acf))
    compare(label, ours, peer and peer.timer(call), target, rounds=15 if n < 10**6 else 5)
    if peer:
        value, (_, in_acf) = value_and_gradient(z, acf)
        np.testing.assert_allclose(value, peer.numbers(f"{call}$ldens"), rtol=1e-9)
        np.testing.assert_allclose(in_acf[:5], peer.numbers(f"{call}$dlda[1:5]"), rtol=1e-4)


def whole_fit(peer: SuperGauss | None, n: int = 100_000) -> None:
    if not wanted(label := f"fit of H with its standard error, N = {n:,}"):
        return
    gp = gj.GaussianProcess(kernels.FGN(0.3, gj.fixed(1.0)), gj.Grid(n), mean=gj.fixed(0.0))
    z, start = np.asarray(gp.sample(KEY)), gp.replace(hurst=0.5)
    if peer:
        peer.load(z=z)
    compare(
        label,
        timer(lambda: gj.fit(start, z, progress=False)),
        peer and peer.timer(R_FIT),
        4,
        rounds=5,
    )
    if peer:
        fit = gj.fit(start, z)
        np.testing.assert_allclose(
            [fit.estimates["hurst"], fit.stderr["hurst"]], peer.numbers(R_FIT), rtol=1e-3
        )


def paths(peer: SuperGauss | None, n: int = 100_000) -> None:
    if not wanted(label := f"five paths, N = {n:,}"):
        return
    acf = kernels.fgn(jnp.arange(n), 0.3)
    if peer:
        peer.load(z=acf, acf=acf)
    jax.clear_caches()
    ours = timer(lambda: ToeplitzNormal(0.0, acf).sample(KEY, (5,)))
    compare(label, ours, peer and peer.timer("rnormtz(n = 5, acf = acf)"), 2)


def main() -> None:
    peer = SuperGauss.find()
    print(
        f"Peer: SuperGauss {peer.version}"
        if peer
        else "R with SuperGauss and numDeriv is not installed."
    )
    comparison_header()
    for n, target in ((1000, 2), (5000, 4), (10_007, 4), (100_000, 4), (1_000_000, 4)):
        for hurst in (0.3, 0.9):
            gradient(peer, f"fGn H = {hurst}", kernels.FGN(hurst), n, target)
    gradient(peer, "exponential of range 80", kernels.Exponential(80), 100_000, 4)
    whole_fit(peer)
    paths(peer)


if __name__ == "__main__":
    main()

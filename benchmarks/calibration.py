"""Bias and coverage on simulated data, the ranks of HMC draws, and other estimators of H."""

import warnings

import jax
import numpy as np
from numpyro.distributions import LogNormal, Normal, Uniform
from scipy import stats

import gaussjax as gj
from benchmarks import forecasts
from benchmarks.timing import header, optional, wanted
from gaussjax import kernels, latent

N = 500


def _series(kernel: kernels.Kernel, step: float = 1.0, **options: object) -> gj.GaussianProcess:
    return gj.GaussianProcess(kernel, gj.Grid(N, step), **options)


def _ar1(noise: latent.Noise, n: int = 1000) -> latent.Model:
    return latent.Model(latent.Field(latent.AR1(n, 0.7), np.arange(n), noise), noise=0.8)


def _nig_matern() -> latent.Model:
    nodes, sites = np.linspace(0, 200, 401), np.random.default_rng(0).uniform(0, 200, 800)
    field = latent.Field(latent.Matern(latent.Mesh(nodes), 1.0), sites, latent.NIG(2.0, 1.5, 1.0))
    return latent.Model(field, noise=0.2)


STUDIES = {
    **{f"fGn, H = {h}": (lambda h=h: _series(kernels.FGN(h)), 1000) for h in (0.1, 0.5, 0.9)},
    "noisy fBM": (lambda: _series(kernels.FBM(0.6), noise=0.7), 400),
    "fOU2": (lambda: _series(kernels.FOU2(0.7, 2.0), 0.1), 200),
    "Matérn": (lambda: _series(kernels.Matern(1.2, 5.0)), 200),
    "latent AR(1)": (lambda: _ar1(latent.Normal()), 200),
    "NIG AR(1), n = 1,000": (lambda: _ar1(latent.NIG(2.0, 1.5, 0.8)), 100),
    "fGn, H = 0.9, by REML": (lambda: _series(kernels.FGN(0.9)), 1000),
    "NIG AR(1), n = 300": (lambda: _ar1(latent.NIG(2.0, 1.5, 0.8), 300), 100),
    "NIG Matérn, on a line": (_nig_matern, 60),
    "fGn, H = 0.9, by REML and profile": (lambda: _series(kernels.FGN(0.9)), 400),
}


def simulated(label: str) -> tuple[object, np.ndarray, gj.ManyFits]:
    make, count = STUDIES[label]
    truth = make()
    series = np.asarray(truth.sample(jax.random.key(list(STUDIES).index(label)), (count,)))
    values, rebuild = gj.unconstrain(truth)
    # The model's own values are a candidate for the start, and must not give the truth away.
    start = rebuild({name: value + 1.5 for name, value in values.items()})
    method = "reml" if "REML" in label else "ml"
    return truth, series, gj.fit_many(start, series, method=method, progress=False)


def coverage(label: str, truth: object, table: gj.ManyFits) -> None:
    """An interval that is missing, because the estimate is on a bound, counts as a miss."""
    method = "profile" if "profile" in label else "wald"
    intervals = [fit.interval(method=method) for fit in table]
    band = np.array(stats.binom.interval(0.99, len(table), 0.95)) / len(table)
    for name, estimates in table.estimates.items():
        value, (low, high) = float(truth.parameters[name]), np.array([i[name] for i in intervals]).T
        covered = np.mean((low <= value) & (value <= high))
        verdict = "" if band[0] <= covered <= band[1] else ", outside"
        bias, error = estimates.mean() - value, estimates.std() / len(table) ** 0.5
        print(
            f"| {label} | {len(table)} | {name} | {value:g} | {bias:+.4f} ± {error:.4f} | "
            f"{covered:.1%}{verdict} | {band[0]:.1%} to {band[1]:.1%} | {np.isnan(low).sum()} |",
            flush=True,
        )
    if "NIG" in label:
        held = sum(any("on the bound" in message for message in fit.warnings) for fit in table)
        print(
            f"{label}: {np.sum(~table.converged)} did not converge, {held} on a bound", flush=True
        )


def rivals(fitted: dict[str, tuple]) -> None:
    whittle, nolds = optional("whittlehurst"), optional("nolds")
    methods = {
        "whittlehurst": whittle and whittle.whittle,
        "nolds DFA": nolds and (lambda y: nolds.dfa(y, fit_exp="poly")),
        "nolds R/S": nolds and (lambda y: nolds.hurst_rs(y, fit="poly")),
    }
    header("Root mean square error in H", "gaussjax", *methods)
    for label, (truth, series, table) in fitted.items():
        found = [
            table.estimates["hurst"][:200],
            *(m and [m(y) for y in series[:200]] for m in methods.values()),
        ]
        errors = (
            "not installed"
            if h is None
            else f"{np.sqrt(np.mean((h - np.asarray(truth.kernel.hurst)) ** 2)):.4f}"
            for h in found
        )
        print(f"| {label} | {' | '.join(errors)} |", flush=True)


def ranks(count: int = 200, n: int = 100) -> None:
    """Simulation-based calibration: the truth's rank among 19 thinned draws must be uniform."""
    priors = {"hurst": Uniform(0.05, 0.95), "sigma": LogNormal(0.0, 0.5), "mean": Normal(0.0, 1.0)}
    model, found = gj.GaussianProcess(kernels.FGN(), gj.Grid(n)), []
    for key in jax.random.split(jax.random.key(100), count):
        *keys, data_key, chain_key = jax.random.split(key, 5)
        truth = {
            name: prior.sample(k) for (name, prior), k in zip(priors.items(), keys, strict=True)
        }
        y = model.replace(truth).sample(data_key)
        post = gj.hmc(
            model,
            y,
            key=chain_key,
            priors=priors,
            num_warmup=100,
            num_samples=95,
            num_chains=1,
            progress=False,
        )
        found.append([np.sum(post.samples[name][::5] < np.asarray(truth[name])) for name in priors])
    header("Parameter", "Ranks, in ten bins", "p of uniformity")
    for name, own in zip(priors, np.array(found).T, strict=True):
        counts = np.bincount(own // 2, minlength=10)
        print(f"| {name} | {' '.join(map(str, counts))} | {stats.chisquare(counts).pvalue:.2f} |")


def main() -> None:
    warnings.simplefilter("ignore")
    header(
        "Model", "Data sets", "Parameter", "Truth", "Bias", "Coverage", "99% band", "No interval"
    )
    fitted = {}
    for label in filter(wanted, STUDIES):
        truth, _, table = fitted[label] = simulated(label)
        coverage(label, truth, table)
    print()
    if plain := {label: fitted[label] for label in list(STUDIES)[:3] if label in fitted}:
        rivals(plain)
    if wanted("ranks"):
        print()
        ranks()
    print()
    forecasts.main()


if __name__ == "__main__":
    main()

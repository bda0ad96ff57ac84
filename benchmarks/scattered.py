"""Irregular times and scattered sites, beside celerite2, tinygp and GPBoost.

Each fit runs in a new process, after the imports and with the data at hand.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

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
from gaussjax import kernels

KEY = jax.random.key(0)
NEIGHBOURS = 30


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def _times() -> np.ndarray:
    return np.sort(np.random.default_rng(0).uniform(0, 1e4, 100_000))


def _series() -> np.ndarray:
    return np.asarray(gj.GaussianProcess(kernels.Exponential(2, 1.5), _times(), 1, 0.3).sample(KEY))


def _exponential_fit(t: np.ndarray, y: np.ndarray) -> gj.Fit:
    return gj.fit(gj.GaussianProcess(kernels.Exponential(), t, noise=1.0), y, progress=False)


def _first_exponential_fit(y: np.ndarray) -> float:
    _imports()
    return seconds_of(lambda: _exponential_fit(_times(), y))


def _celerite_fit(celerite2: Any, t: np.ndarray, y: np.ndarray) -> Any:
    """As its tutorial does: L-BFGS on differences."""

    def loss(values: np.ndarray) -> float:
        variance, rate, nugget = np.exp(values[:3])
        gp = celerite2.GaussianProcess(celerite2.terms.RealTerm(a=variance, c=rate), mean=values[3])
        gp.compute(t, diag=nugget, quiet=True)
        return -gp.log_likelihood(y)

    start = [np.log(y.var()), 0, np.log(y.var() / 10), y.mean()]
    return scipy.optimize.minimize(loss, start, method="L-BFGS-B")


def irregular_fit() -> None:
    if not wanted(label := "exponential fit, 100,000 irregular times, against celerite2"):
        return
    t, y, peer = _times(), _series(), None
    if celerite2 := optional("celerite2"):
        peer = timer(lambda: _celerite_fit(celerite2, t, y))
    first = in_new_process(_first_exponential_fit, y)[0]
    compare(label, timer(lambda: _exponential_fit(t, y)), peer, 1, rounds=5, first=first)
    if peer:
        assert (
            -1e-6 < _exponential_fit(t, y).log_likelihood + _celerite_fit(celerite2, t, y).fun < 1
        )


def irregular_gradient() -> None:
    if not wanted(label := "Matérn 3/2 value and gradient, the same times, against tinygp"):
        return
    t, y, values, peer = _times(), _series() - 1, jnp.array([2.0, 1.5, 0.3]), None

    @jax.jit
    @jax.value_and_grad
    def ours(values: jax.Array, y: jax.Array) -> jax.Array:
        kernel = kernels.Matern(gj.fixed(1.5), values[0], values[1])
        return gj.GaussianProcess(kernel, t, noise=values[2]).log_prob(y)

    if tinygp := optional("tinygp"):

        @jax.jit
        @jax.value_and_grad
        def theirs(values: jax.Array, y: jax.Array) -> jax.Array:
            kernel = tinygp.kernels.quasisep.Matern32(values[0], values[1])
            gp = tinygp.GaussianProcess(kernel, t, diag=values[2] ** 2, assume_sorted=True)
            return gp.log_probability(y)

        peer = timer(lambda: theirs(values, y))
    compare(label, timer(lambda: ours(values, y)), peer, 3)
    if peer:
        np.testing.assert_allclose(*(np.hstack(f(values, y)) for f in (ours, theirs)), rtol=1e-7)


def _imports() -> None:
    assert gj.fit and gj.GaussianProcess


def _field(count: int, nu: float, solver: str) -> tuple[np.ndarray, np.ndarray]:
    x = np.random.default_rng(1).uniform(size=(count, 2))
    kernel = kernels.Matern(gj.fixed(nu), 0.1 if count < 10_000 else 0.05)
    return x, np.asarray(gj.GaussianProcess(kernel, x, 1.0, 0.3, solver=solver).sample(KEY))


def our_fit(kernel: Callable, x: Any, y: Any, solver: str, new: Any, trend: bool) -> tuple:
    """The log-likelihood and its seconds, and then the predictions' mean and sd and theirs."""
    _imports()
    options = {"noise": 1.0, "covariates": x if trend else None, "solver": solver}
    fit, seconds = timed(
        lambda: gj.fit(gj.GaussianProcess(kernel(), x, **options), y, progress=False)
    )
    assert fit.converged

    def predict() -> tuple:
        found = fit.predict(new, new if trend else None, include_noise=True)
        return np.asarray(found.mean), np.asarray(found.sd)

    return fit.log_likelihood, seconds, *((None, 0) if new is None else timed(predict))


def gpboost_fit(nu: float, x: Any, y: Any, solver: str, new: Any, trend: bool) -> tuple:
    import gpboost

    def design(points: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(points)), *(points.T if trend else ())])

    def fit() -> Any:
        options = {"gp_approx": "vecchia", "num_neighbors": NEIGHBOURS} if solver != "auto" else {}
        model = gpboost.GPModel(gp_coords=x, cov_function="matern", cov_fct_shape=nu, **options)
        return model.fit(y=y, X=design(x))

    def predict() -> tuple:
        found = model.predict(gp_coords_pred=new, X_pred=design(new), predict_var=True)
        return found["mu"], np.sqrt(found["var"])

    model, seconds = timed(fit)
    predictions = (None, 0) if new is None else timed(predict)
    return -model.get_current_neg_log_likelihood(), seconds, *predictions


def _three_halves() -> kernels.Kernel:
    return kernels.Matern(gj.fixed(1.5))


def _row(label: str, own: float, peer: float | None, target: float, notes: str = "") -> None:
    outcome = (
        "not installed | -"
        if peer is None
        else f"{duration(peer)} | {at_least(peer / own, target)}"
    )
    print(f"| {label} | {duration(own)} | {outcome} | {notes} |", flush=True)


def _alone(label: str, own: float, target: float | None, notes: str) -> None:
    print(f"| {label} | {at_most(own, target, 's')} | | | {notes} |", flush=True)


def _both(kernel: Callable, nu: float, *problem: Any) -> tuple[tuple, tuple]:
    ours = in_new_process(our_fit, kernel, *problem)[0]
    has_peer = optional("gpboost") is not None
    return ours, in_new_process(gpboost_fit, nu, *problem)[0] if has_peer else (None,) * 4


def _likelihoods(ours: tuple, peer: tuple) -> str:
    return f"log-likelihood {ours[0]:.2f}" + (f", against {peer[0]:.2f}" if peer[0] else "")


def dense_fits() -> None:
    if wanted(label := "dense Matérn 3/2 fit with noise, 2,000 sites"):
        ours, peer = _both(_three_halves, 1.5, *_field(2000, 1.5, "auto"), "auto", None, False)
        _row(label, ours[1], peer[1], 6, _likelihoods(ours, peer))
    if wanted(label := "dense fit with nu free, 3,000 sites"):
        problem = *_field(3000, 1.2, "auto"), "auto", None, False
        ours, peak = in_new_process(our_fit, kernels.Matern, *problem)
        _alone(label, ours[1], 25, f"{peak:.2g} GB")


def vecchia_fits() -> None:
    if wanted(label := "Vecchia fit of Matérn 3/2 with noise, 50,000 sites"):
        new = np.random.default_rng(2).uniform(size=(10_000, 2))
        ours, peer = _both(
            _three_halves, 1.5, *_field(50_000, 1.5, "vecchia"), "vecchia", new, False
        )
        _row(label, ours[1], peer[1], 3, _likelihoods(ours, peer))
        _row("then 10,000 predictions with sd", ours[3], peer[3], 1)
    if wanted(label := "the same fit, 1,000,000 sites"):
        problem = *in_new_process(_field, 1_000_000, 1.5, "vecchia")[0], "vecchia", None, False
        ours, peak = in_new_process(our_fit, _three_halves, *problem)
        _alone(label, ours[1], None, at_most(peak, 6, "GB"))


def _conditional_map(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    _imports()
    gp = gj.GaussianProcess(kernels.Matern(gj.fixed(1.5), 0.1), x, 1.0, 0.3, solver="vecchia")
    start = time.perf_counter()
    prediction = gp.predict(y, gj.Grid((1000, 1000), 1e-3))
    draw = np.asarray(prediction.sample(KEY))
    return time.perf_counter() - start, float(np.std((draw - prediction.mean) / prediction.sd))


def conditional_map() -> None:
    if wanted(label := "a conditional draw on 1,000 x 1,000 from 1,000 sites"):
        (seconds, spread), peak = in_new_process(_conditional_map, *_field(1000, 1.5, "auto"))
        _alone(label, seconds, 30, f"{at_most(peak, 4, 'GB')}; its spread is {spread:.2f} sd")


if __name__ == "__main__":
    comparison_header()
    irregular_fit()
    irregular_gradient()
    print()
    header("Work", "gaussjax", "GPBoost", "Ratio", "Notes")
    dense_fits()
    vecchia_fits()
    conditional_map()

"""ARMA and ARFIMA(p, d, q), against sums of the definition, statsmodels and published fits."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import signal, special
from statsmodels.datasets import macrodata
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_acovf

import gaussjax as gj
from gaussjax import kernels
from tests.support import KEY, assert_close, real_data

LAGS = np.array([*range(24), 57, 300, 4001, 10**6])
ROOTS = {
    "none": [],
    "zero": [0.0],
    "real": [0.6],
    "negative": [-0.95],
    "near one": [0.999],
    "repeated": [0.9, 0.9],
    "complex": [0.97 * np.exp(0.3j), 0.97 * np.exp(-0.3j)],
    "with a zero": [0.8, 0.0],
    "three": [0.7, 0.7, -0.2],
}
THETAS = [[], [-0.95], [0.5, 0.3]]


def by_convolution(d, phi, theta, reach=60_000):
    """The autocovariance of fractional noise, summed against that of the ARMA filter."""
    weights = signal.lfilter([1, *theta], [1, *-phi], np.eye(1, reach)[0])
    short = signal.fftconvolve(weights, weights[::-1])
    k = np.arange(LAGS[-1] + reach, dtype=np.longdouble)
    ratios = np.cumprod(np.append(1, (k + d) / (k + 1 - d)))
    noise = special.gamma(1 - 2 * d) / special.gamma(1 - d) ** 2 * ratios
    return np.array([noise[abs(lag + np.arange(1 - reach, reach))] @ short for lag in LAGS], float)


@pytest.mark.parametrize("roots", ROOTS)
def test_the_autocovariance_is_that_of_the_definition(roots):
    phi = -np.atleast_1d(np.poly(ROOTS[roots]))[1:].real
    theta = THETAS[list(ROOTS).index(roots) % 3] or THETAS[2] * (roots == "none")
    for d in (-0.49, -0.2, 0.0, 1e-9, 0.3, 0.499):
        expected = by_convolution(d, phi, theta)
        assert_close(kernels.arfima(-LAGS, d, phi=phi, theta=theta), expected, 2e-11)
    expected = arma_acovf([1, *-phi], [1, *theta], 400)
    assert_close(kernels.arma(np.arange(400), phi, theta), expected, 1e-11)


@pytest.mark.parametrize(("d", "rho"), [*itertools.product([-0.3, 0.45], [0.5, 1 - 1e-6])])
def test_far_lags_keep_their_relative_accuracy(d, rho):
    """Against the hypergeometric form of Sowell (1992)."""
    with mpmath.workdps(40):
        d_, r = mpmath.mpf(d), mpmath.mpf(rho)

        def exact(k):
            noise = mpmath.gammaprod([1 - 2 * d_, k + d_], [d_, 1 - d_, k + 1 - d_])
            both = sum(mpmath.hyp2f1(d_ + h, 1, 1 - d_ + h, r) for h in (k, -k))
            return float(noise * (both - 1) / (1 - r**2))

        expected = [exact(k) for k in (0, 5, 40, 900)]
    np.testing.assert_allclose(kernels.arfima([0, 5, 40, 900], d, phi=[rho]), expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("at", [(0.0, [0.0, 0.0], [0.0]), (0.3, [1.2, -0.36], [-0.4])])
def test_two_derivatives_exist_at_zero_and_at_repeated_roots(at):
    def covariance(d, phi, theta):
        return kernels.arfima(LAGS[:26], d, phi=phi, theta=theta)

    check_grads(jax.jit(covariance), tuple(map(np.array, at)), 2, ("rev",), 1e-4, 1e-4, 1e-6)


def fitted(kernel, y):
    return gj.fit(gj.GaussianProcess(kernel, gj.Grid(len(y))), np.asarray(y))


def test_lake_huron():
    y = real_data("huron.csv").iloc[:, -1]
    fit, peer = fitted(kernels.ARMA(), y), ARIMA(y.to_numpy(), order=(1, 0, 1)).fit()
    found = [fit.estimates["phi"][0], fit.estimates["theta"][0], fit.estimates["mean"]]
    np.testing.assert_allclose(found, [0.7449, 0.3206, 579.0555], atol=2e-4)
    assert (fit.log_likelihood, fit.aic) == pytest.approx((-103.2453, 214.49), abs=1e-3)
    ours, theirs = fit.forecast(5, known_coefficients=True), peer.get_forecast(5)
    np.testing.assert_allclose(ours.mean, theirs.predicted_mean, atol=1e-3)
    np.testing.assert_allclose(ours.sd, theirs.se_mean, rtol=1e-3)


def test_varves():
    """Shumway and Stoffer's 0.37279 ± 0.02735 is from a conditional likelihood."""
    fit = fitted(kernels.ARFIMA(), np.log(real_data("varve.csv").iloc[:, -1]))
    assert (fit.estimates["d"], fit.stderr["d"]) == pytest.approx((0.37279, 0.02735), abs=5e-4)


def test_us_inflation():
    fit = fitted(kernels.ARFIMA(phi=[0.0]), macrodata.load().data.infl[1:])
    assert (fit.estimates["d"], fit.estimates["phi"][0]) == pytest.approx(
        (0.46865, -0.10573), abs=2e-4
    )
    assert fit.log_likelihood == pytest.approx(-457.1925, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth",
    [
        kernels.ARFIMA(0.25, 2.0, phi=[0.6], theta=[0.4]),
        kernels.ARMA([1.2, -0.6], [-0.5]),
    ],
    ids=repr,
)
def test_a_fit_from_zeros_recovers_the_coefficients(truth):
    y = gj.GaussianProcess(truth, gj.Grid(1000)).sample(KEY)
    fit = fitted(truth.replace({k: 0 * v + (k == "sigma") for k, v in truth.parameters.items()}), y)
    for name, value in truth.parameters.items():
        assert np.all(np.abs(fit.estimates[name] - value) < 3.5 * fit.stderr[name])


def test_orders_of_zero_and_single_numbers(tmp_path):
    assert set(kernels.ARMA([], []).parameters) == {"sigma"}
    assert kernels.ARMA(0.5).parameters["phi"].shape == (1,)
    for kernel in (kernels.ARMA([], []), kernels.ARFIMA(0.1, theta=gj.fixed([0.3, 0.1]))):
        gj.save(gj.GaussianProcess(kernel, gj.Grid(5)), tmp_path / "model")
        assert repr(gj.load(tmp_path / "model").kernel) == repr(kernel)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kernels.ARMA([0.7, 0.4]), "phi must be the coefficients of a stationary"),
        (lambda: kernels.ARFIMA(theta=[1.5]), "theta must be the coefficients of an invertible"),
        (lambda: kernels.arma(0.5, [0.3]), "whole number"),
        (lambda: kernels.ARMA(np.zeros((2, 2))), "phi must be a vector"),
    ],
)
def test_bad_coefficients_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import biject_to
from scipy import integrate, stats

from gaussjax.distributions import InverseExponential, PenalisedSD
from tests.support import KEY


def test_penalised_sd_meets_its_target():
    assert_allclose(jax.jit(lambda prior: prior.cdf(2.0))(PenalisedSD(2.0, 0.01)), 0.99)


def test_inverse_exponential_is_truncated_at_lower():
    lower = np.array([0, 0.5, 100])
    prior, whole = InverseExponential(2.0, lower), stats.invgamma(1, scale=2)
    kept, x = whole.sf(lower), lower + np.array([[0.05], [1], [300]])
    assert_allclose(prior.log_prob(x), whole.logpdf(x) - np.log(kept), rtol=1e-12)
    levels = (whole.cdf(x) - whole.cdf(lower)) / kept
    assert_allclose(prior.cdf(x), levels, rtol=1e-9)
    assert_allclose(prior.icdf(levels), x, rtol=1e-9)
    assert (prior.log_prob(0 * x + lower - 1) == -np.inf).all()
    assert (prior.mean == np.inf).all()
    assert_allclose(biject_to(prior.support)(np.zeros(3)), lower + 1)
    uniform = whole.sf(prior.sample(KEY, (5000,))) / kept
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("mu", "sigma", "h"), [(0, 1, 1), (1.5, 2, 0.25)])
def test_calibration_meets_its_target(mu, sigma, h):
    prior = InverseExponential.calibrate(2.5, 0.05, mu=mu, sigma=sigma, h=h)
    nu, edge = -float(prior.rate) / np.log(0.05), 3 * sigma * np.sqrt(h)

    def ratio(nu):
        delta, beta = sigma * h * np.sqrt(nu), mu / sigma**2
        alpha = np.sqrt(nu / sigma**2 + beta**2)
        noise = stats.norminvgauss(alpha * delta, beta * delta, -mu * h, delta)
        return (1 - integrate.quad(noise.pdf, -edge, edge)[0]) / (2 * stats.norm.sf(3))

    assert_allclose(ratio(nu), 2.5, rtol=1e-8)
    assert ratio(1.1 * nu) < 2.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PenalisedSD(0, 0.1), "u must be positive"),
        (lambda: PenalisedSD(1, 1), "alpha must be strictly between"),
        (lambda: InverseExponential(1, -1), "lower must be zero or positive"),
        (lambda: InverseExponential.calibrate(1), "ratio must be above 1"),
        (lambda: InverseExponential.calibrate(100), "ratio must be below"),
        (lambda: InverseExponential.calibrate(h=[1, 2]), "h must be a single"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

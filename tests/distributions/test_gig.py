import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gaussjax.distributions import GIG, InverseGamma, InverseGaussian
from tests.support import KEY, reference

LEVELS = np.array([1e-14, 1e-3, 0.4, 0.9, 1 - 1e-7])


def columns(cases):
    return np.array(cases, float).T[..., None]


@pytest.mark.parametrize(
    ("name", "family"), [("gig", GIG), ("ig", InverseGaussian), ("igam", InverseGamma)]
)
def test_reference_figures(name, family):
    cases = reference("distributions")[name]
    law = family(*columns([list(case["params"].values()) for case in cases]))
    x, d, p, prob, q = (np.array([case[k] for case in cases]) for k in ("x", "d", "p", "prob", "q"))
    assert_allclose(np.exp(law.log_prob(x)), d, rtol=1e-8)
    assert_allclose(law.cdf(x), p, rtol=1e-8)
    assert_allclose(law.icdf(prob), q, rtol=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
def test_gamma_and_inverse_gamma_limits(sign):
    shape = np.array([[0.05], [0.5], [3.5], [60], [1e4]])
    law = GIG(sign * shape, (2 + 2 * sign) + 0 * shape, (2 - 2 * sign) + 0 * shape)
    exact = stats.gamma(shape, scale=0.5) if sign > 0 else stats.invgamma(shape, scale=2)
    levels = np.tile(LEVELS, (5, 1))
    x = exact.ppf(levels)
    assert_allclose(law.icdf(levels), x, rtol=1e-9)
    assert_allclose(law.cdf(x), levels, rtol=1e-9)
    assert_allclose(law.log_prob(x), exact.logpdf(x), rtol=0, atol=1e-9)
    expected = np.array(exact.stats("mvsk"))
    expected[3] += 3
    if sign < 0:
        # SciPy has NaN for a kurtosis that diverges.
        expected[3, 2] = np.inf
        same = InverseGamma(shape, 2.0)
        assert_allclose(jax.jit(lambda d: (d.skewness, d.kurtosis))(same), expected[2:])
    assert_allclose([law.mean, law.variance, law.skewness, law.kurtosis], expected, rtol=1e-8)

    edges = np.tile([-1, 0, np.inf, np.nan, 1e308], (5, 1))
    assert_allclose(law.cdf(edges), [[0, 0, 1, np.nan, 1]] * 5, atol=1e-12)
    assert (law.log_prob(edges)[:, :3] == -np.inf).all()


def test_extreme_parameters_against_mpmath():
    cases = [(0, 1e-6, 1e-6), (-1, 1e8, 1), (0.3, 1e9, 1e9), (-40, 30, 20), (45, 5, 100)]
    law, levels = GIG(*columns(cases)), np.tile(LEVELS, (5, 1))
    x = np.asarray(law.icdf(levels))
    assert_allclose(law.cdf(x), levels, rtol=1e-9)
    density = np.asarray(law.log_prob(x))
    moments = np.hstack([law.mean, law.variance, law.skewness, law.kurtosis])
    with mpmath.workdps(50):
        for row, case in enumerate(cases):
            p, a, b = map(mpmath.mpf, case)
            mass = [
                2 * (b / a) ** ((p + k) / 2) * mpmath.besselk(p + k + 1e-25, mpmath.sqrt(a * b))
                for k in range(5)
            ]
            logs = [
                (p - 1) * mpmath.log(v) - (a * v + b / v) / 2 - mpmath.log(mass[0]) for v in x[row]
            ]
            assert_allclose(density[row], np.array(logs, float), rtol=0, atol=1e-9)
            m1, m2, m3, m4 = (m / mass[0] for m in mass[1:])
            variance, third = m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3
            fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
            expected = [m1, variance, third / variance**1.5, fourth / variance**2]
            assert_allclose(moments[row], np.array(expected, float), rtol=1e-8)


def test_inverse_gaussian_against_scipy():
    law, exact = InverseGaussian(2.0, 0.5), stats.invgauss(1.0, scale=0.5)
    found = jax.jit(lambda d: (d.mean, d.variance, d.skewness, d.kurtosis - 3))(law)
    assert_allclose(found, exact.stats("mvsk"))
    assert stats.kstest(law.sample(KEY, (20_000,)), exact.cdf).pvalue > 1e-3


@pytest.mark.sole_check
@pytest.mark.study
def test_draws_have_unbiased_gradients():
    theta = np.array([-1.0, 2.0, 3.0])
    found = jax.grad(lambda theta: GIG(*theta).sample(KEY, (20_000,)).mean())(theta)
    assert_allclose(found, jax.grad(lambda theta: GIG(*theta).mean)(theta), rtol=0.04)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GIG(1, -1, 1), "a must be zero or positive"),
        (lambda: GIG(1, 0, 1), "a must be positive unless p < 0"),
        (lambda: GIG(0, 1, 0), "b must be positive unless p > 0"),
        (lambda: InverseGaussian(1, 0), "b must be positive"),
        (lambda: InverseGamma(0, 1), "concentration must be positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

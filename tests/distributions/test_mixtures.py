import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

from gaussjax.distributions import GAL, NIG, NormalNIG, SkewT
from tests.support import KEY, reference

study = functools.partial(pytest.param, marks=pytest.mark.study)

# mu, sigma, nu, h. The tables have the shape of the reference figures, and so share their programs.
HARD = [
    (0.5, 1, 1e6, 1),
    (-2, 0.7, 3, 1e-4),
    (30, 0.1, 2.5, 1),
    (0, 1e-3, 40, 0.005),
    (-1, 2, 1e6, 1e-4),
    (1, 1, 5, 0.1),
]
LEVELS = np.array([1e-100, 1e-12, 1e-3, 0.2, 0.48, 0.77, 0.999, 1 - 1e-9])
SIGMA_NORMAL = 0.4


def build(family, loc, mu, sigma, nu, h):
    extra = (SIGMA_NORMAL + 0 * mu,) if family is NormalNIG else ()
    return family(loc, mu, sigma, nu, *extra, h=h)


def hard(family):
    mu, sigma, nu, h = np.array(HARD).T[..., None]
    # A pole at 0 keeps the digits of the quantiles next to it.
    return build(family, 0 * mu, mu, sigma, nu, h)


def by_trapezoids(family, x, mu, sigma, nu, h):
    """Log-density and distribution function, from the definition, on a fine graded grid."""
    t = np.linspace(-22, 22, 24_001 if family is GAL else 12_001)
    grid, log_step = 1e-4 * np.sinh(t), np.log(np.cosh(t))
    x = x + mu * h * nu / (nu - 2) if family is SkewT else x

    def terms(s):
        capped = np.clip(s, -650, 650)
        if family is GAL:
            prior = -nu * h * (np.expm1(np.minimum(s, 650)) - s)
        elif family is SkewT:
            prior = -nu / 2 * (np.expm1(np.minimum(-s, 650)) + s)
        else:
            prior = -s / 2 - 2 * nu * h * np.sinh(capped / 2) ** 2
        v = h * np.exp(capped)
        sd = np.sqrt(sigma**2 * v + (SIGMA_NORMAL**2 * h if family is NormalNIG else 0))
        z = np.clip((x - mu * v) / sd, -1e100, 1e100)
        return prior, prior - z**2 / 2 - np.log(sd * np.sqrt(2 * np.pi)), z

    total = special.logsumexp(terms(grid)[0] + log_step)
    centre = 0
    for _ in range(3):
        centre += grid[terms(centre + grid)[1].argmax()]
    prior, joint, z = terms(centre + grid)
    cdf = np.exp(prior + log_step - total) @ special.ndtr(z)
    return special.logsumexp(joint + log_step) - total, cdf


@pytest.mark.parametrize("family", [NIG, GAL])
def test_reference_figures(family):
    cases = reference("distributions")[family.__name__.lower()]
    cases = (cases * 2)[: len(HARD)]
    delta, mu, sigma, nu, h = (
        np.array([[case["params"].get(name, 1.0)] for case in cases])
        for name in ("delta", "mu", "sigma", "nu", "h")
    )
    x, d, p, prob, q = (np.array([case[k] for case in cases]) for k in ("x", "d", "p", "prob", "q"))
    law = family(delta * h, mu, sigma, nu, h)
    assert_allclose(np.exp(law.log_prob(x)), d, rtol=1e-8)
    assert_allclose(law.cdf(x), p, rtol=1e-8)
    assert_allclose(law.icdf(np.tile(prob, 2)[:, :8])[:, :5], q, rtol=1e-8, atol=1e-10)

    cases = reference("distributions")["moments"]
    cases = [case for case in cases if case["family"] == family.__name__.lower()]
    mu, sigma, nu, h = (np.array([case[k] for case in cases]) for k in ("mu", "sigma", "nu", "h"))
    law = family(-mu * h, mu, sigma, nu, h)
    assert_allclose(law.mean, 0, atol=1e-15)
    for name in ("variance", "skewness", "kurtosis"):
        assert_allclose(getattr(law, name), [case[name] for case in cases], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.sole_check
@pytest.mark.parametrize("family", [NIG, GAL, SkewT, study(NormalNIG)])
def test_far_tails_and_extreme_parameters(family):
    law, levels = hard(family), np.tile(LEVELS, (len(HARD), 1))
    if family is GAL:
        # With nu h = 3e-4, the middle quantiles lie nearer to the pole than any float.
        levels[1, 3:6] = 0.01, 0.03, 0.97
    if family is SkewT:
        # A heavy tail ends in a step too sharp for the reference's grid.
        levels[1, :2], levels[2, -1] = (1e-7, 1e-5), 0.9999
    x = np.asarray(law.icdf(levels))
    expected = np.array(
        [
            [by_trapezoids(family, at, *case) for at in row]
            for row, case in zip(x, HARD, strict=True)
        ]
    )
    assert_allclose(law.log_prob(x), expected[..., 0], rtol=0, atol=1e-9)
    assert_allclose(law.cdf(x), expected[..., 1], rtol=1e-9)
    assert_allclose(expected[..., 1], levels, rtol=1e-8)


@pytest.mark.sole_check
@pytest.mark.parametrize("family", [NIG, GAL, SkewT, study(NormalNIG)])
def test_limits_poles_and_nan(family):
    x = np.tile([-np.inf, np.inf, np.nan, 0, -1e200, 1e200, 1e-250, -1e-250], (len(HARD), 1))
    law = hard(family)
    density, cdf = np.asarray(law.log_prob(x)), np.asarray(law.cdf(x))
    assert (density[:, :2] == -np.inf).all() and np.isnan(density[:, 2]).all()
    assert (density[:, 4:6] < -400).all() and np.isfinite(density[:, 6:]).all()
    assert_allclose(cdf[:, [0, 1, 2, 4, 5]], [[0, 1, np.nan, 0, 1]] * len(HARD), atol=1e-200)
    assert (np.diff(cdf[:, [7, 3, 6]]) > -1e-13).all()
    has_pole = [family is GAL and nu * h <= 0.5 for _, _, nu, h in HARD]
    assert (density[:, 3] == np.inf).tolist() == has_pole
    ends = law.icdf(np.resize([0, 1, np.nan, 0.5], x.shape))
    assert_allclose(ends[:, :3], [[-np.inf, np.inf, np.nan]] * len(HARD))


def test_symmetric_skew_t_is_students():
    nu, one = np.array([[0.3], [1], [2], [3.5], [9], [300]]), np.ones((6, 1))
    law, exact = SkewT(one, 0 * one, 3 * one, nu, 4 * one), stats.t(nu, 1, 6)
    x = one * [-1e30, -1e4, -3, 1, 1.5, 20, 1e3, 1e12]
    assert_allclose(law.log_prob(x), exact.logpdf(x), rtol=1e-11)
    assert_allclose(law.cdf(x), exact.cdf(x), rtol=1e-10)
    levels = one * np.maximum(LEVELS, 1e-20)
    assert_allclose(exact.cdf(law.icdf(levels)), levels, rtol=1e-9)
    variance, skewness, excess = exact.stats("vsk")
    assert_allclose(law.variance, variance)
    assert_allclose(law.skewness, skewness)
    assert_allclose(law.kurtosis, excess + 3)


@pytest.mark.parametrize("family", [SkewT, NormalNIG])
def test_moments_are_those_of_the_density(family):
    mu, sigma, nu, h = np.array([(0.7, 1.3, 30, 0.5), (-1, 1, 20, 2)] * 3).T[..., None]
    law, t = build(family, 0 * mu, mu, sigma, nu, h), np.linspace(-9, 9, 160) + 0 * mu
    x = np.sinh(t)
    weights = np.exp(np.hstack([law.log_prob(part) for part in np.hsplit(x, 20)]))
    weights *= np.cosh(t) * 18 / 159
    mean = (weights * x).sum(axis=1, keepdims=True)
    m2, m3, m4 = ((weights * (x - mean) ** k).sum(axis=1, keepdims=True) for k in (2, 3, 4))
    found = jax.jit(lambda d: (d.mean, d.variance, d.skewness, d.kurtosis))(law)
    assert_allclose(found, (mean, m2, m3 / m2**1.5, m4 / m2**2), rtol=1e-7, atol=1e-9)


def test_missing_moments():
    law = SkewT(0.0, -1.0, 1.0, np.array([3, 5, 7]))
    found = jax.jit(lambda d: (d.variance[0], d.skewness[:2], d.kurtosis))(law)
    assert_allclose(np.hstack(found), [np.inf, np.nan, -np.inf, np.nan, np.inf, np.inf])


@pytest.mark.sole_check
@pytest.mark.parametrize("family", [NIG, study(GAL), study(SkewT), study(NormalNIG)])
def test_draws_follow_the_law(family):
    law, levels = hard(family), np.tile([0.01, 0.03, 0.2, 0.4, 0.6, 0.8, 0.97, 0.99], (6, 1))
    draws = np.asarray(law.sample(KEY, (40_000,)))
    assert draws.shape == (40_000, len(HARD), 1)
    x = np.asarray(law.icdf(levels))
    error = (np.mean(draws <= x, axis=0) - levels) / np.sqrt(levels * (1 - levels) / len(draws))
    # Nearer to a pole than this, V is below the smallest float.
    assert np.abs(error[np.abs(x) > 1e-150]).max() < 4


def assert_derivatives(function, points, tolerance):
    """Reverse mode and the Hessian, against differences of the value and of the gradient."""

    def with_gradient(theta):
        value, gradient = jax.value_and_grad(function)(theta)
        return gradient, (value, gradient)

    points = np.array(points, float)
    steps = 1e-4 * np.multiply.outer([0, -2, -1, 1, 2], np.eye(points.shape[1]))
    shifted = points[:, None, None] + steps
    results = jax.jit(jax.vmap(jax.jacfwd(with_gradient, has_aux=True)))(
        shifted.reshape(-1, points.shape[1])
    )
    hessian, value, gradient = (
        np.reshape(x, shifted.shape[:3] + x.shape[1:]) for x in jax.tree.leaves(results)
    )
    assert np.isfinite(hessian).all()
    weights = np.array([0, 1, -8, 8, -1]) / 12e-4
    for found, below in ((gradient, value), (hessian, gradient)):
        differences = np.tensordot(weights, below, (0, 1))
        assert_allclose(found[:, 0, 0], differences, rtol=tolerance, atol=tolerance)
    return gradient[:, 0, 0], hessian[:, 0, 0]


@pytest.mark.sole_check
@pytest.mark.parametrize("family", [NIG, study(GAL), study(SkewT), study(NormalNIG)])
def test_log_density_has_two_derivatives(family):
    def log_density(theta):
        x, mu, sigma, log_nu, log_h = theta
        return build(family, 0.0, mu, sigma, jnp.exp(log_nu), jnp.exp(log_h)).log_prob(x)

    points = [(2, 0, 1, np.log(1e6), 0), (0, 0, 1, 2, 0), (0.3, 0, 1, 2, 0), (1, 1, 1, 1, 0)]
    points += [(0.4, -1, 2, 1, -9), (0.5, 1, 1, np.log(4), np.log(1 / 8)), (1, 1, 1, 4.6, 0)]
    gradient, hessian = assert_derivatives(log_density, points, 1e-6)
    if family is not NormalNIG:
        # At large nu, the first term of Edgeworth's series is all that depends on it.
        term = (7 / 4 if family is SkewT else -5 / 8) * 1e-6
        assert_allclose([-gradient[0, 3], hessian[0, 3, 3]], term, rtol=1e-4)


@pytest.mark.sole_check
@pytest.mark.study
@pytest.mark.parametrize(("family", "method"), [(NIG, "icdf"), (GAL, "cdf"), (SkewT, "cdf")])
def test_probabilities_and_quantiles_have_two_derivatives(family, method):
    def function(theta):
        return getattr(family(*theta[1:]), method)(theta[0])

    assert_derivatives(function, [(0.3, 0, 0, 1, 5), (0.9, 1, -1, 0.5, 9)], 1e-6)


@pytest.mark.sole_check
@pytest.mark.study
@pytest.mark.parametrize("family", [NIG, GAL])
def test_draws_have_unbiased_gradients(family):
    def variance(theta):
        return family(0.0, *theta).sample(KEY, (40_000,)).var()

    theta = jnp.array([1.0, 0.5, 2.0, 1.5])
    expected = jax.grad(lambda theta: family(0.0, *theta).variance)(theta)
    assert_allclose(jax.grad(variance)(theta), expected, rtol=0.06)


@pytest.mark.study
def test_gradients_stay_finite_next_to_a_pole():
    def total(nu):
        law = GAL(0.0, 1.0, 1.0, nu)
        return law.sample(KEY, (50,)).sum() + law.cdf(np.array([-1e-200, 1e-200, 0.5])).sum()

    assert np.isfinite(jax.grad(total)(1e-3))


@pytest.mark.study
def test_nuts_recovers_the_parameters():
    data = NIG(0.0, 1.0, 0.5, 2.0).sample(KEY, (400,))

    def model():
        mu = numpyro.sample("mu", SkewT(0.0, 0.5, 2.0, 6.0))
        numpyro.sample("data", NIG(0.0, mu, 0.5, 2.0), obs=data)

    chain = MCMC(NUTS(model), num_warmup=100, num_samples=200, progress_bar=False)
    chain.run(KEY)
    mu = chain.get_samples()["mu"]
    assert abs(mu.mean() - 1) < 4 * mu.std() < 0.3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NIG(0, 0, -1, 1), "sigma must be positive, but got -1"),
        (lambda: GAL(0, 0, 1, [1, 0]), "nu must be positive, but got 0"),
        (lambda: GAL(0, np.nan, 1, 1), "mu must be finite"),
        (lambda: NIG(0, 0, 1, 1, h=0), "h must be positive"),
        (lambda: SkewT(0, 1, 1, 2), "nu must be above 2"),
        (lambda: NormalNIG(0, 0, 1, 1, -1), "sigma_normal must be zero or positive"),
        (lambda: NIG([0, 0], [0, 0, 0], 1, 1), r"mu has \(3,\)"),
        (lambda: NIG([0, 0], 0, 1, 1).cdf([1, 2, 3]), "value has shape"),
        (lambda: NIG(0, 0, 1, 1).icdf(1.5), "q must be a probability"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_bad_traced_parameters_are_rejected_quietly():
    density = jax.jit(jax.vmap(lambda nu: SkewT(0.0, 1.0, 1.0, nu).log_prob(0.5)))
    assert (density(np.array([-1, 2, np.nan, 3])) == -np.inf).tolist() == [True] * 3 + [False]

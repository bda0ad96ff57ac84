"""Profile intervals, against a likelihood in dense algebra that SciPy maximises."""

import pickle

import jax
import numpy as np
import pytest
from numpyro.distributions import Beta
from scipy import stats
from scipy.linalg import toeplitz
from scipy.optimize import minimize

import gaussjax as gj
from gaussjax import kernels, latent
from tests.support import KEY, compilations

N = 120
LAGS = np.arange(N)
CUT = stats.chi2.ppf(0.95, 1) / 2


def fgn(hurst):
    powers = np.abs([LAGS + 1, LAGS - 1, LAGS]) ** (2 * hurst)
    return toeplitz([0.5, 0.5, -1] @ powers)


def fall(log_density, start, held, value):
    """From the maximum to that with one entry of the vector held."""

    def least(complete, start):
        found = minimize(lambda v: -log_density(complete(v)), start, method="Nelder-Mead")
        return minimize(lambda v: -log_density(complete(v)), found.x).fun

    rest = np.delete(start, held)
    return least(lambda v: np.insert(v, held, value), rest) - least(lambda v: v, start)


@pytest.fixture(scope="module")
def series():
    gp = gj.GaussianProcess(kernels.FGN(0.85, 2.0), gj.Grid(N), mean=1.0)
    return gp, np.asarray(gp.sample(KEY))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["ml", "reml", "prior"])
def test_each_end_is_where_the_likelihood_has_fallen_by_half_the_quantile(series, how):
    (gp, y), priors = series, {"hurst": Beta(4, 2)} if how == "prior" else None
    fit = gj.fit(gp, y, method="reml" if how == "reml" else "ml", priors=priors)

    def log_density(vector):
        hurst, sigma, mean = np.clip(vector[0], 0.01, 0.99999), vector[1], vector[2]
        covariance = sigma**2 * fgn(hurst)
        value = stats.multivariate_normal.logpdf(y - mean, cov=covariance)
        value -= (how == "reml") * np.log(np.linalg.inv(covariance).sum()) / 2
        return value + (how == "prior") * stats.beta.logpdf(hurst, 4, 2)

    start, intervals = np.array(list(fit.estimates.values())), fit.interval(method="profile")
    for held, (name, ends) in enumerate(intervals.items()):
        assert ends[0] < fit.estimates[name] < ends[1]
        for end in ends:
            assert fall(log_density, start, held, end) == pytest.approx(CUT, abs=0.01), name


def test_a_curve_passes_through_the_fit_and_compiles_nothing_more(series, tmp_path):
    fit = gj.fit(*series)
    curve = fit.profile("hurst")
    assert curve.ends == fit.interval(method="profile")["hurst"]
    assert curve.values[np.argmax(curve.log_likelihood)] == pytest.approx(fit.estimates["hurst"])
    assert curve.log_likelihood.max() == pytest.approx(fit.log_likelihood, abs=1e-6)
    with compilations() as events:
        fit.profile("sigma")
    assert not events
    held = gj.GaussianProcess(kernels.FGN(gj.fixed(0.7)), gj.Grid(N))
    right = gj.fit(held, series[1]).log_likelihood
    assert fit.profile("hurst", [0.7]).log_likelihood == pytest.approx([right], abs=1e-6)
    gj.save(curve, tmp_path / "curve.gj")
    gj.save(fit, tmp_path / "fit.gj")
    assert repr(gj.load(tmp_path / "curve.gj")) == repr(curve)
    for again in (gj.load(tmp_path / "fit.gj"), pickle.loads(pickle.dumps(fit))):
        assert again.profile("hurst").ends == pytest.approx(curve.ends)
    assert gj.plot.profile(fit, "hurst").get_xlabel() == "hurst"


def test_what_has_no_profile_is_refused(series):
    fit = gj.fit(*series)
    with pytest.raises(ValueError, match=r"hurst.*sigma.*mean"):
        fit.profile("H")
    with pytest.raises(ValueError, match="inside the range of hurst"):
        fit.profile("hurst", [1.5])
    with pytest.raises(ValueError, match=r"wald.*profile"):
        fit.interval(method="bootstrap")
    with pytest.raises(ValueError, match="a fit and a name"):
        gj.plot.profile(fit)


def test_a_fit_says_when_its_mean_costs_it_coverage(series):
    gp, y = series
    assert 'method="reml").interval(method="profile")' in repr(gj.fit(gp, y))
    assert "note" not in repr(gj.fit(gp, y, method="reml"))
    assert "note" not in repr(gj.fit(gp, np.diff(y, append=0)))


@pytest.mark.slow
def test_at_a_bound_the_interval_is_one_sided():
    gp = gj.GaussianProcess(kernels.Exponential(8.0), gj.Grid(N), noise=0.3)
    white = np.random.default_rng(0).normal(size=N)
    y = np.linalg.cholesky(toeplitz(np.exp(-((LAGS / 8) ** 1.3)))) @ white
    with pytest.warns(UserWarning, match="one-sided"):
        fit = gj.fit(gp, y)

    def log_density(vector):
        covariance = vector[1] ** 2 * toeplitz(np.exp(-LAGS / abs(vector[0])))
        return stats.multivariate_normal.logpdf(
            y - vector[2], cov=covariance + vector[3] ** 2 * np.eye(N)
        )

    intervals, start = fit.interval(method="profile"), np.array(list(fit.estimates.values()))
    assert intervals["noise.sigma"][0] == 0
    for held, end in ((3, intervals["noise.sigma"][1]), (0, intervals["lengthscale"][0])):
        assert fall(log_density, start, held, end) == pytest.approx(CUT, abs=0.01)
    curve = fit.profile("noise.sigma")
    assert np.sum(curve.log_likelihood < fit.log_likelihood - 0.1) >= 3


@pytest.mark.slow
def test_derived_values_have_intervals():
    x = np.linspace(0, 30, N)
    model = latent.Model(latent.Field(latent.Matern(latent.Mesh(x), 1.0), x, 2.0), noise=0.3)
    fit = gj.fit(model, model.sample(KEY))
    for intervals in (fit.interval(), fit.interval(method="profile")):
        assert "field.range" in intervals
        kappa = np.array(intervals["field.kappa"])
        np.testing.assert_allclose(intervals["field.range"], 12**0.5 / kappa[::-1], rtol=1e-3)
    assert list(fit.interval()) == list(fit.estimates)
    density = jax.jit(lambda values: model.replace(values).log_prob(fit.y))

    def log_density(vector):
        kappa, sd, noise = np.exp(vector[:3])
        values = kappa, sd * 2 * kappa**1.5, vector[3], noise
        return float(density(dict(zip(fit.estimates, values, strict=True))))

    start = np.append(np.log([fit.estimates["field.kappa"], fit.derived["field.sd"], 0.3]), 0)
    for end in intervals["field.sd"]:
        assert fall(log_density, start, 1, np.log(end)) == pytest.approx(CUT, abs=0.01)


@pytest.mark.slow
def test_coefficients_that_share_a_constraint():
    model = latent.Model(latent.Field(latent.AR(N, [0.5, 0.3]), LAGS), noise=gj.fixed(0.1))
    fit = gj.fit(model, model.sample(KEY))
    density = jax.jit(lambda values: model.replace(values).log_prob(fit.y))

    def log_density(v):
        return max(-1e9, float(density({"field.phi": v[:2], "field.sigma": v[2], "mean": v[3]})))

    start = np.hstack(list(fit.estimates.values()))
    for end in fit.profile("field.phi[0]").ends:
        assert fall(log_density, start, 0, end) == pytest.approx(CUT, abs=0.01)

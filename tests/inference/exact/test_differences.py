"""The search by values ends where the search by exact derivatives does, or hands over to it."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Beta, Normal, constraints

import gaussjax as gj
from gaussjax import kernels
from gaussjax.inference._exact import search
from gaussjax.inference._exact.objective import Objective
from tests.support import KEY, assert_close

TRUTHS = {
    "fGn": kernels.FGN(0.8),
    "fBM": kernels.FBM(0.4),
    "Matérn": kernels.Matern(0.8, 6.0),
    "cycle": kernels.Cosine(11.3) * kernels.Exponential(200.0),
    "fOU": kernels.FOU1(0.7, 0.2),
}
OPTIONS = {
    "ml": {},
    "reml": {"method": "reml"},
    "priors": {"priors": {"beta": Normal(0.0, 1.0)}},
}
CASES = list(itertools.product(TRUTHS, ("grid", "gaps", "scattered"), OPTIONS))
QUICK = [("fGn", "gaps", "reml"), ("cycle", "scattered", "priors")]


def no_derivatives(*arguments):
    raise AssertionError("The search by values gave up.")


def assert_same_fit(found, wanted):
    assert found.converged and found.warnings == wanted.warnings
    # Either search stops some 1e-8 short of a bound. Under a prior the likelihood has a slope.
    allowed = 1e-5 if found.method == "map" else 1e-7 if found.warnings else 1e-8
    assert abs(found.log_likelihood - wanted.log_likelihood) < allowed
    for name, error in wanted.stderr.items():
        if np.isfinite(error).all():
            assert np.all(abs(found.estimates[name] - wanted.estimates[name]) < 1e-4 * error)
            assert_close(found.stderr[name], error, 5e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No standard error")
@pytest.mark.parametrize(
    ("truth", "layout", "options"),
    [case if case in QUICK else pytest.param(*case, marks=pytest.mark.study) for case in CASES],
)
def test_values_find_the_same_maximum(truth, layout, options, monkeypatch):
    random = np.random.default_rng(CASES.index((truth, layout, options)))
    x = np.arange(150.0) + (layout == "scattered" and truth != "fGn") * random.random(150)
    design = {"covariates": random.normal(size=(150, 1)), "beta": [0.5]}
    gp = gj.GaussianProcess(TRUTHS[truth], x, noise=0.3, **design)
    y = np.where((layout == "gaps") & (random.random(150) < 0.1), np.nan, gp.sample(KEY))
    with monkeypatch.context() as patch:
        patch.setattr(search, "minimise", no_derivatives)
        found = gj.fit(gp, y, **OPTIONS[options])
    monkeypatch.setattr(Objective, "suits_values", False)
    assert_same_fit(found, gj.fit(gp, y, **OPTIONS[options]))


class Rough(kernels.Stationary):
    """An exponential kernel whose values are rounded, though its derivatives are not."""

    reach: float = gj.parameter(constraints.positive, 3.0)
    sigma: float = gj.parameter(constraints.positive, amplitude=True)

    def autocovariance(self, lag):
        smooth = jnp.exp(-lag / self.reach)
        rounding = jnp.round(smooth, 7) - jnp.round(smooth, 15)
        return self.sigma**2 * (smooth + rounding)


def test_rounding_error_is_noticed():
    gp = gj.GaussianProcess(kernels.Exponential(3.0), gj.Grid(100))
    y = gp.sample(KEY)
    wanted, found = gj.fit(gp, y), gj.fit(gj.GaussianProcess(Rough(), gj.Grid(100)), y)
    assert_close(found.estimates["reach"], wanted.estimates["lengthscale"], 1e-4)
    assert_close(found.stderr["reach"], wanted.stderr["lengthscale"], 1e-4)


@pytest.mark.slow
def test_a_maximum_at_infinite_smoothness_needs_no_derivatives(monkeypatch):
    x = np.random.default_rng(0).uniform(0, 30, 60)
    y = np.sin(x / 2) + 0.1 * np.random.default_rng(1).normal(size=60)
    monkeypatch.setattr(search, "minimise", no_derivatives)
    limit = gj.fit(gj.GaussianProcess(kernels.SquaredExponential(), x, noise=1.0), y)
    with pytest.warns(UserWarning, match="No standard error for nu"):
        fit = gj.fit(gj.GaussianProcess(kernels.Matern(), x, noise=1.0), y)
    assert abs(fit.log_likelihood - limit.log_likelihood) < 1e-6


def test_the_likelihood_under_a_prior_is_that_of_the_estimates():
    gp = gj.GaussianProcess(kernels.FGN(0.8), gj.Grid(100))
    fit = gj.fit(gp, y := gp.sample(KEY), priors={"hurst": Beta(20.0, 20.0)})
    assert abs(fit.log_likelihood - fit.model.log_prob(y)) < 1e-9

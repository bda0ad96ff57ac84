"""Each entry of a parameter keeps the bounds that its own prior gives it."""

import numpy as np
import pytest
from numpyro import distributions as dist
from numpyro.distributions import constraints
from scipy import optimize, stats

import gaussjax as gj
from gaussjax import kernels, latent
from gaussjax.inference._coordinates import Coordinates
from gaussjax.inference._mcmc.density import with_defaults
from gaussjax.params import Range
from tests.support import assert_close

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(60, 2))
Y = X @ [-0.5, 3.0] + RANDOM.normal(size=60)
WHITE = kernels.FGN(gj.fixed(0.5), gj.fixed(1.0))
GP = gj.GaussianProcess(WHITE, gj.Grid(60), gj.fixed(0.0), covariates=X)
LOW, HIGH = np.array([-1.0, 0.0]), np.array([1.0, 5.0])
PRIORS = {
    "uniform": (dist.Uniform(LOW, HIGH), stats.uniform(LOW, HIGH - LOW)),
    "one event": (dist.Uniform(LOW, HIGH).to_event(1), stats.uniform(LOW, HIGH - LOW)),
    "from below": (dist.TruncatedNormal(low=LOW), stats.truncnorm(LOW, np.inf)),
}


@pytest.mark.parametrize("name", PRIORS)
def test_the_mode_under_bounds_by_entry(name, tmp_path):
    prior, law = PRIORS[name]
    expected = optimize.minimize(
        lambda beta: np.sum((Y - X @ beta) ** 2) / 2 - law.logpdf(beta).sum(),
        [-0.4, 2.9],
        method="Nelder-Mead",
        tol=1e-10,
    )
    fit = gj.fit(GP, Y, priors={"beta": prior})
    assert_close(fit.estimates["beta"], expected.x, 1e-5)
    gj.save(fit, tmp_path / "fit.npz")
    assert_close(gj.load(tmp_path / "fit.npz").interval(), fit.interval(), 1e-14)


def test_a_default_prior_keeps_declared_bounds_by_entry():
    allowed = {"a": constraints.interval(LOW, HIGH)}
    kernel = kernels.Custom(lambda lag, a: a[1] * (lag == 0), {"a": [0.0, 3.0]}, allowed)
    size = (coordinates := Coordinates.of(kernel, {})).size
    prior = with_defaults({}, coordinates, np.zeros(size), np.eye(size), 1)["a"]
    assert_close((prior.low, prior.high), (LOW, HIGH), 0)


def test_bounds_that_print_alike_are_still_told_apart():
    assert Range(constraints.greater_than(LOW)) != Range(constraints.greater_than(LOW + 1e-12))


def test_a_support_that_is_no_box_is_imposed_or_refused():
    with pytest.raises(ValueError, match="ties its entries together"):
        gj.fit(GP, Y, priors={"beta": dist.Dirichlet(np.ones(2))})
    partly = dist.TruncatedNormal(low=np.array([-np.inf, 0]), validate_args=False)
    with pytest.raises(ValueError, match="some entries and not others"):
        gj.fit(GP, Y, priors={"beta": partly})
    priors = {"phi": dist.Uniform(0.0, 0.5, validate_args=False)}
    log_prior = Coordinates.of(latent.AR(5, [0.2, 0.2]), priors).log_prior
    assert log_prior(priors, latent.AR(5, [0.2, 0.2])) == pytest.approx(2 * np.log(2))
    assert log_prior(priors, latent.AR(5, [0.2, -0.2])) == -np.inf

"""Models without a field, coefficients by name, and priors on varying values."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpyro.infer.util import log_density
from scipy import stats
from scipy.optimize import minimize

import gaussjax as gj
from gaussjax import latent
from tests.support import assert_close

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(RANDOM.normal(size=(300, 2)), columns=["x", "z"])
FRAME["y"] = 1 + 2 * FRAME.x - FRAME.z + 0.5 * RANDOM.standard_t(3, 300)


def test_gaussian_errors_give_least_squares(tmp_path):
    model, y = latent.Model.from_formula("y ~ x + z", FRAME)
    fit, peer = gj.fit(model, y, method="reml"), smf.ols("y ~ x + z", FRAME).fit()
    gj.save(fit, tmp_path / "fit")
    fit = gj.load(tmp_path / "fit", formula="y ~ x + z")
    assert (fit.model.fields, fit.model.condition(y).node_draws()) == ({}, {})
    assert str(fit).startswith("Regression on 300")
    assert_close(fit.estimates["beta"], peer.params.to_numpy()[1:], 1e-9)
    assert_close(fit.stderr["beta"], peer.bse.to_numpy()[1:], 1e-6)
    assert_close(fit.predict(FRAME[:4]).sd, peer.get_prediction(FRAME[:4]).se_mean, 1e-6)
    assert_close(fit.residuals(), peer.resid.to_numpy() / peer.scale**0.5, 1e-6)
    with pytest.raises(ValueError, match="size="):
        latent.Model([])


@pytest.mark.slow
def test_t_errors_give_the_maximum_of_the_t_density():
    x, y = FRAME[["x", "z"]].to_numpy(), FRAME.y.to_numpy()

    def loss(p):
        return -stats.t.logpdf(y, np.exp(p[4]), p[0] + x @ p[1:3], np.exp(p[3])).sum()

    best = minimize(loss, [1, 2, -1, 0, 1]).x
    fit = gj.fit(latent.Model([], noise=latent.StudentT(), covariates=x), y)
    found, errors = (np.hstack(list(own.values())) for own in (fit.estimates, fit.stderr))
    assert np.all(np.abs(found - np.append(best[:3], np.exp(best[3:]))) < 0.15 * errors)
    assert_close(fit.predict(x[:3]).mean, found[0] + x[:3] @ found[1:3], 1e-9)


def test_a_formula_takes_its_coefficients_by_name():
    model, y = latent.Model.from_formula("y ~ x + z", FRAME, beta={"z": gj.fixed(-1.0)})
    peer = smf.ols("I(y + z) ~ x", FRAME).fit()
    assert_close(gj.fit(model, y).estimates["beta"], [peer.params.x, -1], 1e-9)
    known = {"mean": gj.fixed(1.0), "beta": gj.fixed([2.0, -1.0])}
    assert set(gj.unconstrain(latent.Model.from_formula("y ~ x + z", FRAME, **known)[0])[0]) == {
        "noise.sigma"
    }
    with pytest.raises(ValueError, match="beta names 'w'"):
        latent.Model.from_formula("y ~ x", FRAME, beta={"w": 1.0})
    with pytest.raises(ValueError, match="no intercept"):
        latent.Model.from_formula("y ~ 0 + x", FRAME, mean=1.0)


def test_a_prior_on_varying_values_counts_once_for_each_row():
    x, y = FRAME.x.to_numpy()[:40], FRAME.z.to_numpy()[:40]
    model = latent.Model([], gj.fixed(0.0), latent.Normal(latent.Varying(x)), size=40)
    priors = {"noise.sigma_values": dist.LogNormal(1.0, 0.5)}

    def loss(p):
        sd = p[0] * np.exp(p[1] * x)
        return -stats.norm.logpdf(y, 0, sd).sum() - stats.lognorm.logpdf(sd, 0.5, scale=np.e).sum()

    fit, best = gj.fit(model, y, priors=priors), minimize(loss, [2.0, 0.0])
    assert_close(np.hstack(list(fit.estimates.values())), best.x, 1e-4)
    at = {"noise.sigma": np.array(1.5), "noise.sigma_beta": np.array([0.2])}
    found = log_density(lambda: gj.sample_parameters(model, priors), (), {}, at)[0]
    assert found == pytest.approx(
        stats.lognorm.logpdf(1.5 * np.exp(0.2 * x), 0.5, scale=np.e).sum()
    )

"""Vectors and matrices of which some entries are fixed."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import initialize_model
from scipy.optimize import minimize

import gaussjax as gj
from gaussjax import fixed, kernels, latent
from tests.support import KEY, assert_close, slow_but_for

N = 120
RANDOM = np.random.default_rng(0)
X, GRID, STEPS = RANDOM.normal(size=(N, 3)), gj.Grid(N), np.arange(N)
TWO = {"groups": STEPS % 2}


def field(operator, *more):
    return latent.Field(operator, STEPS // 2, *more, name="f")


# A model, and the parameter and the index of a fixed entry.
CASES = {
    "beta": lambda: (
        gj.GaussianProcess(kernels.FGN(0.7), GRID, covariates=X, beta=[1.0, fixed(2.0), 0.0]),
        "beta",
        1,
    ),
    "phi": lambda: (gj.GaussianProcess(kernels.ARMA([0.5, fixed(0.1), 0.2]), GRID), "phi", 1),
    "hurst and sigma": lambda: (
        gj.GaussianProcess(
            kernels.MultivariateFBM([fixed(0.4), 0.6], [30.0, fixed(2.0)], 0.3, fixed(0.0)), GRID
        ),
        "sigma",
        1,
    ),
    "rho": lambda: (
        gj.GaussianProcess(
            kernels.MultivariateFBM(
                fixed([0.5] * 3), 1.0, [[1, 0.3, fixed(0.2)], [0.3, 1, 0], [0.2, 0, 1]], fixed(0.0)
            ),
            GRID,
        ),
        "rho",
        (2, 0),
    ),
    "noise": lambda: (
        gj.GaussianProcess(kernels.Independent(kernels.FBM(0.7), 2), GRID, noise=[fixed(0.5), 2.0]),
        "noise.sigma",
        0,
    ),
    "latent ARMA": lambda: (
        latent.Model(field(latent.ARMA(N, [fixed(0.5), 0.2], [0.3])), noise=0.5),
        "f.phi",
        0,
    ),
    "transition": lambda: (
        latent.Model(
            field(latent.VAR1(N, [[0.7, fixed(0.0)], [0.4, 0.5]])), noise=fixed(0.3), **TWO
        ),
        "f.transition",
        (0, 1),
    ),
    "basis": lambda: (
        latent.Model(
            field(latent.AR1(N, 0.8)),
            noise=latent.Normal(latent.Varying(X[:, :2], 1.0, [fixed(0.5), -0.3])),
            covariates=X[:, 1:],
            beta=[fixed(1.0), 2.0],
        ),
        "noise.sigma_beta",
        0,
    ),
}


@pytest.mark.parametrize("name", slow_but_for(CASES, "beta", "phi"))
def test_a_fit_is_the_maximum_over_the_other_entries(name, tmp_path):
    model, parameter, index = CASES[name]()
    y = model.sample(KEY)
    fit = gj.fit(model, y)
    held = model.parameters[parameter][index]
    assert fit.converged
    assert (fit.estimates[parameter][index], fit.stderr[parameter][index]) == (held, 0)
    assert [end[index] for end in fit.interval()[parameter]] == [held, held]

    # The other entries, on their natural scale and with no help from the library.
    cells = [row[0] for row in fit._table().rows if "fixed" not in row and len(row) > 3]
    assert fit.num_parameters == len(cells) == len(fit.to_frame())
    indices = [
        (k, i) for k, e in fit.stderr.items() for i in np.ndindex(np.shape(e)) if np.asarray(e)[i]
    ]
    indices = [(k, i) for k, i in indices if k != "rho" or i[0] < i[1]]
    errors = np.array([np.asarray(fit.stderr[k])[i] for k, i in indices])
    density = jax.jit(lambda values: model._with_values(values).log_prob(y, np.ones(y.shape, bool)))

    def loss(offsets):
        values = {k: np.array(v) for k, v in fit.estimates.items()}
        for (k, i), offset in zip(indices, offsets * errors, strict=True):
            for own in {i, i[::-1] if k == "rho" else i}:
                values[k][own] += offset
        return -float(density(values))

    assert len(indices) == fit.num_parameters
    assert loss(0 * errors) == pytest.approx(-fit.log_likelihood)
    assert minimize(loss, 0.05 + 0 * errors).fun > -fit.log_likelihood - 1e-4
    gj.save(fit, tmp_path / "fit")
    loaded = gj.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    assert_close(loaded.predict().mean, fit.predict().mean, 1e-12)


@pytest.mark.slow
def test_a_fixed_coefficient_is_an_offset():
    model = CASES["beta"]()[0]
    y = np.asarray(model.sample(KEY))
    without = gj.GaussianProcess(kernels.FGN(), GRID, covariates=X[:, ::2])
    fit, other = gj.fit(model, y, method="reml"), gj.fit(without, y - 2 * X[:, 1], method="reml")
    assert fit.log_likelihood == pytest.approx(other.log_likelihood)
    assert_close(fit.forecast(3, X[:3]).sd, other.forecast(3, X[:3, ::2]).sd, 1e-5)
    ends = (np.array(own.interval(method="profile")["beta"]) for own in (fit, other))
    assert_close(next(ends)[:, ::2], next(ends), 1e-3)
    scores = (gj.cross_validate(own).scores["model"]["crps"] for own in (fit, other))
    assert next(scores) == pytest.approx(next(scores), rel=1e-5)
    many = gj.fit_many(model, [y, y[::-1]], method="reml")
    assert_close(many.estimates["beta"][0], fit.estimates["beta"], 1e-4)


def test_a_zero_at_the_last_lag_lowers_the_order():
    y = gj.GaussianProcess(kernels.ARMA([0.98]), GRID).sample(KEY)
    first, second = (
        gj.fit(gj.GaussianProcess(kernels.ARMA(phi), GRID), y) for phi in ([0], [0, fixed(0)])
    )
    assert second.aic == pytest.approx(first.aic, abs=1e-4)
    assert second.stderr["phi"][0] == pytest.approx(first.stderr["phi"][0], rel=0.01)


@pytest.mark.slow
def test_samplers_leave_a_fixed_entry_alone():
    gp = gj.GaussianProcess(
        kernels.ARMA([0.5, fixed(0.1)]), GRID, covariates=X, beta=[1, fixed(0), 1]
    )
    y, priors = gp.sample(KEY), {"beta": dist.LogNormal(0, 1), "phi": dist.Normal(0, 1)}
    posterior = gj.hmc(gp, y, key=KEY, priors=priors, num_samples=500)

    def model():
        numpyro.sample("y", gj.sample_parameters(gp, priors).distribution(), obs=y)

    assert initialize_model(KEY, model).param_info.z["beta"].shape == (2,)
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=300, num_samples=1000)
    mcmc.run(KEY)
    for name, held in (("phi", 0.1), ("beta", 0.0)):
        first, second = posterior.samples[name], np.asarray(mcmc.get_samples()[name])
        assert np.all(first[:, 1] == held) and np.all(second[:, 1] == held)
        assert abs(first[:, 0].mean() - second[:, 0].mean()) < 0.25 * first[:, 0].std()


def test_marks_that_cannot_hold_are_refused():
    with pytest.raises(ValueError, match="fix all of them or none"):
        kernels.Custom(
            lambda lag, w: w.sum() + 0 * lag,
            {"w": [fixed(0.2), 0.8]},
            {"w": dist.constraints.simplex},
        )
    with pytest.raises(ValueError, match="plain values"):
        kernels.ARMA([0.5, 0.1]).replace(phi=[fixed(0.5), 0.1])
    parts = [latent.AR1(5)] * 2
    assert (
        gj.unconstrain(latent.Multivariate(parts, scale=[1.0, gj.free(2.0)]))[0]["scale"].size == 1
    )

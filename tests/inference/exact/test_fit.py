import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.distributions import constraints

import gaussjax as gj
from gaussjax import GaussianProcess, Grid, kernels
from tests.process import dense
from tests.support import KEY, assert_close, compilations, real_data

N = 200
RNG = np.random.default_rng(0)
COVARIATES = RNG.normal(size=(N, 2)) * [1, 1e3] + [0, 5e4]
FGN = GaussianProcess(kernels.FGN(), Grid(N))
NOISY = GaussianProcess(kernels.Exponential(8, 2), Grid(N), 3.0, 1.0, COVARIATES, beta=[1, -2e-3])


def draw(gp, seed=0):
    """Independent of the library's samplers, and with nothing to compile."""
    values, vectors = np.linalg.eigh(np.asarray(dense.data_covariance(gp)))
    deviations = (
        vectors * np.sqrt(np.abs(values)) @ np.random.default_rng(seed).normal(size=len(values))
    )
    return (np.asarray(dense.trend(gp, gp.x, gp.covariates)) + deviations).reshape(gp.shape)


def check_against_dense(fit, y, extra=lambda gp: 0.0):
    """The estimates are a maximum of the textbook likelihood, whose curvature gives the errors."""
    start, unravel = ravel_pytree({name: jnp.asarray(v) for name, v in fit.estimates.items()})

    def slope(vector):
        value, gradient = jax.value_and_grad(
            lambda v: dense.log_prob(gp := fit.model.replace(unravel(v)), y) + extra(gp)
        )(vector)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jit(jax.jacfwd(slope, has_aux=True))(start)
    covariance = np.linalg.inv(-np.asarray(hessian))
    assert fit.converged
    assert gradient @ covariance @ gradient < 1e-8
    expected = unravel(np.sqrt(np.diagonal(covariance)))
    for name in fit.stderr:
        np.testing.assert_allclose(fit.stderr[name], expected[name], rtol=1e-4)
    return float(value)


def test_nile_minima():
    table = real_data("nile_minima.csv")
    y = table.level / 100
    fit = gj.fit(GaussianProcess(kernels.FGN(), table.year, mean=gj.fixed(y.mean())), y)
    assert fit.estimates == pytest.approx({"hurst": 0.83148, "sigma": 0.89147}, abs=6e-6)
    assert fit.stderr["hurst"] == pytest.approx(0.02456, abs=6e-6)
    assert fit.log_likelihood == pytest.approx(-704.23650, abs=6e-6)
    forecast = fit.forecast(5)
    np.testing.assert_allclose(forecast.mean, [11.34, 11.46, 11.51, 11.54, 11.56], atol=0.005)
    assert_close(
        forecast.variance, np.diag(dense.predict(fit.model, y, range(1285, 1290))[1]), 1e-9
    )
    # The published figures take sigma from the sample variance.
    published = fit.model.replace(sigma=y.std()).forecast(y, 5).sd
    np.testing.assert_allclose(published, [0.70, 0.76, 0.78, 0.79, 0.80], atol=0.005)
    assert_close(fit.predict(np.arange(1285, 1290)).mean, forecast.mean, 1e-14)

    free = gj.fit(GaussianProcess(kernels.FGN(), table.year), y)
    found = free.estimates["hurst"], free.estimates["mean"], free.log_likelihood
    assert found == pytest.approx((0.83147, 11.49881, -704.23473), abs=6e-6)
    arfima = gj.fit(GaussianProcess(kernels.ARFIMA(), table.year, mean=gj.fixed(y.mean())), y)
    assert arfima.estimates["d"] == pytest.approx(0.39264, abs=6e-6)
    assert fit.log_likelihood - arfima.log_likelihood == pytest.approx(0.4966, abs=6e-5)


@pytest.mark.slow
def test_meuse_finds_the_higher_maximum():
    table = real_data("meuse.csv")
    covariates = np.column_stack([np.sqrt(table.dist), table.ffreq == 2, table.ffreq == 3])
    gp = GaussianProcess(kernels.Spherical(), table[["x", "y"]], noise=1.0, covariates=covariates)
    ml, reml = (gj.fit(gp, np.log(table.zinc), method=method) for method in ("ml", "reml"))

    def variances(fit):
        return fit.estimates["sigma"] ** 2, fit.estimates["noise.sigma"] ** 2

    assert variances(ml) == pytest.approx((0.123, 0.056), abs=5e-4)
    assert ml.estimates["lengthscale"] == pytest.approx(872.4, abs=0.05)
    assert ml.aic == pytest.approx(112.91, abs=0.005)

    # The published REML fit stopped just short of the maximum, which lies at a range of 877.22.
    held = kernels.Spherical(gj.fixed(876.58), gj.fixed(0.1349**0.5))
    gp = GaussianProcess(held, gp.x, noise=gj.fixed(0.0551**0.5), covariates=covariates)
    published = gj.fit(gp, np.log(table.zinc), method="reml")
    assert 0 < reml.log_likelihood - published.log_likelihood < 1e-4
    assert variances(reml) == pytest.approx((0.1350723, 0.0550626), rel=1e-5)
    assert reml.estimates["lengthscale"] == pytest.approx(877.2186, rel=1e-6)
    coefficients = [published.estimates["mean"], *published.estimates["beta"]]
    assert coefficients == pytest.approx([7.0889, -2.1319, -0.5268, -0.5383], abs=1e-4)


def test_maximum_likelihood_with_covariates_and_noise():
    y = draw(NOISY)
    fit = gj.fit(NOISY, y)
    assert list(fit.estimates) == ["lengthscale", "sigma", "mean", "beta", "noise.sigma"]
    assert fit.log_likelihood == pytest.approx(check_against_dense(fit, y), abs=1e-7)
    assert fit.aic == pytest.approx(12 - 2 * fit.log_likelihood)
    assert fit.bic == pytest.approx(6 * np.log(N) - 2 * fit.log_likelihood)
    low, high = fit.interval(0.9)["sigma"]
    assert np.log(high / low) / 2 == pytest.approx(
        1.644854 * fit.stderr["sigma"] / fit.estimates["sigma"]
    )
    assert all(
        word in str(fit) for word in ("beta[1]", "std. error", "Toeplitz", "AIC", "converged")
    )
    assert abs(np.std(np.asarray(fit.residuals())) - 1) < 0.02


def test_reml():
    y, design = draw(NOISY), np.column_stack([np.ones(N), COVARIATES])

    def correction(gp):
        information = design.T @ jnp.linalg.solve(dense.data_covariance(gp), design)
        return 1.5 * np.log(2 * np.pi) - 0.5 * jnp.linalg.slogdet(information)[1]

    fit = gj.fit(NOISY, y, method="reml")
    assert fit.log_likelihood == pytest.approx(check_against_dense(fit, y, correction), abs=1e-7)


def test_priors_give_the_mode_on_the_natural_scale():
    y = draw(FGN.replace(hurst=0.7))
    priors = {
        "hurst": dist.Uniform(0.6, 0.9),
        "sigma": dist.Gamma(50, 40),
        "mean": dist.Normal(1, 0.3),
    }
    fit = gj.fit(FGN, y, priors=priors)
    check_against_dense(
        fit, y, lambda gp: sum(p.log_prob(gp.parameters[k]) for k, p in priors.items())
    )
    assert fit.log_likelihood == pytest.approx(float(dense.log_prob(fit.model, y)))


@pytest.mark.slow
def test_fixed_parameters_stay_put():
    gp = GaussianProcess(
        kernels.FBM(0.3, gj.fixed(2)), Grid(N, 0.1), noise=gj.fixed(0.3), covariates=np.arange(N)
    )
    y = draw(gp)
    y[[0, 5, 50, 51]] = np.nan
    fit = gj.fit(gp, y)
    assert fit.fixed == {"sigma": 2.0, "noise.sigma": 0.3}
    check_against_dense(fit, y)
    nothing = gj.fit(GaussianProcess(kernels.FBM(gj.fixed(0.3), gj.fixed(2)), Grid(N)), draw(gp))
    assert nothing.estimates == {}
    assert nothing.log_likelihood == pytest.approx(float(dense.log_prob(nothing.model, draw(gp))))


def test_units_do_not_matter_and_a_second_fit_compiles_nothing():
    y = draw(NOISY)
    first = gj.fit(NOISY, y)
    rescaled = GaussianProcess(
        kernels.Exponential(), np.arange(N) * 1e-7 + 1e-3, noise=1.0, covariates=COVARIATES
    )
    with compilations() as compiled:
        second = gj.fit(rescaled, 1e9 * y + 1e13)
    assert not compiled
    for name, factor in {
        "lengthscale": 1e-7,
        "sigma": 1e9,
        "beta": 1e9,
        "noise.sigma": 1e9,
    }.items():
        np.testing.assert_allclose(
            second.estimates[name], factor * first.estimates[name], rtol=1e-5
        )
        np.testing.assert_allclose(second.stderr[name], factor * first.stderr[name], rtol=1e-4)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.slow
def test_any_optax_optimiser(optimizer):
    y = draw(FGN.replace(hurst=0.7))
    fit = gj.fit(FGN, y, optimizer=optimizer)
    assert fit.converged
    assert fit.estimates == pytest.approx(gj.fit(FGN, y).estimates, abs=1e-4)


def test_a_fit_that_stops_early_says_so(capsys):
    with pytest.warns(UserWarning, match="did not converge"):
        fit = gj.fit(
            FGN,
            draw(FGN.replace(hurst=0.65)),
            optimizer=optax.sgd(1e-4),
            max_steps=3,
            progress=True,
        )
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit)
    assert "fit" in capsys.readouterr().err


def test_paths_and_increments_taken_for_each_other():
    increments = RNG.normal(size=N)
    with pytest.warns(UserWarning) as caught:
        gj.fit(FGN, np.cumsum(np.cumsum(increments)))
        gj.fit(GaussianProcess(kernels.FBM(), Grid(N)), np.diff(increments, prepend=0))
    messages = " ".join(str(warning.message) for warning in caught)
    assert "Fit kernels.FBM" in messages
    assert "fit kernels.FGN" in messages


def test_noise_that_is_not_there_ends_on_its_bound():
    smooth = GaussianProcess(kernels.Matern(gj.fixed(1.5), 5), Grid(N))
    y = draw(smooth)
    with pytest.warns(UserWarning, match="No standard error for noise.sigma:"):
        fit = gj.fit(NOISY, y)
    without = gj.fit(GaussianProcess(kernels.Exponential(), Grid(N), covariates=COVARIATES), y)
    assert np.isnan(fit.stderr["noise.sigma"])
    assert fit.log_likelihood == pytest.approx(without.log_likelihood, abs=1e-4)
    assert fit.stderr["lengthscale"] == pytest.approx(without.stderr["lengthscale"], rel=1e-3)


def damped(lag, rate, frequency):
    return jnp.exp(-rate * lag) * jnp.cos(frequency * lag)


SITES = RNG.uniform(0, 10, (N, 2))
MODELS = {
    "own function": GaussianProcess(
        kernels.Custom(damped, {"rate": 0.2, "frequency": 0.7}, {"rate": constraints.positive}),
        Grid(N),
    ),
    "fOU2": GaussianProcess(kernels.FOU2(0.7, 2.0), Grid(N, 0.05)),
    "started": GaussianProcess(kernels.OU(0.5, initial=20.0), Grid(N, 0.1, 0.1), mean=5.0),
    "Matern": GaussianProcess(kernels.Matern(0.8, 2.0), SITES),
    "cycle": GaussianProcess(kernels.Cosine(13.0) * kernels.Exponential(60.0), Grid(N), noise=0.5),
    "separable": GaussianProcess(
        kernels.Separable([kernels.OU(0.3), kernels.FGN(0.8)]), Grid((12, 17)), noise=0.3
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_every_family_is_fitted_from_a_poor_start(name):
    truth = MODELS[name]
    y = draw(truth, seed=1)
    free, rebuild = gj.unconstrain(truth)
    start = rebuild(jax.tree.map(lambda v: v + (0.3 if name == "own function" else 4), free))
    fit = gj.fit(start, y)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(float(dense.log_prob(fit.model, y)), abs=1e-7)
    assert fit.log_likelihood > dense.log_prob(truth, y)
    for key, (low, high) in fit.interval(0.999).items():
        assert low < truth.parameters[key] < high
    if name == "started":
        check_against_dense(fit, y)


@pytest.mark.sole_check
@pytest.mark.study
def test_bivariate_fbm_stays_in_the_valid_set():
    truth = kernels.MultivariateFBM([0.3, 0.7], [1.0, 50.0], 0.5, 0.2)
    gp = GaussianProcess(kernels.MultivariateFBM(), Grid(90, 0.1))
    y = draw(GaussianProcess(truth, gp.x))
    fit = gj.fit(gp, y)
    assert fit.converged
    assert fit.num_parameters == 6
    assert "not identified" in str(fit)
    assert fit.log_likelihood == pytest.approx(float(dense.log_prob(fit.model, y)), abs=1e-7)
    for name, value in fit.estimates.items():
        assert np.all(np.abs(value - truth.parameters[name]) <= 4 * fit.stderr[name] + 1e-12)

    # Two filters of one noise are fully coherent, which is the edge of the valid set.
    noise = np.fft.rfft(np.random.default_rng(0).normal(size=90))
    filters = np.arange(1, 47) ** np.array([[0.3], [-0.3]])
    with pytest.warns(UserWarning, match="bound of the valid set"):
        edge = gj.fit(gp, np.fft.irfft(noise * filters).cumsum(axis=1).T)
    assert edge.converged
    kernels.MultivariateFBM(**edge.estimates)


@pytest.mark.parametrize(
    "gp",
    [
        GaussianProcess(kernels.FBM(0.8), Grid(9000, 1e-3), noise=1e-3),
        GaussianProcess(kernels.Exponential(2), RNG.uniform(0, 10, (850, 2)), noise=0.4),
    ],
    ids=["Whittle", "Vecchia"],
)
@pytest.mark.slow
def test_a_stand_in_leads_to_the_exact_maximum_in_a_few_steps(gp):
    y = gp.sample(KEY)
    assert gp._adapter.problem(y).surrogate is not None
    fit = gj.fit(gp, y)
    assert fit.num_steps <= 4
    for name, error in fit.stderr.items():
        for sign in (-0.01, 0.01):
            moved = fit.model.replace({name: fit.estimates[name] + sign * error})
            assert moved.log_prob(y) < fit.log_likelihood


def test_the_result_does_not_follow_the_users_array():
    y = draw(FGN)
    fit = gj.fit(FGN, y)
    y[:] = 0
    assert np.ptp(fit.y) > 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.converged = False


Y = RNG.normal(size=N)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gj.fit(FGN, np.full(N, 3)), "constant"),
        (lambda: gj.fit(FGN, np.r_[np.inf, Y[1:]]), "infinite"),
        (lambda: gj.fit(FGN, Y[1:]), "shape"),
        (lambda: gj.fit(GaussianProcess(kernels.FGN(), Grid(2)), [1, 2]), "too short"),
        (lambda: gj.fit(FGN, np.r_[Y[:3], np.nan * Y[3:]]), "too short"),
        (lambda: gj.fit(kernels.FGN(), Y), "must be a model"),
        (lambda: gj.fit(FGN, Y, method="whittle"), "method must be one of"),
        (lambda: gj.fit(FGN, Y, optimizer="adam"), "Optax optimiser"),
        (lambda: gj.fit(FGN, Y, priors={"H": dist.Beta(2, 2)}), "not one of the parameters"),
        (lambda: gj.fit(FGN, Y, priors={"hurst": 0.5}), "NumPyro distribution"),
        (lambda: gj.fit(FGN, Y, priors={"hurst": dist.Uniform(2, 3)}), "no mass"),
        (lambda: gj.fit(FGN, Y, priors={"mean": dist.Normal()}, method="reml"), "REML"),
        (
            lambda: gj.fit(
                GaussianProcess(kernels.FGN(gj.fixed(0.5)), Grid(N)),
                Y,
                priors={"hurst": dist.Beta(2, 2)},
            ),
            "is fixed",
        ),
        (
            lambda: gj.fit(
                GaussianProcess(kernels.FGN(), Grid(N), covariates=np.c_[Y, np.ones(N)]), Y**2
            ),
            r"collinear.*beta\[1\]",
        ),
        (
            lambda: gj.fit(GaussianProcess(kernels.FGN(), Grid(N), covariates=Y), 2 * Y + 1),
            "exact function",
        ),
        (
            lambda: gj.fit(GaussianProcess(kernels.OU(), np.arange(8) // 2), Y[:8]),
            "Repeated points",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

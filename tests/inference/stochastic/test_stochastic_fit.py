import jax
import numpy as np
import optax
import pytest
from numpyro.distributions import LogNormal, Normal
from scipy import stats
from scipy.optimize import minimize

import gaussjax as gj
from gaussjax import latent
from gaussjax.inference._stochastic import averaging
from gaussjax.latent import GAL, NIG, Field, Model
from tests.latent.datasets import ar1_data, argo, matern_data
from tests.support import KEY, compilations

study = pytest.mark.study


def check_recovery(fit, truth):
    assert fit.converged
    for name, (low, high) in fit.interval(0.999).items():
        assert np.all((low < truth.parameters[name]) & (truth.parameters[name] < high)), name


def flat(values):
    return np.hstack(list(values.values()))


@pytest.fixture(scope="module")
def fit():
    return gj.fit(*ar1_data(1000, NIG()), key=KEY, progress=False)


def again(fit, y=None, **options):
    options = {"key": KEY, "progress": False} | options
    return gj.fit(ar1_data(1000, NIG())[0], fit.y if y is None else y, **options)


def test_it_agrees_with_ngme2(fit):
    ngme2 = [0.718097, 1.795683, 1.541624, 0.793377, 1.410358, -2.069006, 0.839523]
    assert list(fit.estimates) == [
        "time.rho",
        "time.mu",
        "time.sigma",
        "time.nu",
        "beta",
        "noise.sigma",
    ]
    assert fit.converged
    assert np.all(np.abs(flat(fit.estimates) - ngme2) < 0.5 * flat(fit.stderr))
    assert np.all(flat(fit.mc_error) <= 0.1 * flat(fit.stderr))
    assert fit.log_likelihood is fit.aic is fit.bic is None
    assert "cross_validate" in repr(fit)
    assert fit.trajectories["beta"].shape == (2, fit.num_steps, 2)
    (low, high), (wide_low, wide_high) = fit.mc_interval()["time.nu"], fit.interval()["time.nu"]
    assert wide_low < low < fit.estimates["time.nu"] < high < wide_high


def test_the_same_key_gives_the_same_fit_even_if_it_is_interrupted(fit, monkeypatch):
    advance = averaging._with_block

    def interrupted(run, most):
        if run.steps > 60:
            raise KeyboardInterrupt
        return advance(run, most)

    with compilations() as events:
        with (
            monkeypatch.context() as patch,
            pytest.warns(UserWarning, match="interrupted after 75"),
        ):
            patch.setattr(averaging, "_with_block", interrupted)
            part = again(fit)
        whole = again(fit, start=part)
    assert not events
    assert not part.converged
    np.testing.assert_array_equal(flat(whole.estimates), flat(fit.estimates))
    np.testing.assert_array_equal(whole.trajectories["time.nu"], fit.trajectories["time.nu"])


@pytest.mark.slow
def test_units_do_not_matter(fit):
    scaled, factors = again(fit, 1e-5 * fit.y), np.array([1, 1e-5, 1e-5, 1, 1e-5, 1e-5, 1e-5])
    assert np.all(
        np.abs(flat(scaled.estimates) / factors - flat(fit.estimates)) < 0.3 * flat(fit.stderr)
    )


@pytest.mark.slow
@pytest.mark.sole_check
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(gj.optim.polynomial_decay(0.05, offset=50)),
        pytest.param(
            optax.chain(
                optax.sgd(0.5),
                optax.clip(0.1),
                optax.contrib.reduce_on_plateau(0.5, 5, accumulation_size=10, min_scale=0.3),
            ),
            marks=study,
        ),
    ],
)
def test_other_optimisers(fit, optimizer):
    other = again(fit, optimizer=optimizer, tolerance=0.2)
    assert np.all(np.abs(flat(other.estimates) - flat(fit.estimates)) < 0.6 * flat(fit.stderr))


@pytest.mark.sole_check
@study
def test_adaptive_descent_finds_an_exact_maximum():
    model, y = ar1_data(1000)
    found = gj.fit(model, y, optimizer=gj.optim.adaptive_gd(), progress=False)
    assert found.log_likelihood == pytest.approx(gj.fit(model, y).log_likelihood, abs=1e-5)


def test_divergence_is_reported_and_gives_no_nan(fit):
    with pytest.warns(UserWarning, match=r"diverged in \S+ at step \d+"):
        wild = again(fit, optimizer=optax.sgd(1e4))
    assert not wild.converged
    assert np.isfinite(flat(wild.estimates)).all()
    assert "NOT CONVERGED" in repr(wild)
    with pytest.warns(UserWarning, match="did not converge in 3 steps"):
        again(fit, max_steps=3)
    with pytest.raises(ValueError, match="line search"):
        again(fit, optimizer=optax.lbfgs())
    with pytest.raises(ValueError, match="REML needs"):
        again(fit, method="reml")
    with pytest.raises(ValueError, match="0 replicates"):
        again(fit, batches=2)
    with pytest.raises(ValueError, match="no closed form"):
        fit.model.log_prob(fit.y)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=study) for seed in range(2, 8))])
def test_on_gaussian_data_the_gaussian_model_is_enough(fit, seed):
    model, random = ar1_data(1000)[0], np.random.default_rng(seed)
    lags = np.abs(np.arange(1000)[:, None] - np.arange(1000))
    y = np.linalg.cholesky(2 * 0.8**lags + np.eye(1000)) @ random.normal(size=1000)
    with pytest.warns(UserWarning, match="Gaussian model is enough"):
        found = again(fit, y)
    exact = gj.fit(model, y)
    assert found.converged
    assert np.isfinite(flat(found.estimates)).all()
    assert (
        abs(found.estimates["time.rho"] - exact.estimates["time.rho"])
        < 0.5 * exact.stderr["time.rho"]
    )


@pytest.mark.slow
def test_predictions_and_draws(fit):
    gap = np.arange(1000) % 10 == 0
    given = fit.model.condition(np.where(gap, np.nan, fit.y), key=KEY, num_draws=400)
    response, nodes, mixing = (
        given.predict(include_noise=True),
        given.node_draws(),
        given.mixing_draws(),
    )
    low, high = response.interval(0.8)
    assert 0.7 < np.mean(((low < fit.y) & (fit.y < high))[gap]) < 0.92
    assert nodes["time"].shape == mixing["time"].shape == (400, 1000)
    assert np.mean(mixing["time"]) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(given.predict(part="time").draws, nodes["time"])
    assert response.sample(KEY, (3,)).shape == (3, 1000)


@pytest.mark.sole_check
@study
def test_skewed_forecasts_and_the_average_over_chains(fit):
    operator = latent.AR1(1001, fit.estimates["time.rho"])
    model = Model(
        Field(operator, np.arange(1000), fit.model.fields["time"].noise, "time"), noise=0.8
    )
    ahead = model.condition(
        fit.y - fit.model.covariates @ fit.model.beta, key=KEY, num_draws=4000
    ).predict([1000])
    assert ahead.mode < ahead.median < ahead.mean
    own, pooled = fit.predict(), fit.predict(average_chains=True)
    assert np.abs(own.mean - pooled.mean).mean() < 0.05 * own.sd.mean()


@pytest.mark.slow
def test_the_nig_model_wins_in_cross_validation(fit):
    found = gj.cross_validate(
        {"gaussian": gj.fit(*ar1_data(1000)), "nig": fit}, num_draws=200, progress=False
    )
    gain = found.pointwise["gaussian"]["scrps"] - found.pointwise["nig"]["scrps"]
    assert gain.mean() > 3 * gain.std() / np.sqrt(len(gain))


def independent_effects(kind, n=600):
    """y = NIG or GAL noise + Gaussian noise of known size, whose likelihood is a plain integral."""
    truth = Model(Field(latent.IID(n), np.arange(n), kind(0.8, 1.0, 1.2), "f"), 0.5, gj.fixed(0.5))
    y, points = np.asarray(truth.sample(KEY)), np.linspace(-12, 5, 300)
    u = np.exp(points)[:, None]

    def loss(vector):
        mu, sigma, nu, mean = vector[0], *jax.numpy.exp(vector[1:3]), vector[3]
        if kind is NIG:
            prior = 0.5 * jax.numpy.log(nu / u) - nu * (u - 1) ** 2 / (2 * u)
        else:
            prior = nu * jax.numpy.log(nu * u) - nu * u - jax.scipy.special.gammaln(nu)
        given = jax.scipy.stats.norm.logpdf(
            y[None], mean + mu * (u - 1), (sigma**2 * u + 0.25) ** 0.5
        )
        return -jax.nn.logsumexp(prior + given, axis=0).sum()

    best = minimize(jax.jit(jax.value_and_grad(loss)), np.zeros(4), jac=True).x
    values = np.array([best[0], *np.exp(best[1:3]), best[3]])
    errors = np.sqrt(np.diagonal(np.linalg.inv(jax.hessian(loss)(best)))) * [1, *values[1:3], 1]
    return truth, y, values, errors, loss


@pytest.mark.sole_check
@study
@pytest.mark.parametrize("kind", [NIG, GAL])
def test_estimates_and_errors_agree_with_an_exact_likelihood(kind):
    model, y, values, errors, _ = independent_effects(kind)
    fit = gj.fit(model, y, progress=False)
    assert np.all(np.abs(flat(fit.estimates) - values) < 0.15 * errors)
    np.testing.assert_allclose(flat(fit.stderr), errors, rtol=0.15)


@study
def test_gal_noise_of_a_small_shape_mixes():
    field = Field(latent.IID(1500), np.arange(1500), GAL(0.8, 1.0, 0.02), "f")
    model = Model(field, 0.5, gj.fixed(0.5))
    fit = gj.fit(model, model.sample(KEY), progress=False)
    assert fit.converged
    # The maximum by quadrature over V.
    assert np.all(
        np.abs(flat(fit.estimates) - [0.899, 1.124, 0.025, 0.617]) < 0.4 * flat(fit.stderr)
    )


@study
@pytest.mark.parametrize(("sampler", "nu"), [("hmc", 0.02), ("sgld", 5e-4)])
def test_a_sampler_warns_where_gal_noise_is_not_known_to_mix(sampler, nu):
    field = Field(latent.IID(40), np.arange(40), GAL(gj.fixed(0.0), gj.fixed(1.0), gj.fixed(nu)))
    model = Model(field, 0.5, gj.fixed(0.5))
    with pytest.warns(UserWarning) as caught:
        getattr(gj, sampler)(model, model.sample(KEY), key=KEY, num_warmup=10, num_samples=10)
    assert any("mixes very slowly" in str(warning.message) for warning in caught)


@pytest.mark.sole_check
@study
@pytest.mark.parametrize("sampler", ["hmc", "sgld"])
def test_posteriors_agree_with_an_exact_likelihood(sampler):
    model, y, _, _, loss = independent_effects(NIG, 150)
    centre, width = np.array([0.8, 0, 0, 0.5]), np.array([0.4, 0.15, 0.5, 0.2])
    laws = zip(
        ("f.mu", "f.sigma", "f.nu", "mean"),
        (Normal, LogNormal, LogNormal, Normal),
        centre,
        width,
        strict=True,
    )
    priors = {name: law(loc, scale) for name, law, loc, scale in laws}
    post = getattr(gj, sampler)(model, y, key=KEY, priors=priors, progress=False)
    # The exact posterior, by importance sampling from the prior.
    tried = stats.norm.rvs(centre, width, (20_000, 4), random_state=0)
    weights = np.asarray(jax.nn.softmax(-jax.lax.map(loss, tried)))
    tried[:, 1:3] = np.exp(tried[:, 1:3])
    values = np.asarray(weights @ tried)
    sd, draws = (
        np.sqrt(weights @ (tried - values) ** 2),
        np.stack(list(post.samples.values()), axis=1),
    )
    assert np.all(np.abs(draws.mean(axis=0) - values) < 4 * sd / np.sqrt(flat(post.ess)))
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.2)
    exact = model.replace(dict(zip(post.samples, values, strict=True))).predict(y)
    assert np.abs(post.predict().mean - exact.mean).mean() < 0.1 * exact.sd.mean()


def short_replicates():
    """Their measurement noise is small, and only weakly identified."""
    steps, replicates = np.arange(1150) % 200, np.arange(1150) // 200
    field = Field(latent.AR1(200, 0.6), steps, NIG(1.0, 1.0, 1.0))
    model = Model(field, 0.0, 0.5, np.cos(steps), replicates=replicates)
    return model, model.sample(KEY)


@study
def test_every_key_converges_and_the_keys_differ_by_the_monte_carlo_error():
    model, y = short_replicates()
    fits = [gj.fit(model, y, key=jax.random.key(k), progress=False) for k in range(12)]
    assert all(fit.converged for fit in fits)
    spread = np.std([flat(fit.estimates) for fit in fits], axis=0, ddof=1)
    ratio = spread / np.mean([flat(fit.mc_error) for fit in fits], axis=0)
    assert 0.6 < np.median(ratio) < 1.6
    assert np.all(spread < 0.15 * np.mean([flat(fit.stderr) for fit in fits], axis=0))


@pytest.mark.sole_check
@study
def test_batches_of_replicates():
    model, y = short_replicates()
    whole, batched = (
        gj.fit(model, y, batches=count, tolerance=0.06, progress=False) for count in (1, 3)
    )
    assert batched.num_observations == 1150
    assert np.all(
        np.abs(flat(batched.estimates) - flat(whole.estimates)) < 0.4 * flat(whole.stderr)
    )
    np.testing.assert_allclose(flat(batched.stderr), flat(whole.stderr), rtol=0.3)


@study
def test_ten_thousand_steps_agree_with_ngme2():
    fit = gj.fit(*ar1_data(10_000, NIG()), progress=False)
    ngme2 = [0.700535, 2.017528, 1.516689, 0.814432, 1.506356, -2.008819, 0.807978]
    assert np.all(np.abs(flat(fit.estimates) - ngme2) < 0.5 * flat(fit.stderr))


@study
@pytest.mark.parametrize(
    ("make", "ngme2"),
    [
        (
            lambda: matern_data("matern_nig", NIG()),
            [1.624203, 4.261296, 2.179184, 3.637110, 1.004474, -0.506476, 0.203341],
        ),
        (
            lambda: argo(NIG()),
            [1.810848, -0.803346, 4.103650, 0.584671, -0.004834, 7.453939, 0.342134],
        ),
    ],
)
def test_on_meshes_ngme2_and_a_long_run_from_elsewhere_agree(make, ngme2):
    model, y = make()
    fit = gj.fit(model, y, progress=False)
    assert np.all(np.abs(flat(fit.estimates) - ngme2) < 0.5 * flat(fit.stderr))
    elsewhere = model.replace(
        {"space.kappa": 0.8, "space.mu": -2.0, "space.sigma": 1.0, "space.nu": 0.3}
    )
    with pytest.warns(UserWarning, match="did not converge"):
        long = gj.fit(
            model,
            y,
            key=jax.random.key(1),
            start=elsewhere,
            tolerance=1e-6,
            max_steps=10 * fit.num_steps,
            progress=False,
        )
    assert fit.converged
    assert np.all(np.abs(flat(fit.estimates) - flat(long.estimates)) < 0.5 * flat(long.stderr))
    np.testing.assert_allclose(flat(fit.stderr), flat(long.stderr), rtol=0.4)


@pytest.mark.sole_check
@study
@pytest.mark.parametrize(
    ("field_noise", "noise"),
    [
        (GAL(0.8, 1.0, 1.5), 0.4),
        (latent.StudentT(1.0, 4.0), 0.4),
        (latent.SkewT(0.6, 1.0, 6.0), 0.4),
        (latent.NormalNIG(1.0, 1.0, 0.2, gj.fixed(0.7)), gj.fixed(0.3)),
        (
            NIG(
                latent.Varying(np.linspace(-1, 1, 1000), 0.5, [1.0]),
                1.0,
                latent.Varying(np.linspace(-1, 1, 1000), 1.5, [0.5]),
                min_nu=0.1,
            ),
            0.4,
        ),
        (1.0, NIG(-0.5, 0.5, 0.7)),
        (NIG(1.0, 1.0, 1.0), latent.StudentT(0.4, 3.0)),
    ],
)
def test_each_noise_is_recovered(field_noise, noise):
    truth = Model(Field(latent.AR1(1000, 0.7), np.arange(2000) // 2, field_noise), 1.0, noise)
    fit = gj.fit(truth, truth.sample(KEY), progress=False)
    check_recovery(fit, truth)


@pytest.mark.sole_check
@study
@pytest.mark.parametrize("sharing", [{}, {"shared": True}])
def test_skewed_noise_identifies_the_rotation(sharing):
    operator = latent.Multivariate([latent.AR1(800, 0.7), latent.AR1(800, 0.3)], 0.5, 0.4)
    field = Field(operator, np.arange(1600) // 2, NIG([1.0, -0.5], 1.0, 0.7, **sharing))
    truth = Model(field, 0.0, gj.fixed(0.2), groups=np.arange(1600) % 2)
    fit = gj.fit(
        truth.replace({"field.theta": 0.4 if sharing else 0.0}), truth.sample(KEY), progress=False
    )
    assert ("field.theta" in fit.estimates) != bool(sharing)
    check_recovery(fit, truth)

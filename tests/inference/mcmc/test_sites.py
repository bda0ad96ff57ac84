"""Models inside a user's NumPyro model."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, log_likelihood
from numpyro.infer.util import initialize_model, log_density
from scipy import stats
from scipy.linalg import toeplitz

import gaussjax as gj
from gaussjax import kernels, latent
from tests.support import KEY, assert_close, assert_white, fgn_acf

N = 40
GP = gj.GaussianProcess(kernels.FGN(0.7, 2.0), gj.Grid(N), 1.0)
COVARIANCE = 4 * toeplitz(fgn_acf(N, 0.7))
Y = np.random.default_rng(0).multivariate_normal(np.ones(N), COVARIANCE)
SEEN = np.arange(N) % 7 != 3
GAPPED = np.where(SEEN, Y, np.nan)
PRIORS = {"hurst": dist.Beta(2, 2), "sigma": dist.LogNormal(0, 1), "mean": dist.Normal(0, 3)}
AR1 = latent.Model(latent.Field(latent.AR1(N, 0.6), np.arange(N), name="f"), mean=1.0, noise=0.5)
FAMILIES = {
    "process": (GP, COVARIANCE),
    "latent": (AR1, toeplitz(0.6 ** np.arange(N)) / 0.64 + 0.25 * np.eye(N)),
}


def dense(y, covariance, mean=1.0):
    seen = ~np.isnan(y)
    return stats.multivariate_normal.logpdf(y[seen] - mean, cov=covariance[np.ix_(seen, seen)])


def series(y=None):
    numpyro.sample("y", gj.sample_parameters(GP, PRIORS).distribution(), obs=y)


@pytest.mark.parametrize("family", list(FAMILIES))
def test_a_distribution_scores_and_draws_as_dense_algebra_does(family):
    model, covariance = FAMILIES[family]
    own = model.distribution()
    assert (own.batch_shape, own.event_shape) == ((), (N,))
    assert_close(own.log_prob(GAPPED), dense(GAPPED, covariance), 1e-10)
    traced = jax.jit(lambda d, y: d.log_prob(y))(model.distribution(observed=SEEN), GAPPED)
    assert_close(traced, dense(GAPPED, covariance), 1e-10)
    assert_close(own.expand((2,)).log_prob(Y), [dense(Y, covariance)] * 2, 1e-10)
    assert_close((own.mean, own.variance), (np.ones(N), np.diagonal(covariance)), 1e-10)
    assert_white(own.sample(KEY, (2000,)) - 1, covariance)


@pytest.fixture(scope="module")
def chain():
    mcmc = MCMC(NUTS(series), num_warmup=300, num_samples=1500, progress_bar=False)
    mcmc.run(KEY, GAPPED)
    return mcmc


@pytest.mark.slow
def test_nuts_and_hmc_find_the_posterior_of_a_dense_quadrature(chain):
    hursts, sigmas = np.linspace(0.005, 0.995, 100), np.linspace(0.5, 12, 150)
    weights = np.zeros((100, 150))
    for k, hurst in enumerate(hursts):
        values, vectors = np.linalg.eigh(toeplitz(fgn_acf(N, hurst))[np.ix_(SEEN, SEEN)])
        scales = np.outer(sigmas**2, values)
        y, one = vectors.T @ Y[SEEN], vectors.sum(0)
        precision = 1 / 9 + (one**2 / scales).sum(1)
        square = (y**2 / scales).sum(1) - (y * one / scales).sum(1) ** 2 / precision
        weights[k] = np.exp(-(square + np.log(scales).sum(1) + np.log(precision)) / 2)
    weights *= np.outer(stats.beta.pdf(hursts, 2, 2), stats.lognorm.pdf(sigmas, 1))
    weights = weights.sum(1) / weights.sum()
    mean = weights @ hursts
    sd = np.sqrt(weights @ (hursts - mean) ** 2)
    posterior = gj.hmc(GP, GAPPED, key=KEY, priors=PRIORS, num_samples=1500, num_chains=1)
    for draws in (chain.get_samples()["hurst"], posterior.samples["hurst"]):
        assert abs(draws.mean() - mean) < 0.2 * sd
        assert abs(draws.std() / sd - 1) < 0.12


@pytest.mark.slow
def test_predictive_log_likelihood_and_arviz_take_the_chain(chain):
    draws = {name: own[:3] for name, own in chain.get_samples().items()}
    expected = [
        dense(GAPPED, sigma**2 * toeplitz(fgn_acf(N, hurst)), mean)
        for hurst, sigma, mean in zip(*(np.asarray(draws[k]) for k in PRIORS), strict=True)
    ]
    assert_close(log_likelihood(series, draws, GAPPED)["y"], expected, 1e-9)
    known = {name: jnp.full(2000, value) for name, value in GP.parameters.items()}
    assert_white(Predictive(series, known)(KEY)["y"] - 1, COVARIANCE)
    assert arviz.from_numpyro(chain).posterior["hurst"].shape == (1, 1500)


@pytest.mark.slow
def test_svi_comes_close_to_the_chain(chain):
    guide = autoguide.AutoMultivariateNormal(series)
    svi = SVI(series, guide, numpyro.optim.Adam(0.02), Trace_ELBO(), y=GAPPED)
    found = guide.median(svi.run(KEY, 2000, progress_bar=False).params)
    for name, draws in chain.get_samples().items():
        assert abs(found[name] - np.median(draws)) < 0.5 * draws.std()


def test_each_member_of_a_plate_has_parameters_and_gaps_of_its_own():
    rows, hursts = np.stack([Y, GAPPED, Y[::-1]]), np.array([0.3, 0.6, 0.8])
    gp = gj.GaussianProcess(kernels.FGN(0.5, gj.fixed(1.0)), gj.Grid(N), gj.fixed(1.0))

    def model(y):
        with numpyro.plate("series", 3):
            numpyro.sample("y", gj.sample_parameters(gp).distribution(), obs=y)

    expected = sum(dense(y, toeplitz(fgn_acf(N, h))) for y, h in zip(rows, hursts, strict=True))
    assert_close(log_density(model, (rows,), {}, {"hurst": hursts})[0], expected, 1e-10)
    draws = Predictive(model, {"hurst": np.tile(hursts, (1000, 1))})(KEY, None)["y"]
    assert_white(draws[:, 2] - 1, toeplitz(fgn_acf(N, 0.8)))


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["site", "factor"])
def test_an_invalid_covariance_at_the_start_is_passed_over(pattern):
    y, starts = np.column_stack([Y, Y[::-1]])[:8], []

    def model():
        hurst = numpyro.sample("hurst", dist.Uniform(0, 1).expand([2]).to_event(1))
        rho = numpyro.sample("rho", dist.Uniform(-1, 1))
        gp = gj.GaussianProcess(kernels.MultivariateFBM(hurst, rho=rho), gj.Grid(8))
        if pattern == "site":
            numpyro.sample("y", gp.distribution(), obs=y)
        else:
            numpyro.factor("y", gp.log_prob(y))

    invalid = {"hurst": jnp.array([0.1, 0.9]), "rho": jnp.array(0.95)}
    for seed in range(8):
        strategy = numpyro.infer.init_to_value(values=invalid if seed == 0 else {})
        try:
            starts.append(initialize_model(jax.random.key(seed), model, init_strategy=strategy))
        except RuntimeError:
            assert seed == 0  # NumPyro's own complaint, when it may try nothing else.
    assert len(starts) == 7
    assert all(np.isfinite(start.param_info.potential_energy) for start in starts)


def test_sites_have_the_names_shapes_and_ranges_of_a_fit():
    kernel = kernels.ARMA([0.2, 0.1], sigma=gj.fixed(1.0)) + kernels.FGN()
    gp = gj.GaussianProcess(kernel, gj.Grid(N), noise=0.1)
    priors = {"fgn.hurst": dist.Normal(0.9, 1), "arma.phi": dist.Normal(0, 1)}
    draws = Predictive(lambda: gj.sample_parameters(gp, priors), num_samples=500)(KEY)
    assert set(draws) == {"arma.phi", "fgn.hurst", "fgn.sigma", "mean", "noise.sigma"}
    cut = stats.truncnorm(-0.9, 0.1, 0.9)
    assert stats.kstest(np.asarray(draws["fgn.hurst"]), cut.cdf).pvalue > 1e-3
    first, second = np.asarray(draws["arma.phi"]).T
    assert np.all((np.abs(second) < 1) & (np.abs(first) < 1 - second))
    with handlers.seed(rng_seed=0), pytest.raises(ValueError, match="'hurts'"):
        gj.sample_parameters(GP, {"hurts": dist.Beta(2, 2)})

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.linalg
import scipy.stats

import gaussjax as gj
from gaussjax import GaussianProcess, Grid, kernels
from tests.support import KEY, compilations, fgn_acf

N = 30
GP = GaussianProcess(kernels.FGN(), Grid(N), mean=gj.fixed(0.0))
Y = (
    3
    * np.linalg.cholesky(scipy.linalg.toeplitz(fgn_acf(N, 0.7)))
    @ np.random.default_rng(0).normal(size=N)
)
PRIORS = {"hurst": dist.Beta(2, 2), "sigma": dist.HalfNormal(3.0)}


@pytest.fixture(scope="module")
def posterior():
    return gj.hmc(GP, Y, key=KEY, priors=PRIORS, num_warmup=300, num_samples=1500)


def test_matches_the_posterior_found_by_quadrature(posterior):
    hurst, sigma = np.linspace(0.002, 0.998, 250), np.linspace(0.5, 12, 400)
    log_density = scipy.stats.beta(2, 2).logpdf(hurst)[:, None] - sigma**2 / 18 - N * np.log(sigma)
    for row, h in zip(log_density, hurst, strict=True):
        matrix = scipy.linalg.toeplitz(fgn_acf(N, h))
        row -= np.linalg.slogdet(matrix)[1] / 2 + Y @ np.linalg.solve(matrix, Y) / (2 * sigma**2)
    weights = np.exp(log_density - log_density.max())
    for name, nodes, mass in (("hurst", hurst, weights.sum(1)), ("sigma", sigma, weights.sum(0))):
        mean = np.average(nodes, weights=mass)
        sd = np.sqrt(np.average((nodes - mean) ** 2, weights=mass))
        draws = posterior.samples[name]
        assert draws.shape == (3000,)
        assert abs(draws.mean() - mean) < 4 * sd / np.sqrt(posterior.ess[name])
        assert draws.std() == pytest.approx(sd, rel=0.12)
        assert posterior.r_hat[name] < 1.01
        assert posterior.ess[name] > 500
    assert posterior.divergences == 0
    assert all(word in str(posterior) for word in ("R-hat", "ESS", "0 divergence", "fixed"))


def test_the_same_key_gives_the_same_draws_without_compiling(posterior, capsys):
    with compilations() as compiled:
        again = gj.hmc(
            GP, Y, key=KEY, priors=PRIORS, num_warmup=300, num_samples=1500, progress=True
        )
    assert not compiled
    assert "hmc" in capsys.readouterr().err
    np.testing.assert_array_equal(again.samples["hurst"], posterior.samples["hurst"])


def test_predictions_average_over_the_draws(posterior):
    prediction = posterior.forecast(2, num_draws=10)
    chosen = np.linspace(0, 2999, 10).astype(int)
    parts = [
        GP.replace({k: v[i] for k, v in posterior.samples.items()}).forecast(Y, 2) for i in chosen
    ]
    means, sds = (np.array([getattr(part, name) for part in parts]) for name in ("mean", "sd"))
    np.testing.assert_allclose(
        prediction.variance, np.mean(sds**2 + means**2, 0) - means.mean(0) ** 2
    )
    low, _ = prediction.interval(0.9)
    np.testing.assert_allclose(scipy.stats.norm.cdf(low, means, sds).mean(0), 0.05)
    draws = np.asarray(prediction.sample(KEY, (400,)))
    np.testing.assert_allclose(draws.std(0), prediction.sd, rtol=0.15)


@pytest.mark.sole_check
@pytest.mark.study
def test_default_priors_follow_the_units():
    def run(length, size):
        gp = GaussianProcess(kernels.OU(), Grid(N, length))
        return gj.hmc(gp, size * Y, key=KEY, target_accept_prob=0.99)

    first, second = run(1, 1), run(1e4, 1e-6)
    for name, factor in {"theta": 1e-4, "sigma": 1e-8, "mean": 1e-6}.items():
        for moment in ("mean", "variance"):
            found, expected = (float(getattr(run.priors[name], moment)) for run in (second, first))
            assert found == pytest.approx(
                expected * factor ** (1 + (moment == "variance")), rel=1e-3
            )
        shift = np.median(second.samples[name]) / factor - np.median(first.samples[name])
        assert abs(shift) < 0.3 * first.samples[name].std()


@pytest.mark.slow
def test_chains_go_on_past_invalid_covariances():
    def moving_average(lag, rho):
        return jnp.where(lag == 0, 1.0, jnp.where(lag == 1, rho, 0.0))

    gp = GaussianProcess(kernels.Custom(moving_average, {"rho": 0.0}), Grid(N), mean=gj.fixed(0.0))
    noise = np.random.default_rng(2).normal(size=N + 1)
    with pytest.warns(UserWarning, match="diverged"):
        run = gj.hmc(gp, noise[1:] + noise[:-1], key=jax.random.key(1), num_samples=1000)
    assert run.samples["rho"].mean() > 0.3
    assert run.samples["rho"].max() < 0.5 / np.cos(np.pi / (N + 1))


@pytest.mark.sole_check
@pytest.mark.filterwarnings("ignore:.*transitions diverged")
@pytest.mark.study
def test_matrix_parameters():
    truth = kernels.MultivariateFBM([0.4, 0.5], rho=0.3)
    gp = GaussianProcess(truth, Grid(40))
    run = gj.hmc(gp, gp.sample(KEY), key=KEY, num_warmup=100, num_samples=300, num_chains=1)
    assert run.samples["rho"].shape == (300, 2, 2)
    for name, (low, high) in run.interval(0.999).items():
        assert np.all(
            (low - 1e-12 <= truth.parameters[name]) & (truth.parameters[name] <= high + 1e-12)
        )


def test_bad_input():
    with pytest.raises(ValueError, match="num_chains"):
        gj.hmc(GP, Y, key=KEY, num_chains=0)
    with pytest.raises(ValueError, match="nothing to draw"):
        gj.hmc(GaussianProcess(kernels.FBM(gj.fixed(0.5), gj.fixed(1)), Grid(N)), Y, key=KEY)

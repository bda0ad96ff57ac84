"""The moves for a vanishing sigma and for sparse gamma variables, against importance sampling."""

import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy.special import softmax

from gaussjax import latent
from gaussjax.latent import GAL, NIG, Field, Model
from tests.latent.cases import dense
from tests.support import KEY

LINE = latent.Mesh([0, 0.5, 1.2, 2])
AT, Y = np.array([0.2, 1.0, 1.5, 2.0]), np.array([0.5, 2.0, 1.5, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("noise", [NIG(2.0, 0.01, 1.5), GAL(0.8, 1.0, 0.03)])
def test_the_posterior_is_right_and_the_chain_mixes(noise):
    operator, random = latent.Matern(LINE, 1.0), np.random.default_rng(0)
    mass, mu, sigma, nu = operator.mass, *map(float, (noise.mu, noise.sigma, noise.nu))
    size = 400_000, len(mass)
    if isinstance(noise, NIG):
        mixing = variances = random.wald(mass, nu * mass**2, size)
    else:
        mixing = random.gamma(nu * mass, 1 / nu, size)
        variances = mixing + 1e-6 * mass
    reads = dense(LINE.interpolation(AT[:3])) @ np.linalg.inv(dense(operator.matrix()))
    residuals = Y[:3] - mu * (mixing - mass) @ reads.T
    covariances = sigma**2 * (reads * variances[:, None]) @ reads.T + 0.25 * np.eye(3)
    squares = np.sum(residuals * np.linalg.solve(covariances, residuals[..., None])[..., 0], axis=1)
    weights = softmax(-(squares + np.linalg.slogdet(covariances)[1]) / 2)

    given = Model(Field(operator, AT, noise), 0.0, 0.5).condition(Y, key=KEY, num_draws=40_000)
    found = np.tanh(np.asarray(given.mixing_draws()["field"]))
    effective = effective_sample_size(found[None])
    assert effective.min() > 200
    errors = found.std(axis=0) * np.sqrt(1 / effective + weights @ weights)
    assert np.all(np.abs(found.mean(axis=0) - weights @ np.tanh(mixing)) < 4 * errors)

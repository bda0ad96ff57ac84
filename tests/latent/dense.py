"""Checks of a latent model against the dense algebra of its covariance."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.stats import multivariate_normal

import gaussjax as gj
from tests.support import assert_close


def check_likelihood(model, y, moments):
    """`moments(model)` gives the mean and the covariance of y. The model is moved a little."""
    values, rebuild = gj.unconstrain(model)
    start, unravel = ravel_pytree(values)
    random, seen = np.random.default_rng(0), ~np.isnan(y)
    start, direction = (
        np.asarray(start) + 0.1 * random.normal(size=len(start)),
        random.normal(size=len(start)),
    )
    at = jax.jit(lambda vector: rebuild(unravel(vector)))

    def exact(vector):
        mean, covariance = moments(at(vector))
        return multivariate_normal.logpdf((y - mean)[seen], cov=covariance[np.ix_(seen, seen)])

    value, gradient = jax.jit(jax.value_and_grad(lambda vector: at(vector).log_prob(y)))(start)
    assert_close(value, exact(start), 1e-9)
    slopes = [
        (exact(start + k * 1e-3 * direction) - exact(start - k * 1e-3 * direction)) / 2e-3
        for k in (1, 2)
    ]
    assert abs(gradient @ direction - (8 * slopes[0] - slopes[1]) / 6) < 1e-8 * np.linalg.norm(
        gradient
    )


def krige(y, mean, covariance, cross, prior):
    """The change in the mean of targets, and their covariance."""
    seen = ~np.isnan(y)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], cross[:, seen].T).T
    return gain @ (y - mean)[seen], prior - gain @ cross[:, seen].T

"""Textbook likelihoods and kriging, from nothing but a kernel's matrix."""

import jax.numpy as jnp
import numpy as np

from gaussjax import kernels
from tests.support import normal_log_density


def points_of(x):
    points = np.asarray(x, float)
    return points.reshape(len(points), -1)


def components_of(gp):
    return int(np.prod(gp.shape)) // len(points_of(gp.x))


def is_path(gp):
    return "mean" not in gp.parameters


def covariance(gp, x1, x2):
    x1, x2 = points_of(x1), points_of(x2)
    if isinstance(gp.kernel, kernels.FGN | kernels.ARFIMA):
        step = np.diff(np.unique(points_of(gp.x))).min()
        x1, x2 = (np.round((x - points_of(gp.x).min()) / step) for x in (x1, x2))
    return gp.kernel.matrix(x1, x2)


def data_covariance(gp):
    matrix = covariance(gp, gp.x, gp.x)
    noise = jnp.broadcast_to(
        0.0 if gp.noise is None else gp.noise, (len(points_of(gp.x)), components_of(gp))
    )
    return matrix + jnp.diag(
        noise.ravel() ** 2 + (0 if gp.errors is None else gp.errors.ravel() ** 2)
    )


def trend(gp, x, covariates):
    mean = jnp.full((len(points_of(x)), components_of(gp)), gp.mean)
    if getattr(gp.kernel, "initial", None) is not None:
        rate = gp.kernel.theta / getattr(gp.kernel, "timescale", 1)
        mean = mean + (gp.kernel.initial - mean) * jnp.exp(-rate * points_of(x))
    if covariates is not None:
        mean = mean + (points_of(covariates) @ gp.beta).reshape(len(mean), -1)
    return mean.ravel()


def contrasts(gp, observed):
    """The matrix that takes flattened data to what the likelihood is a density of."""
    identity, p = np.eye(observed.size), components_of(gp)
    if not is_path(gp):
        return identity[observed.ravel()]
    owner = np.arange(observed.size) % p
    return np.vstack([np.diff(identity[observed.ravel() & (owner == c)], axis=0) for c in range(p)])


def log_prob(gp, y):
    take = contrasts(gp, ~np.isnan(y))
    residual = np.nan_to_num(y).ravel() - trend(gp, gp.x, gp.covariates)
    return normal_log_density(take @ residual, take @ data_covariance(gp) @ take.T)


def predict(gp, y, x_new, covariates=None):
    """Simple kriging, or for a path ordinary kriging with one unknown level for each component."""
    seen, p = ~np.isnan(np.ravel(y)), components_of(gp)
    system = np.asarray(data_covariance(gp))[np.ix_(seen, seen)]
    cross = np.asarray(covariance(gp, gp.x, x_new))[seen]
    residual = (np.ravel(y) - np.asarray(trend(gp, gp.x, gp.covariates)))[seen]
    if is_path(gp):
        levels = np.eye(p)[np.flatnonzero(seen) % p]
        system = np.block([[system, levels], [levels.T, np.zeros((p, p))]])
        cross = np.vstack([cross, np.tile(np.eye(p), cross.shape[1] // p)])
        residual = np.concatenate([residual, np.zeros(p)])
    weights = np.linalg.solve(system, cross)
    mean = np.asarray(trend(gp, x_new, covariates)) + residual @ weights
    return mean, np.asarray(covariance(gp, x_new, x_new)) - cross.T @ weights

"""The likelihood of an AR(1) with NIG noise and Gaussian errors, by a filter on a grid."""

import numpy as np
from scipy.special import k1e

_NODES = np.linspace(-4.5, 4.5, 45)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def nig_density(x, mu, variance, nu):
    """`variance` is sigma squared, and may be all but 0."""
    z = x + mu
    far, steep = np.sqrt(nu * variance + z**2), np.sqrt(nu * variance + mu**2)
    with np.errstate(all="ignore"):
        # far · steep - z · mu, without cancellation.
        gap = nu * (nu * variance + z**2 + mu**2) / (far * steep + z * mu)
    gap = np.where(z * mu > 0, gap, (far * steep - z * mu) / variance)
    scale = np.sqrt(nu / variance) * steep / (np.pi * far)
    return scale * np.exp(nu - gap) * k1e(far * steep / variance)


def log_likelihood(y, rho, mu, variance, nu, mean, error_variance):
    states = y[:, None] - mean + np.sqrt(error_variance) * _NODES
    moves = nig_density(states[1:, :, None] - rho * states[:-1, None], mu, variance, nu)
    first = np.sqrt(1 - rho**2)
    mass, total = _WEIGHTS * first * nig_density(first * states[0], mu, variance, nu), 0.0
    for move in moves:
        total += np.log(mass.sum())
        mass = _WEIGHTS * (move @ mass) / mass.sum()
    return total + np.log(mass.sum())

"""Exact, differentiable Gaussian processes in JAX: build a model, `fit` it, `predict` from it."""

from gaussjax import distributions, kernels, latent, linalg, special, spectral
from gaussjax._prediction import Prediction
from gaussjax.inference import Fit, Posterior, fit, hmc
from gaussjax.params import fixed, free, parameter, unconstrain
from gaussjax.process import ConditionedProcess, GaussianProcess, Grid

__version__ = "0.1.0"

__all__ = [
    "ConditionedProcess",
    "Fit",
    "GaussianProcess",
    "Grid",
    "Posterior",
    "Prediction",
    "distributions",
    "fit",
    "fixed",
    "free",
    "hmc",
    "kernels",
    "latent",
    "linalg",
    "parameter",
    "special",
    "spectral",
    "unconstrain",
]

"""Exact, differentiable Gaussian processes in JAX: build a model, `fit` it, `predict` from it."""

from gaussjax import distributions, kernels, latent, linalg, plot, special, spectral
from gaussjax._prediction import Prediction
from gaussjax.inference import (
    CrossValidation,
    Fit,
    ManyFits,
    Posterior,
    StochasticFit,
    cross_validate,
    fit,
    fit_many,
    hmc,
    optim,
    sgld,
    validation,
)
from gaussjax.io import load, save
from gaussjax.params import fixed, free, parameter, unconstrain
from gaussjax.process import ConditionedProcess, GaussianProcess, Grid

__version__ = "0.1.0"

__all__ = [
    "ConditionedProcess",
    "CrossValidation",
    "Fit",
    "GaussianProcess",
    "Grid",
    "ManyFits",
    "Posterior",
    "Prediction",
    "StochasticFit",
    "cross_validate",
    "distributions",
    "fit",
    "fit_many",
    "fixed",
    "free",
    "hmc",
    "kernels",
    "latent",
    "linalg",
    "load",
    "optim",
    "parameter",
    "plot",
    "save",
    "sgld",
    "special",
    "spectral",
    "unconstrain",
    "validation",
]

"""Estimation, posterior sampling and cross-validation, for any model."""

from gaussjax.inference import optim, validation
from gaussjax.inference._fit import fit
from gaussjax.inference._fit_many import fit_many
from gaussjax.inference._mcmc.hmc import hmc
from gaussjax.inference._mcmc.sgld import sgld
from gaussjax.inference._results.fit import Fit
from gaussjax.inference._results.many_fits import ManyFits
from gaussjax.inference._results.posterior import Posterior
from gaussjax.inference._results.profiles import Profile
from gaussjax.inference._results.stochastic_fit import StochasticFit
from gaussjax.inference._sites import sample_field, sample_parameters
from gaussjax.inference._stochastic.options import StochasticOptions
from gaussjax.inference._validation.cross_validation import CrossValidation, cross_validate

__all__ = [
    "CrossValidation",
    "Fit",
    "ManyFits",
    "Posterior",
    "Profile",
    "StochasticFit",
    "StochasticOptions",
    "cross_validate",
    "fit",
    "fit_many",
    "hmc",
    "optim",
    "sample_field",
    "sample_parameters",
    "sgld",
    "validation",
]

"""Estimation, posterior sampling and cross-validation, for any model."""

from gaussjax.inference import optim, validation
from gaussjax.inference._cross_validation import CrossValidation, cross_validate
from gaussjax.inference._fit import fit
from gaussjax.inference._fit_many import fit_many
from gaussjax.inference._hmc import hmc
from gaussjax.inference._many_result import ManyFits
from gaussjax.inference._posterior import Posterior
from gaussjax.inference._result import Fit
from gaussjax.inference._sgld import sgld
from gaussjax.inference._stochastic_result import StochasticFit

__all__ = [
    "CrossValidation",
    "Fit",
    "ManyFits",
    "Posterior",
    "StochasticFit",
    "cross_validate",
    "fit",
    "fit_many",
    "hmc",
    "optim",
    "sgld",
    "validation",
]

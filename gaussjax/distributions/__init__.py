"""Distributions for use in NumPyro models."""

from numpyro.distributions import CirculantNormal

from gaussjax.distributions._divergence import kl_divergence
from gaussjax.distributions._gig import GIG, InverseGamma, InverseGaussian
from gaussjax.distributions._mixtures import GAL, NIG, NormalNIG, SkewT
from gaussjax.distributions._priors import InverseExponential, PenalisedSD
from gaussjax.distributions._symmetric import Normal, StudentT
from gaussjax.distributions._toeplitz_normal import ToeplitzNormal

__all__ = [
    "GAL",
    "GIG",
    "NIG",
    "CirculantNormal",
    "InverseExponential",
    "InverseGamma",
    "InverseGaussian",
    "Normal",
    "NormalNIG",
    "PenalisedSD",
    "SkewT",
    "StudentT",
    "ToeplitzNormal",
    "kl_divergence",
]

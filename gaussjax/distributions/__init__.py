"""Distributions for use in NumPyro models."""

from numpyro.distributions import CirculantNormal

from gaussjax.distributions._toeplitz_normal import ToeplitzNormal

__all__ = ["CirculantNormal", "ToeplitzNormal"]

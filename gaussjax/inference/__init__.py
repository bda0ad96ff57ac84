"""Estimation by maximum likelihood and by Hamiltonian Monte Carlo, for any model."""

from gaussjax.inference._fit import fit
from gaussjax.inference._hmc import hmc
from gaussjax.inference._posterior import Posterior
from gaussjax.inference._result import Fit

__all__ = ["Fit", "Posterior", "fit", "hmc"]

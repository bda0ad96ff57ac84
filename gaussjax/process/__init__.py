"""Gaussian processes: a kernel, the places where it was observed, and the solver that fits both."""

from gaussjax.process._gaussian_process import GaussianProcess
from gaussjax.process._grid import Grid
from gaussjax.process._prediction.conditioned import ConditionedProcess

__all__ = ["ConditionedProcess", "GaussianProcess", "Grid"]

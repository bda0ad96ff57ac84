"""Pictures of kernels, data and fits. Each takes and returns axes, and needs the `plot` extra."""

from gaussjax.plot._chains import distance, posterior, trace
from gaussjax.plot._fields import field, mesh
from gaussjax.plot._kernel import kernel
from gaussjax.plot._moments import autocovariance, msd, spectrum
from gaussjax.plot._noise import noise
from gaussjax.plot._profile import profile
from gaussjax.plot._residuals import residuals
from gaussjax.plot._series import paths, prediction
from gaussjax.plot._spectral import components, eigenvalues, spectral_norm
from gaussjax.plot._variogram import variogram

__all__ = [
    "autocovariance",
    "components",
    "distance",
    "eigenvalues",
    "field",
    "kernel",
    "mesh",
    "msd",
    "noise",
    "paths",
    "posterior",
    "prediction",
    "profile",
    "residuals",
    "spectral_norm",
    "spectrum",
    "trace",
    "variogram",
]

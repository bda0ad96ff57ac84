"""The spectral density of a series of fields, on grids too large for a D x D matrix."""

from gaussjax.spectral._autoregression import FunctionalAR1
from gaussjax.spectral._components import DynamicComponents
from gaussjax.spectral._density import SpectralDensity
from gaussjax.spectral._error import relative_error
from gaussjax.spectral._fit import NetworkDensity, fit_network
from gaussjax.spectral._lag_window import LagWindowDensity, lag_window
from gaussjax.spectral._nifti import Scans, read_nifti
from gaussjax.spectral._preprocess import preprocess

__all__ = [
    "DynamicComponents",
    "FunctionalAR1",
    "LagWindowDensity",
    "NetworkDensity",
    "Scans",
    "SpectralDensity",
    "fit_network",
    "lag_window",
    "preprocess",
    "read_nifti",
    "relative_error",
]

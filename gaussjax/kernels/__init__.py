"""Covariance formulas: pure functions in lower case, and modules with named parameters."""

from gaussjax.kernels._algebra import Product, Sum
from gaussjax.kernels._base import Kernel, Scales, Stationary, StationaryIncrements
from gaussjax.kernels._conversions import acf_to_increment_acf, acf_to_msd, msd_to_acf
from gaussjax.kernels._custom import Custom, CustomMSD
from gaussjax.kernels._fou import FOU1, FOU2, OU
from gaussjax.kernels._fou_covariance import fou1, fou2, ou
from gaussjax.kernels._fractional import ARFIMA, FBM, FGN, arfima, fbm, fgn
from gaussjax.kernels._gneiting import Gneiting, gneiting
from gaussjax.kernels._matern import Matern, matern
from gaussjax.kernels._multivariate import MultivariateFBM, multivariate_fbm
from gaussjax.kernels._radial import (
    Cosine,
    Exponential,
    PowerExponential,
    Radial,
    Spherical,
    SquaredExponential,
    WhiteNoise,
    cosine,
    exponential,
    power_exponential,
    spherical,
    squared_exponential,
    white_noise,
)
from gaussjax.kernels._rotated import Rotated
from gaussjax.kernels._separable import Separable, SpaceTime
from gaussjax.kernels._sheets import (
    BrownianSheet,
    FractionalBrownianSheet,
    IntegratedBrownianSheet,
    brownian_sheet,
    fractional_brownian_sheet,
    integrated_brownian_sheet,
)

__all__ = [
    "ARFIMA",
    "FBM",
    "FGN",
    "FOU1",
    "FOU2",
    "OU",
    "BrownianSheet",
    "Cosine",
    "Custom",
    "CustomMSD",
    "Exponential",
    "FractionalBrownianSheet",
    "Gneiting",
    "IntegratedBrownianSheet",
    "Kernel",
    "Matern",
    "MultivariateFBM",
    "PowerExponential",
    "Product",
    "Radial",
    "Rotated",
    "Scales",
    "Separable",
    "SpaceTime",
    "Spherical",
    "SquaredExponential",
    "Stationary",
    "StationaryIncrements",
    "Sum",
    "WhiteNoise",
    "acf_to_increment_acf",
    "acf_to_msd",
    "arfima",
    "brownian_sheet",
    "cosine",
    "exponential",
    "fbm",
    "fgn",
    "fou1",
    "fou2",
    "fractional_brownian_sheet",
    "gneiting",
    "integrated_brownian_sheet",
    "matern",
    "msd_to_acf",
    "multivariate_fbm",
    "ou",
    "power_exponential",
    "spherical",
    "squared_exponential",
    "white_noise",
]

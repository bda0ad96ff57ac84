"""Covariance formulas: pure functions in lower case, and modules with named parameters."""

from gaussjax.kernels._algebra import Independent, Product, Sum
from gaussjax.kernels._arma import ARFIMA, ARMA, arfima, arma
from gaussjax.kernels._base import Kernel, Scales, Stationary, StationaryIncrements
from gaussjax.kernels._conversions import acf_to_increment_acf, acf_to_msd, msd_to_acf
from gaussjax.kernels._custom import Custom, CustomMSD
from gaussjax.kernels._fou import FOU1, FOU2, OU
from gaussjax.kernels._fou_covariance import fou1, fou2, ou
from gaussjax.kernels._fractional import FBM, FGN, fbm, fgn
from gaussjax.kernels._gneiting import Gneiting, gneiting
from gaussjax.kernels._linear import Linear
from gaussjax.kernels._matern import Matern, matern
from gaussjax.kernels._multivariate import MultivariateFBM, multivariate_fbm
from gaussjax.kernels._radial import (
    Cosine,
    Exponential,
    Periodic,
    PowerExponential,
    Radial,
    RationalQuadratic,
    Spherical,
    SquaredExponential,
    WhiteNoise,
    cosine,
    exponential,
    periodic,
    power_exponential,
    rational_quadratic,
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
    "ARMA",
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
    "Independent",
    "IntegratedBrownianSheet",
    "Kernel",
    "Linear",
    "Matern",
    "MultivariateFBM",
    "Periodic",
    "PowerExponential",
    "Product",
    "Radial",
    "RationalQuadratic",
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
    "arma",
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
    "periodic",
    "power_exponential",
    "rational_quadratic",
    "spherical",
    "squared_exponential",
    "white_noise",
]

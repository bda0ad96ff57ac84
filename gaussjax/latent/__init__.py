"""Latent models: y = mean + X beta + fields + noise, where each field solves K W = noise."""

from gaussjax.latent._advection import AdvectionDiffusion
from gaussjax.latent._autoregressive import AR, AR1, ARMA, OU, VAR1
from gaussjax.latent._conditioned import ConditionedModel
from gaussjax.latent._custom import Custom
from gaussjax.latent._effects import IID, RandomEffects
from gaussjax.latent._field import Field
from gaussjax.latent._matern import Matern
from gaussjax.latent._mesh import Mesh
from gaussjax.latent._model import Model
from gaussjax.latent._multivariate import Multivariate
from gaussjax.latent._network import Network
from gaussjax.latent._noise import GAL, NIG, Mixture, Noise, Normal, NormalNIG, SkewT, StudentT
from gaussjax.latent._operator import Operator
from gaussjax.latent._pairs import pairs_by_distance
from gaussjax.latent._products import Tensor
from gaussjax.latent._varying import Varying
from gaussjax.latent._walks import RW1, RW2

__all__ = [
    "AR",
    "AR1",
    "ARMA",
    "GAL",
    "IID",
    "NIG",
    "OU",
    "RW1",
    "RW2",
    "VAR1",
    "AdvectionDiffusion",
    "ConditionedModel",
    "Custom",
    "Field",
    "Matern",
    "Mesh",
    "Mixture",
    "Model",
    "Multivariate",
    "Network",
    "Noise",
    "Normal",
    "NormalNIG",
    "Operator",
    "RandomEffects",
    "SkewT",
    "StudentT",
    "Tensor",
    "Varying",
    "pairs_by_distance",
]

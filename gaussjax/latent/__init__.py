"""Latent models: y = mean + X beta + fields + noise, where each field solves K W = noise."""

from gaussjax.latent._assembly.pairs import pairs_by_distance
from gaussjax.latent._conditioned import ConditionedModel
from gaussjax.latent._field import Field
from gaussjax.latent._meshes.mesh import Mesh
from gaussjax.latent._meshes.network import Network
from gaussjax.latent._model import Model
from gaussjax.latent._noises.families import (
    GAL,
    NIG,
    Mixture,
    Noise,
    Normal,
    NormalNIG,
    SkewT,
    StudentT,
)
from gaussjax.latent._operators.advection import AdvectionDiffusion
from gaussjax.latent._operators.autoregressive import AR, AR1, ARMA, OU, VAR1
from gaussjax.latent._operators.base import Matrices, Operator, Rows
from gaussjax.latent._operators.custom import Custom
from gaussjax.latent._operators.effects import IID, RandomEffects
from gaussjax.latent._operators.matern import Matern
from gaussjax.latent._operators.multivariate import Multivariate
from gaussjax.latent._operators.products import Tensor
from gaussjax.latent._operators.walks import RW1, RW2
from gaussjax.latent._varying import Varying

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
    "Matrices",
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
    "Rows",
    "SkewT",
    "StudentT",
    "Tensor",
    "Varying",
    "pairs_by_distance",
]

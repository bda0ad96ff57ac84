"""Exact, differentiable Gaussian processes in JAX: build a model, `fit` it, `predict` from it."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gaussjax import distributions, kernels, latent, linalg, plot, special, spectral
    from gaussjax._core.cache import enable_cache
    from gaussjax._data.sphere import LonLat
    from gaussjax._model.prediction import Prediction
    from gaussjax.inference import (
        CrossValidation,
        Fit,
        ManyFits,
        Posterior,
        Profile,
        StochasticFit,
        StochasticOptions,
        cross_validate,
        fit,
        fit_many,
        hmc,
        optim,
        sample_field,
        sample_parameters,
        sgld,
        validation,
    )
    from gaussjax.io import load, save
    from gaussjax.params import fixed, free, parameter, unconstrain
    from gaussjax.process import ConditionedProcess, GaussianProcess, Grid

__version__ = "0.1.0"

__all__ = [
    "ConditionedProcess",
    "CrossValidation",
    "Fit",
    "GaussianProcess",
    "Grid",
    "LonLat",
    "ManyFits",
    "Posterior",
    "Prediction",
    "Profile",
    "StochasticFit",
    "StochasticOptions",
    "cross_validate",
    "distributions",
    "enable_cache",
    "fit",
    "fit_many",
    "fixed",
    "free",
    "hmc",
    "kernels",
    "latent",
    "linalg",
    "load",
    "optim",
    "parameter",
    "plot",
    "sample_field",
    "sample_parameters",
    "save",
    "sgld",
    "special",
    "spectral",
    "unconstrain",
    "validation",
]

# Each part is imported when it is first used, so that nobody waits for a family they do not need.
_PACKAGES = ("distributions", "kernels", "latent", "linalg", "plot", "special", "spectral")
_HOMES = {
    "enable_cache": "_core.cache",
    "LonLat": "_data.sphere",
    "Prediction": "_model.prediction",
    **dict.fromkeys(("load", "save"), "io"),
    **dict.fromkeys(("fixed", "free", "parameter", "unconstrain"), "params"),
    **dict.fromkeys(("ConditionedProcess", "GaussianProcess", "Grid"), "process"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'gaussjax' has no attribute {name!r}")
    if name in _PACKAGES:
        return importlib.import_module(f"gaussjax.{name}")
    globals()[name] = getattr(
        importlib.import_module(f"gaussjax.{_HOMES.get(name, 'inference')}"), name
    )
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

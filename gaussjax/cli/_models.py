"""Models by name. One with orders is spelled as in `arma(2,1)`."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gaussjax import kernels
from gaussjax.params import unmarked, with_mark_of
from gaussjax.process import GaussianProcess

KERNELS: dict[str, type[kernels.Kernel]] = {
    "fgn": kernels.FGN,
    "fbm": kernels.FBM,
    "arma": kernels.ARMA,
    "arfima": kernels.ARFIMA,
    "ou": kernels.OU,
    "fou1": kernels.FOU1,
    "fou2": kernels.FOU2,
    "matern": kernels.Matern,
    "exponential": kernels.Exponential,
    "power_exponential": kernels.PowerExponential,
    "squared_exponential": kernels.SquaredExponential,
    "rational_quadratic": kernels.RationalQuadratic,
    "spherical": kernels.Spherical,
    "periodic": kernels.Periodic,
    "cosine": kernels.Cosine,
    "white_noise": kernels.WhiteNoise,
}
NOISE = "noise.sigma"


_COEFFICIENTS = ("phi", "theta")
_TAKE_ORDERS = ("arma", "arfima")


def with_orders(
    models: Iterable[str], orders: list[tuple[int, int]], values: Mapping[str, Any]
) -> list[str]:
    """Each model that takes orders, once for each pair. Else the coefficients given set them."""
    models = list(models)
    if orders and not set(models) & set(_TAKE_ORDERS):
        raise ValueError(f"--order is for {' and '.join(_TAKE_ORDERS)}, not {', '.join(models)}.")
    if not orders and values.keys() & set(_COEFFICIENTS):
        orders = [(np.size(values.get("phi", ())), np.size(values.get("theta", ())))]
    spelled = (
        [f"{model}({p},{q})" for p, q in orders] if orders and model in _TAKE_ORDERS else [model]
        for model in models
    )
    return list(dict.fromkeys(name for names in spelled for name in names))


def _kernel(model: str, values: Mapping[str, Any]) -> kernels.Kernel:
    name, *orders = re.findall(r"\w+", model)
    given = {own: np.zeros(int(order)) for own, order in zip(_COEFFICIENTS, orders, strict=False)}
    for own, default in KERNELS[name](**given).parameters.items():
        if own in values and (count := np.size(unmarked(values[own]))) != default.size:
            raise ValueError(f"{own} of {model} has {default.size} value(s), but got {count}.")
        given[own] = values.get(own, given.get(own))
    return KERNELS[name](**{own: value for own, value in given.items() if value is not None})


def is_intrinsic(model: str) -> bool:
    return isinstance(_kernel(model, {}), kernels.StationaryIncrements)


def counts_steps(model: str) -> bool:
    return bool(_kernel(model, {})._stepped_axes(1))


def parameter_names(model: str, *, fitted: bool = True) -> list[str]:
    """An intrinsic process's level drops out of a fit, but it shifts a simulation."""
    mean = [] if fitted and is_intrinsic(model) else ["mean"]
    return [*_kernel(model, {}).parameters, *mean, NOISE]


def check_parameters(
    names: Iterable[str], models: list[str], flag: str, *, fitted: bool = True
) -> None:
    known = dict.fromkeys(name for m in models for name in parameter_names(m, fitted=fitted))
    for name in names:
        if name not in known:
            raise ValueError(
                f"{flag} names {name!r}, which is not a parameter of {' or '.join(models)}. "
                f"Choose from {', '.join(known)}."
            )


def build(
    model: str, x: Any, values: Mapping[str, Any], noisy: bool = False, columns: int = 1
) -> GaussianProcess:
    """`values` are by parameter name. Those of other models are passed over.

    Several columns are independent, and share all but their means.
    """
    kernel, mean = _kernel(model, values), values.get("mean", 0.0)
    if columns > 1:
        kernel = kernels.Independent(kernel, columns)
        if not np.ndim(unmarked(mean)):
            mean = with_mark_of(mean, np.full(columns, unmarked(mean)))
    return GaussianProcess(kernel, x, mean=mean, noise=values.get(NOISE, 1.0 if noisy else None))

"""Models by name."""

from collections.abc import Iterable, Mapping
from typing import Any

from gaussjax import kernels
from gaussjax.process import GaussianProcess

KERNELS: dict[str, type[kernels.Kernel]] = {
    "fgn": kernels.FGN,
    "fbm": kernels.FBM,
    "arfima": kernels.ARFIMA,
    "ou": kernels.OU,
    "fou1": kernels.FOU1,
    "fou2": kernels.FOU2,
    "matern": kernels.Matern,
    "exponential": kernels.Exponential,
    "power_exponential": kernels.PowerExponential,
    "squared_exponential": kernels.SquaredExponential,
    "spherical": kernels.Spherical,
    "cosine": kernels.Cosine,
    "white_noise": kernels.WhiteNoise,
}
NOISE = "noise.sigma"


def is_intrinsic(model: str) -> bool:
    return issubclass(KERNELS[model], kernels.StationaryIncrements)


def counts_steps(model: str) -> bool:
    return bool(KERNELS[model]()._stepped_axes(1))


def parameter_names(model: str, *, fitted: bool = True) -> list[str]:
    """An intrinsic process's level drops out of a fit, but it shifts a simulation."""
    mean = [] if fitted and is_intrinsic(model) else ["mean"]
    return [*KERNELS[model]().parameters, *mean, NOISE]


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


def build(model: str, x: Any, values: Mapping[str, Any], noisy: bool = False) -> GaussianProcess:
    """`values` are by parameter name. Those of other models are passed over."""
    kernel = KERNELS[model]
    own = {name: values[name] for name in kernel().parameters if name in values}
    noise = values.get(NOISE, 1.0 if noisy else None)
    return GaussianProcess(kernel(**own), x, mean=values.get("mean", 0.0), noise=noise)

"""Autoregressive moving averages, with and without long memory."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from gaussjax._core.checks import as_numbers, is_concrete
from gaussjax.kernels._arguments import Numbers, formula, sigma_parameter
from gaussjax.kernels._arma_covariance import arma_covariance
from gaussjax.kernels._base import Scales
from gaussjax.kernels._fractional import HURST_GUESSES, LOOKS_NON_STATIONARY, DiscreteTime
from gaussjax.kernels._fractional_noise import fractional_noise
from gaussjax.linalg._stationarity import invertible, stationary
from gaussjax.params import Guesses, Slot, Value, parameter, unmarked, with_mark_of

_MEMORY = constraints.open_interval(-0.5, 0.5)
# The first coefficients of phi and of theta. The likelihood may have a maximum near each pair.
_SHORT_MEMORY_GUESSES = ((0.3, 0.2), (0.9, -0.3), (-0.5, -0.2), (0.9, -0.8), (-0.6, 0.8))

_fractional_noise = formula(d=_MEMORY)(fractional_noise)


def arfima(
    lag: Numbers, d: Numbers, *, phi: Numbers = (), theta: Numbers = ()
) -> Float[Array, "*shape"]:
    """The autocovariance of `ARFIMA` with unit innovation variance.

    Args:
        lag: whole numbers, of any shape.
        d: the memory. Without `phi` and `theta` it may be an array that broadcasts with `lag`.
        phi: the autoregressive coefficients.
        theta: those of the moving average.

    Returns:
        One covariance for each lag.

    Example:
        kernels.arfima([0, 1, 100], 0.3, phi=[0.5])
    """
    if np.size(phi) or np.size(theta):
        return ARFIMA(d, phi=phi, theta=theta).autocovariance(lag)
    return _fractional_noise(_whole(lag), d)


def arma(lag: Numbers, phi: Numbers = (), theta: Numbers = ()) -> Float[Array, "*shape"]:
    """The autocovariance of `ARMA` with unit innovation variance.

    Args:
        lag: whole numbers, of any shape.
        phi: the autoregressive coefficients.
        theta: those of the moving average.

    Returns:
        One covariance for each lag.

    Example:
        kernels.arma([0, 1, 2], phi=[0.7], theta=[0.3])
    """
    return ARMA(phi, theta).autocovariance(lag)


def _whole(lag: Numbers) -> Any:
    lags = as_numbers(lag, "lag")
    if is_concrete(lags) and np.any(np.abs(lags - np.round(lags)) > 1e-6):
        raise ValueError(
            "ARMA or ARFIMA is a discrete-time model, so each lag must be a whole number."
        )
    return lags


def _as_coefficients(value: Value, name: str) -> Value:
    """A number is one coefficient, and an empty list is none."""
    if value is None or not (array := as_numbers(unmarked(value), name)).size:
        return None
    return value if array.ndim else with_mark_of(value, [unmarked(value)])


class _Filtered(DiscreteTime):
    """Noise that has passed through the filter θ(B) / φ(B). A subclass declares the parameters."""

    def __post_init__(self) -> None:
        for name in ("phi", "theta"):
            setattr(self, name, _as_coefficients(getattr(self, name), name))
        super().__post_init__()

    @property
    def _coefficients(self) -> dict[str, Array]:
        both = {name: getattr(self, name) for name in ("phi", "theta")}
        return {name: jnp.zeros(0) if value is None else value for name, value in both.items()}

    def _filtered(self, lag: Numbers, d: Array | None) -> Array:
        lags = _whole(lag).astype(jnp.result_type(float))
        return arma_covariance(lags, d, *self._coefficients.values())

    def guess_parameters(self, scales: Scales) -> Guesses:
        units = {name: np.eye(1, len(own))[0] for name, own in self._coefficients.items()}
        return [
            {name: first * unit for (name, unit), first in zip(units.items(), pair, strict=True)}
            for pair in _SHORT_MEMORY_GUESSES
        ]


class ARMA(_Filtered):
    """X[t] = Σ phi[j] X[t - 1 - j] + e[t] + Σ theta[j] e[t - 1 - j], in its stationary state.

    Its lag counts grid steps, and the signs are those of R and statsmodels. A fit keeps it
    stationary and invertible. Without any coefficients it is ARMA(1, 1).

    Args:
        phi: p autoregressive coefficients. A fit needs only their number, so zeros will do.
        theta: q coefficients of the moving average.
        sigma: the standard deviation of the innovations e.

    Example:
        gj.fit(gj.GaussianProcess(kernels.ARMA(phi=[0, 0], theta=[0]), gj.Grid(len(y))), y)
    """

    phi: Value = parameter(stationary, None, ndim=(1,))
    theta: Value = parameter(invertible, None, ndim=(1,))
    sigma: Value = sigma_parameter()

    def __post_init__(self) -> None:
        if self.phi is None and self.theta is None:
            self.phi = self.theta = 0.0
        super().__post_init__()

    def _arguments(self) -> dict[str, Any]:
        return {name: () if own is None else own for name, own in super()._arguments().items()}

    def autocovariance(self, lag: Numbers) -> Float[Array, "*shape"]:
        return self.sigma**2 * self._filtered(lag, None)


class ARFIMA(_Filtered):
    """ARFIMA(p, d, q): a series whose fractional difference (1 - B)^d X is `ARMA`.

    Its lag counts grid steps. It decays like `FGN` with hurst = d + 1/2 (Hosking 1981).

    Args:
        d: the memory, with |d| < 1/2.
        sigma: the standard deviation of the innovations.
        phi: p autoregressive coefficients, as in `ARMA`. None by default.
        theta: q coefficients of the moving average. None by default.

    Example:
        gj.fit(gj.GaussianProcess(kernels.ARFIMA(phi=[0.0]), gj.Grid(len(y))), y)
    """

    d: Value = parameter(_MEMORY, 0.0)
    sigma: Value = sigma_parameter()
    _: KW_ONLY
    phi: Value = parameter(stationary, None, ndim=(1,))
    theta: Value = parameter(invertible, None, ndim=(1,))

    def autocovariance(self, lag: Numbers) -> Float[Array, "*shape"]:
        if self.phi is None and self.theta is None:
            return self.sigma**2 * arfima(lag, self.d)
        return self.sigma**2 * self._filtered(lag, self.d)

    def guess_parameters(self, scales: Scales) -> Guesses:
        short = super().guess_parameters(scales)
        return [{"d": hurst - 0.5, **own} for hurst in HURST_GUESSES for own in short]

    def _slots(self) -> list[Slot]:
        """At d = -1/2, an autoregressive root near 1 gives back d = 1/2."""
        slots = super()._slots()
        return [s._replace(has_alias=s.name == "d" and self.phi is not None) for s in slots]

    def _advice(self) -> str | None:
        d = float(self.d)
        return f"d is {d:.4f}, {LOOKS_NON_STATIONARY}" if d > 0.49 else None

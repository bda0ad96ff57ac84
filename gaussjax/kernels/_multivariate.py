"""Multivariate fractional Brownian motion (Amblard, Coeurjolly, Lavancier and Philippe 2013)."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from gaussjax._core.checks import as_finite, as_numbers, is_concrete, is_rejecting, outside_jit
from gaussjax._core.programs import compiled
from gaussjax.kernels._antisymmetric import antisymmetric
from gaussjax.kernels._arguments import HURST, Numbers, abs_power
from gaussjax.kernels._base import Kernel, Kind, Scales, require_dimension
from gaussjax.kernels._fractional import (
    FBM,
    HURST_GUESSES,
    SERIES_FROM,
    second_difference_series,
    unchecked_fgn,
)
from gaussjax.linalg._indexing import same_rank
from gaussjax.params import Guesses, Slot, Value, fixed, parameter, unmarked, with_mark_of
from gaussjax.special._series import exprel

_ROUNDING = 1e-12


def multivariate_fbm(
    s: Numbers,
    t: Numbers,
    hurst: Numbers,
    sigma: Numbers = 1.0,
    rho: Numbers | None = None,
    eta: Numbers | None = None,
    scale: Numbers = 1.0,
) -> Float[Array, "*shape p p"]:
    """The matrix E[X_i(s) X_j(t)] of `MultivariateFBM`, for times that broadcast together.

    Args:
        s, t: times, which broadcast together.
        hurst, sigma, rho, eta, scale: as for `MultivariateFBM`.

    Returns:
        A p x p matrix for each pair of times.

    Example:
        kernels.multivariate_fbm(1.0, 2.0, [0.3, 0.6], rho=0.5)
    """
    times = as_numbers(s, "s"), as_numbers(t, "t")
    first, second = (jnp.asarray(time, float)[..., None] for time in times)
    return _between(MultivariateFBM(hurst, sigma, rho, eta, scale), *same_rank(first, second))


_between = compiled(Kernel._between)


def _log_like(h: Array, exponent: Array) -> Array:
    """(|h|^(exponent - 1) - 1) / (exponent - 1), which is log |h| at exponent 1.

    It is 0 at h = 0.
    """
    logarithm = jnp.log(jnp.where(h == 0, 1, jnp.abs(h)))
    return logarithm * exprel((exponent - 1) * logarithm)


class MultivariateFBM(Kernel):
    """p correlated fractional Brownian motions, each with its own Hurst index. Data are (n, p).

    With a = hurst[i] + hurst[j], and time in units of `scale`,

        E[X_i(s) X_j(t)] = sigma[i] sigma[j] (w(-s) + w(t) - w(t - s)) / 2
        w(h) = rho[i, j] |h|^a + eta[i, j] h (|h|^(a - 1) - 1) / (a - 1)

    which is smooth across a = 1. Not every combination is a valid process: the further apart the
    Hurst indices, the weaker the correlation must be. An invalid one is refused.

    Args:
        hurst: shape (p,).
        sigma: shape (p,), or one value for all.
        rho: the correlation matrix of X(scale), or one number if p = 2. The identity by default.
        eta: an antisymmetric matrix, or eta[0, 1] if p = 2. It says which component leads, and is
            zero by default, which is time-reversible.
        scale: the unit of time. It is confounded with `sigma`, so a fit fixes it.

    Raises:
        ValueError: if no process has these `hurst`, `rho` and `eta` together.

    Example:
        kernels.MultivariateFBM([0.3, 0.6], rho=0.5).matrix([1.0, 2.0])
    """

    hurst: Value = parameter(HURST, 0.5, ndim=(1,))
    sigma: Value = parameter(constraints.positive, amplitude=True, ndim=(1,))
    rho: Value = parameter(constraints.corr_matrix, None, ndim=(2,))
    eta: Value = parameter(antisymmetric, None, ndim=(2,))
    scale: Value = parameter(constraints.positive, fixed=True)

    def __post_init__(self) -> None:
        names = ("hurst", "sigma", "rho", "eta")
        present = [name for name in names if getattr(self, name) is not None]
        given = {name: as_finite(unmarked(getattr(self, name)), name) for name in present}
        p = next((len(array) for array in given.values() if array.ndim), 2)
        upper = np.triu(np.ones((p, p)), 1)
        for name in names:
            array = given.get(name, np.zeros(()))
            shape = (p,) if name in names[:2] else (p, p)
            if array.shape not in ((), shape):
                raise ValueError(
                    f"{name} must have shape {shape} for {p} components, but has {array.shape}."
                )
            if array.ndim == 0:
                ones = {"rho": upper + upper.T, "eta": upper - upper.T}.get(name, np.ones(p))
                array = array * ones + (np.eye(p) if name == "rho" else 0)
            value = fixed(array) if shape == (1, 1) else with_mark_of(getattr(self, name), array)
            setattr(self, name, value)
        super().__post_init__()
        self._rebuilt()

    @classmethod
    def from_classical(
        cls,
        hurst: Value,
        sigma: Value = 1.0,
        rho: Value = None,
        eta: Value = None,
        scale: Value = 1.0,
    ) -> "Self | FBM":
        """From the eta of Amblard, Coeurjolly, Lavancier and Philippe, which OpenTURNS takes.

        Args:
            hurst, sigma, rho, scale: as for the class.
            eta: theirs, which is ours over 1 - hurst[i] - hurst[j], or ours where that is zero.

        Returns:
            The kernel. If `hurst` and `sigma` are single numbers, an `FBM`.

        Example:
            kernels.MultivariateFBM.from_classical([0.25, 0.6], rho=0.5, eta=0.2).classical_eta
        """
        indices = jnp.asarray(as_finite(unmarked(hurst), "hurst"), float)
        if not (indices.ndim or np.ndim(unmarked(sigma))) and rho is None and eta is None:
            return FBM(hurst, sigma, scale=scale)
        classical = jnp.asarray(as_finite(0.0 if eta is None else unmarked(eta), "eta"), float)
        if indices.ndim != 1 or classical.shape not in ((), 2 * indices.shape):
            raise ValueError(
                f"hurst must be a vector and eta square, but they have shapes {indices.shape} and "
                f"{classical.shape}."
            )
        if classical.ndim == 0:
            order = np.arange(len(indices))
            classical = classical * np.sign(order - order[:, None])
        converted = with_mark_of(eta, classical * _classical_factor(indices))
        return cls(hurst, sigma, rho, converted, scale)

    @property
    def classical_eta(self) -> Float[Array, "p p"]:
        """`eta` as `from_classical` takes it."""
        return self.eta / _classical_factor(self.hurst)

    def marginal(self, index: int | Sequence[int]) -> "FBM | MultivariateFBM":
        """One component as an `FBM`, or several as a smaller `MultivariateFBM`.

        Args:
            index: the number of a component, or a list of them.

        Returns:
            The kernel of those components.

        Example:
            kernels.MultivariateFBM([0.3, 0.6], rho=0.5).marginal(1)
        """
        which, p = np.asarray(index), len(self.hurst)
        if which.dtype.kind not in "iu" or which.ndim > 1 or np.any((which < -p) | (which >= p)):
            raise ValueError(f"index must name components among 0 to {p - 1}, but is {index!r}.")
        if which.ndim == 0:
            return FBM(self.hurst[which], self.sigma[which] / self.scale ** self.hurst[which])
        rho, eta = (matrix[np.ix_(which, which)] for matrix in (self.rho, self.eta))
        return MultivariateFBM(self.hurst[which], self.sigma[which], rho, eta, self.scale)

    _kind = Kind.INTRINSIC

    @property
    def _components(self) -> int:
        return self.hurst.shape[-1]

    @property
    def _exponents(self) -> Float[Array, "p p"]:
        return self.hurst[:, None] + self.hurst[None]

    def _by_pair(self, lags: Float[Array, "*batch 1 1"]) -> list[Array]:
        """The exponent, the product of the sigmas, rho and eta, to broadcast with these lags."""
        amplitude = jnp.outer(self.sigma, self.sigma)
        return same_rank(lags, self._exponents, amplitude, self.rho, self.eta)[1:]

    def _at_lag(self, lag: Array) -> Array:
        h = lag[..., None] / self.scale
        a, amplitude, rho, eta = self._by_pair(h)
        return -0.5 * amplitude * (rho * abs_power(h, a) + eta * h * _log_like(h, a))

    def _change(self, lag: Array, shift: Array) -> Array:
        h, delta = lag[..., None] / self.scale, shift[..., None] / self.scale
        a, amplitude, rho, eta = self._by_pair(h)
        is_far = jnp.abs(h) > 2 * jnp.abs(delta)
        h = jnp.where(is_far, h, 1)
        growth = jnp.log1p(jnp.where(is_far, delta / h, 0))
        power = abs_power(h, a)
        log_change = jnp.sign(h) * power * growth * exprel((a - 1) * growth)
        odd = delta * _log_like(h + delta, a) + log_change
        far = -0.5 * amplitude * (rho * power * jnp.expm1(a * growth) + eta * odd)
        return jnp.where(is_far, far, super()._change(lag, shift))

    def _increment_covariance(self, count: Array, step: Array) -> Array:
        k = count[..., None, None]
        a, amplitude, rho, eta = self._by_pair(k)
        is_far = jnp.abs(k) >= SERIES_FROM
        series = second_difference_series(jnp.where(is_far, jnp.abs(k), SERIES_FROM), a / 2)
        far = jnp.sign(k) * a / 2 * series
        before, at, after = (h * _log_like(h, a) for h in (k - 1, k, k + 1))
        odd = jnp.where(is_far, far, (before - 2 * at + after) / 2)
        even = unchecked_fgn(k, a / 2)
        return amplitude * abs_power(step[0] / self.scale, a) * (rho * even + eta * odd)

    def _coherence(self) -> Array:
        """The process exists exactly if this Hermitian matrix is positive semidefinite."""
        a = self._exponents
        odd = 0.5j * jnp.pi * self.eta * jnp.sinc((1 - a) / 2)
        spectrum = jnp.exp(gammaln(a + 1)) * (self.rho * jnp.sin(jnp.pi * a / 2) - odd)
        scale = jnp.sqrt(jnp.diagonal(spectrum).real)
        return spectrum / jnp.outer(scale, scale)

    def _margin(self) -> Array:
        return jnp.linalg.eigvalsh(self._coherence())[0] + _ROUNDING

    def _rebuilt(self) -> Self:
        if is_concrete((self.hurst, self.rho, self.eta)):
            with outside_jit():
                least = float(_margin(self))
            if least < 0 and not is_rejecting():
                raise ValueError(
                    f"No process has hurst = {self.hurst.tolist()} with this rho and eta: they "
                    "are not valid together (the coherence matrix has the eigenvalue "
                    f"{least:.3g}). Shrink eta and the correlations in rho to at most "
                    f"{1 / (1 - least):.3f} times their size, or bring the Hurst indices closer."
                )
        return self

    def _slots(self) -> list[Slot]:
        is_fixed, slots = "scale" in self._fixed, super()._slots()
        return [s._replace(identified=not is_fixed) if s.name == "scale" else s for s in slots]

    def _check_dimension(self, dimension: int) -> None:
        require_dimension(self, dimension, at_most=1)

    def guess_parameters(self, scales: Scales) -> Guesses:
        p = self._components
        independent: dict[str, ArrayLike] = {"rho": np.eye(p), "eta": np.zeros((p, p))}
        return [{"hurst": np.full(p, hurst), **independent} for hurst in HURST_GUESSES]


_margin = compiled(MultivariateFBM._margin)


def _classical_factor(hurst: Float[Array, " p"]) -> Float[Array, "p p"]:
    gap = 1 - (hurst[:, None] + hurst[None])
    return jnp.where(jnp.abs(gap) < 8 * jnp.finfo(gap.dtype).eps, 1, gap)

"""The conditional distribution of a zero-mean process at new sites.

Nothing is known of the level of an intrinsic process, so a target is predicted through its
increment from the nearest observation of the same component (intrinsic kriging; Matheron 1973).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._core.chunks import map_in_chunks, map_in_pieces
from gaussjax._core.eager import local
from gaussjax._core.module import AnyArray, Module
from gaussjax._core.programs import compiled, compiled_lightly
from gaussjax.kernels import Kernel, Sum
from gaussjax.kernels._base import Kind
from gaussjax.linalg._factor import Factor, Rows
from gaussjax.linalg._indexing import same_rank
from gaussjax.process._covariance import Sites, between, between_increments, with_increment
from gaussjax.process._solvers.conjugate_gradients import Lattice

_NEIGHBOURS = 64


class Part(NamedTuple):
    """The terms of a sum that a name stands for, and the others."""

    kernel: Kernel
    rest: tuple[Kernel, ...]

    @classmethod
    def of(cls, whole: Kernel, name: str) -> "Part":
        terms = whole._named_summands()
        own = [k for k in terms if k and f"{k}.".startswith(f"{name}.")]
        if not own:
            known = (
                f"one of the kernel's parts {', '.join(terms)}" if all(terms) else "a part of a sum"
            )
            raise ValueError(f"part must be 'fixed' or {known}; got {name!r}.")
        part = cls(Sum([terms[k] for k in own]), tuple(v for k, v in terms.items() if k not in own))
        kinds = [term._kind for term in (whole, part.kernel, *part.rest)]
        if kinds[0] is kinds[1] is Kind.INTRINSIC and Kind.INTRINSIC in kinds[2:]:
            raise ValueError(
                f"The part {name!r} and another each have an unknown level, so the data cannot "
                "tell them apart. Put them in one named kernels.Sum, and predict that."
            )
        return part


class Kriging(Module):
    """On the host it works in blocks of targets, and in programs that part at the covariance."""

    kernel: Kernel
    noise: Array | None
    # With the factor's padding, if it has any.
    sites: Sites
    factor: Factor
    targets_at_once: int = eqx.field(static=True)
    # If the targets are of some terms of a sum alone.
    part: Part | None = None

    def _map(self, function: Callable[[Any], Any], targets: Any) -> Any:
        return map_in_pieces(function, targets, self.targets_at_once, len(self.sites.x))

    @property
    def is_exact(self) -> bool:
        """Whether the observations have no noise."""
        return self.noise is None and self.sites.errors is None

    @property
    def _geometry(self) -> "_Geometry":
        return _Geometry(self.kernel, self.noise, self.sites, self.part)

    def weights(self, rows: Rows) -> Rows:
        return weights_of(self.factor, rows)

    def mean(self, rows: Rows, weights: Rows, targets: Sites) -> Float[AnyArray, "k t"]:
        geometry = self._geometry
        return self._map(lambda some: _mean(rows, weights, geometry.of(some)), targets).T

    def variance(self, targets: Sites) -> Float[AnyArray, " t"]:
        geometry = self._geometry
        return self._map(lambda some: _variance(self.factor, geometry.of(some)), targets)

    @compiled
    def covariance(self, targets: Sites) -> Float[Array, "t t"]:
        cross, reference = self._map(self._geometry.cross, targets)
        column = None if reference is None else reference[:, None]
        prior = self._geometry.prior(targets.as_column(), column, targets, reference)
        covariance = prior - cross @ self.weights(cross).T
        return (covariance + covariance.T) / 2

    # At an observed site the noise is all that is uncertain, and no kernel need be evaluated.

    def mean_at_data(self, rows: Rows, weights: Rows, index: np.ndarray) -> Float[AnyArray, "k t"]:
        return (local(rows) - self.sites.noise_variance(self.noise)[None] * local(weights))[
            :, index
        ]

    def variance_at_data(self, index: Int[np.ndarray, " t"]) -> Float[AnyArray, " t"]:
        variance = self.sites.noise_variance(self.noise)[index]
        if self.is_exact:
            return variance
        if self.factor.has_generators:
            diagonal = local(_diagonal(self.factor, np.arange(len(self.sites.x))))[index]
        else:
            diagonal = self._map(functools.partial(_diagonal, self.factor), index)
        return variance - variance**2 * diagonal


@compiled_lightly
def weights_of(factor: Factor, rows: Rows) -> Rows:
    """NaN if the covariance is not positive definite."""
    return jnp.where(factor.valid, map_in_chunks(factor.solve, rows, rows.shape[1]), jnp.nan)


@compiled
def mean_by_fft(
    kernel: Kernel, weights: Rows, lattice: Lattice, cells: Array, targets: Array
) -> Float[Array, "k t"]:
    """`Kriging.mean` by FFT, where one lattice holds the observed and the target cells."""
    covariance = lattice.covariance(kernel)
    multiply = eqx.filter_vmap(lambda row: covariance.multiply(row, cells, targets))
    return map_in_chunks(multiply, weights, 4 * covariance.spectrum.size)


class _Covariances(NamedTuple):
    """Of some targets: with the data, and each with itself."""

    cross: Float[Array, "t n"]
    prior: Float[Array, " t"]
    reference: Int[Array, " t"] | None


@compiled_lightly
def _mean(rows: Rows, weights: Rows, targets: _Covariances) -> Float[Array, "t k"]:
    if targets.reference is not None and len(weights) == 1:
        # The terms of a path cancel between neighbours, so these are added up first.
        terms = jnp.pad(targets.cross * weights, ((0, 0), (0, -weights.shape[1] % _NEIGHBOURS)))
        mean = terms.reshape(len(terms), -1, _NEIGHBOURS).sum(axis=2).sum(axis=1, keepdims=True)
    else:
        mean = targets.cross @ weights.T
    return mean if targets.reference is None else mean + rows[:, targets.reference].T


@compiled_lightly
def _variance(factor: Factor, targets: _Covariances) -> Float[Array, " t"]:
    return targets.prior - factor.quadratic(targets.cross)


@compiled_lightly
def _diagonal(factor: Factor, index: Array) -> Array:
    return factor.diagonal(index)


class _Geometry(NamedTuple):
    kernel: Kernel
    noise: Array | None
    sites: Sites
    part: Part | None

    @property
    def _wanted(self) -> Kernel:
        return self.kernel if self.part is None else self.part.kernel

    def _of_rest(self, a: Sites, b: Sites) -> Any:
        """To a part that has the unknown level, the other terms are noise at its reference."""
        return sum(between(term, a, b) for term in (self.part.rest if self.part else ()))

    @compiled
    def of(self, targets: Sites) -> _Covariances:
        cross, reference = self.cross(targets)
        return _Covariances(cross, self.prior(targets, reference, targets, reference), reference)

    def cross(self, targets: Sites) -> tuple[Float[Array, "t n"], Int[Array, " t"] | None]:
        """The covariance of each target with the data, and its reference, if it has one."""
        column = targets.as_column()
        if not (self.kernel._kind is self._wanted._kind is Kind.INTRINSIC):
            return between(self._wanted, self.sites, column), None
        distance = jnp.sum((column.x - self.sites.x[None]) ** 2, axis=-1)
        if column.component is not None:
            is_own = column.component == self.sites.take(None).component
            distance = jnp.where(is_own, distance, jnp.inf)
        reference = jnp.argmin(distance, axis=1)
        start = self.sites.take(reference[:, None])
        cross = with_increment(self._wanted, self.sites, start, column)
        cross -= self._of_rest(self.sites, start)
        own_noise = jnp.arange(len(self.sites.x))[None] == reference[:, None]
        return cross - own_noise * self.sites.noise_variance(self.noise)[None], reference

    def prior(
        self, a: Sites, a_reference: Array | None, b: Sites, b_reference: Array | None
    ) -> Array:
        if a_reference is None or b_reference is None:
            return between(self._wanted, a, b)
        start_a, start_b = self.sites.take(a_reference), self.sites.take(b_reference)
        is_shared = jnp.equal(*same_rank(a_reference, b_reference))
        shared = is_shared * start_a.noise_variance(self.noise) + self._of_rest(start_a, start_b)
        return between_increments(self._wanted, (start_a, a), (start_b, b)) + shared

"""Vectors and matrices of which some entries are fixed. Positions count through the flat array."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int
from numpyro.distributions import biject_to, constraints, transforms

# A joint constraint leaves its entries unscaled, but for this slope, which is that of tanh(x / 2).
_SLOPE = 0.5


def is_mirrored(constraint: constraints.Constraint, shape: tuple[int, ...]) -> bool:
    """Whether a matrix follows from its entries above the diagonal, as correlations do."""
    if constraint.event_dim != 2:
        return False
    return math.prod(biject_to(constraint).inverse_shape(shape)) == math.comb(shape[-1], 2)


def completed(
    is_fixed: Bool[np.ndarray, "..."], constraint: constraints.Constraint, name: str
) -> Bool[np.ndarray, "..."]:
    """The entries that are known, if these are."""
    if is_fixed.all() or not is_fixed.any():
        return is_fixed
    if is_mirrored(constraint, is_fixed.shape):
        diagonal = np.eye(len(is_fixed), dtype=bool)
        return (is_fixed | is_fixed.T | diagonal) & np.any(is_fixed & ~diagonal)
    if math.prod(biject_to(constraint).inverse_shape(is_fixed.shape)) != is_fixed.size:
        raise ValueError(f"The entries of {name} determine each other, so fix all of them or none.")
    return is_fixed


def free_positions(
    constraint: constraints.Constraint, shape: tuple[int, ...], held: tuple[int, ...]
) -> Int[np.ndarray, " k"]:
    """Of the numbers that a fit estimates."""
    is_free = np.triu(np.ones(shape), 1) if is_mirrored(constraint, shape) else np.ones(shape)
    return np.setdiff1d(np.flatnonzero(is_free), held)


class Holding(constraints.Constraint):
    """The arrays within `base` that share their `held` entries with `values`."""

    def __init__(self, base: constraints.Constraint, values: Any, held: tuple[int, ...]):
        self.base, self.values, self.held = base, values, held

    @property
    def event_dim(self) -> int:
        return self.values.ndim

    def fill(self, x: ArrayLike) -> Array:
        """x with the held entries put in."""
        is_held = np.isin(np.arange(self.values.size), self.held).reshape(self.values.shape)
        shape = np.shape(x)
        return jnp.where(np.broadcast_to(is_held, shape), jnp.broadcast_to(self.values, shape), x)

    def __call__(self, x: Any) -> Any:
        inside = jnp.asarray(self.base(x))
        if self.base.event_dim:
            return inside
        flat = inside.reshape(*x.shape[: x.ndim - self.event_dim], -1)
        return flat[..., free_positions(self.base, self.values.shape, self.held)].all(axis=-1)

    def feasible_like(self, prototype: ArrayLike) -> Array:
        return jnp.broadcast_to(self.values, np.shape(prototype))

    def tree_flatten(self) -> tuple:
        return (self.base, self.values), (("base", "values"), {"held": self.held})


class _FromFree(transforms.Transform):
    """It gives NaN where the entries break a joint constraint, and a search then steps back."""

    domain = constraints.real_vector

    def __init__(self, holding: Holding):
        self.holding = holding

    @property
    def codomain(self) -> Holding:
        return self.holding

    @property
    def _free(self) -> np.ndarray:
        return free_positions(self.holding.base, self.holding.values.shape, self.holding.held)

    def _placed(self, x: Array) -> Array:
        """Among zeros."""
        shape = self.holding.values.shape
        flat = jnp.zeros((*x.shape[:-1], math.prod(shape))).at[..., self._free].set(x)
        return flat.reshape(*x.shape[:-1], *shape)

    def _picked(self, y: Array) -> Array:
        return y.reshape(*y.shape[: y.ndim - self.holding.event_dim], -1)[..., self._free]

    def __call__(self, x: Any) -> Array:
        base, shape, placed = self.holding.base, self.holding.values.shape, self._placed(x)
        if not base.event_dim:
            return self.holding.fill(biject_to(base)(placed))
        if is_mirrored(base, shape):
            example = biject_to(base)(jnp.ones(math.comb(shape[0], 2)))
            placed += jnp.sign(example[1, 0] * example[0, 1]) * placed.mT
        y = self.holding.fill(_SLOPE * placed)
        return y * jnp.where(base(y), 1, jnp.nan)[(..., *[None] * base.event_dim)]

    def _inverse(self, y: Any) -> Array:
        base = self.holding.base
        return self._picked(jnp.asarray(y / _SLOPE if base.event_dim else biject_to(base).inv(y)))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        if self.holding.base.event_dim:
            return jnp.full(x.shape[:-1], x.shape[-1] * math.log(_SLOPE))
        inner, placed = biject_to(self.holding.base), self._placed(x)
        return self._picked(inner.log_abs_det_jacobian(placed, inner(placed))).sum(axis=-1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[:-1], *self.holding.values.shape

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[: len(shape) - self.holding.event_dim], len(self._free)

    def tree_flatten(self) -> tuple:
        return (self.holding,), (("holding",), {})


biject_to.register(Holding, _FromFree)

"""The free parameters of a model as one unconstrained vector."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from gaussjax._core.bounds import between, bounds_of, entrywise
from gaussjax._core.programs import compiled, compiled_lightly
from gaussjax.params import HasParameters, Range, check_names

Priors = Mapping[str, Distribution]

_AT_ONCE = 512


class Coordinate(NamedTuple):
    name: str
    shape: tuple[int, ...]
    range: Range

    @property
    def transform(self) -> Transform:
        return biject_to(self.range.constraint)

    @property
    def unconstrained_shape(self) -> tuple[int, ...]:
        return self.range.unconstrained_shape(self.shape)

    @property
    def is_real(self) -> bool:
        return self.range.is_elementwise and all(np.isinf(end).all() for end in self.range.bounds)


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Hashable, so that it can be static under `jit`."""

    parts: tuple[Coordinate, ...]

    @classmethod
    def of(cls, parameters: HasParameters, priors: Priors) -> "Coordinates":
        """Each parameter ranges over what both its constraint and its prior allow."""
        parts = cls.declared(parameters, priors).parts
        for part in (part for part in parts if part.name in priors):
            check_prior(part, priors[part.name])
        return cls(
            tuple(narrowed(p, priors[p.name].support) if p.name in priors else p for p in parts)
        )

    @classmethod
    def declared(cls, parameters: HasParameters, priors: Priors) -> "Coordinates":
        """With the ranges of their constraints. The priors must be of free parameters."""
        slots = {slot.name: slot for slot in parameters._slots()}
        check_names(priors, slots, "priors")
        parts = []
        for name, slot in slots.items():
            if name in priors and slot.fixed:
                raise ValueError(
                    f"priors names {name!r}, which is fixed. Wrap its value in gj.free."
                )
            if not slot.fixed:
                parts.append(Coordinate(name, slot.get(parameters).shape, slot.range))
        return cls(tuple(parts))

    @property
    def names(self) -> list[str]:
        return [part.name for part in self.parts]

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The name of the parameter at each position."""
        sizes = [math.prod(part.unconstrained_shape) for part in self.parts]
        return np.repeat(np.array(self.names, str), sizes)

    @property
    def size(self) -> int:
        return len(self.owners)

    def index(self, names: Iterable[str]) -> Int[np.ndarray, " k"]:
        """The positions of these parameters in the vector."""
        return np.concatenate(
            [np.zeros(0, int), *(np.flatnonzero(self.owners == name) for name in names)]
        )

    @functools.cached_property
    def is_unitless(self) -> np.ndarray:
        """Which positions hold a logarithm, a logit or the like, on which 1 is a sizeable step."""
        return np.isin(self.owners, [part.name for part in self.parts if not part.is_real])

    def spread(self, units: Mapping[str, ArrayLike]) -> Float[np.ndarray, " size"]:
        """A vector with the given values at the real parameters that are named, and 1 elsewhere."""
        vector = np.ones(self.size)
        for name in units.keys() & set(self.names):
            vector[self.index([name])] = np.ravel(units[name])
        return np.where(self.is_unitless, 1, vector)

    def _pieces(self, vector: Array) -> Iterable[tuple[Coordinate, Array]]:
        return (
            (p, vector[self.index([p.name])].reshape(p.unconstrained_shape)) for p in self.parts
        )

    @compiled_lightly
    def to_values(self, vector: Float[Array, " size"]) -> dict[str, Array]:
        return {part.name: part.transform(piece) for part, piece in self._pieces(vector)}

    @compiled_lightly
    def to_vector(self, values: Mapping[str, Array]) -> Float[Array, " size"]:
        """Not finite for a value that is out of range, or on a bound."""
        return jnp.concatenate(
            [jnp.zeros(0), *(p.transform.inv(values[p.name]).ravel() for p in self.parts)]
        )

    def to_many_values(self, vectors: Float[np.ndarray, "*batch size"]) -> dict[str, np.ndarray]:
        found = in_batches(Coordinates.to_values, self, vectors, vectors.shape[:-1])
        return {name: found[name] for name in self.names}

    def to_start(self, values: Mapping[str, ArrayLike]) -> Float[np.ndarray, " size"]:
        """A value on a bound, or ruled out by its prior, starts in the middle of its range."""
        return self._usable(self.to_vector({k: np.asarray(values[k], float) for k in self.names}))

    def to_many_starts(self, values: Mapping[str, np.ndarray]) -> Float[np.ndarray, "m n size"]:
        shape = next(iter(values.values())).shape[:2]
        return self._usable(in_batches(Coordinates.to_vector, self, dict(values), shape))

    def _usable(self, vectors: Any) -> np.ndarray:
        vectors = np.asarray(vectors, float)
        return np.where(np.abs(vectors) < np.where(self.is_unitless, 700, np.inf), vectors, 0.0)

    def log_jacobian(self, vector: Float[Array, " size"]) -> Any:
        pieces = self._pieces(vector)
        return sum(
            p.transform.log_abs_det_jacobian(piece, p.transform(piece)).sum() for p, piece in pieces
        )


def in_batches(
    function: Callable, coordinates: Coordinates, items: PyTree, shape: tuple[int, ...]
) -> Any:
    """`function(coordinates, item)` over leading axes, by a program that serves any number."""
    count = math.prod(shape)
    pieces = (count // _AT_ONCE + 1, _AT_ONCE)
    split = jax.tree.map(lambda leaf: np.resize(leaf, pieces + leaf.shape[len(shape) :]), items)
    found = [
        _batch(function, coordinates, jax.tree.map(itemgetter(k), split)) for k in range(pieces[0])
    ]
    return jax.tree.map(
        lambda *parts: np.concatenate(parts)[:count].reshape(shape + parts[0].shape[1:]), *found
    )


@compiled
def _batch(function: Callable, coordinates: Coordinates, items: PyTree) -> Any:
    return jax.lax.map(functools.partial(function, coordinates), items)


def read_priors(priors: Priors | None) -> Priors:
    if not isinstance(priors, Mapping | None):
        raise ValueError("priors must be a dict from parameter names to NumPyro distributions.")
    return dict(priors or {})


def log_prior(priors: Priors, values: Mapping[str, Array]) -> Any:
    return sum(_log_density(prior, values[name]) for name, prior in priors.items())


def _log_density(prior: Distribution, value: Array) -> Array:
    """A support that no change of coordinates imposes, as on AR coefficients, still holds."""
    inside = jnp.all(prior.support(value))
    return jnp.where(inside, prior.log_prob(value).sum(), -jnp.inf)


def check_prior(part: Coordinate, prior: Any, *, may_be_batch: bool = False) -> None:
    name = part.name
    if not isinstance(prior, Distribution) or prior.support is None or prior.support.is_discrete:
        raise ValueError(
            f"The prior of {name} must be a continuous NumPyro distribution, but is {prior!r}."
        )
    leading = min(
        max(len(prior.shape()) - len(part.shape), 0), len(prior.batch_shape) * may_be_batch
    )
    if prior.shape()[leading:] not in ((), part.shape):
        raise ValueError(
            f"The prior of {name} has shape {prior.shape()}, but {name} has {part.shape}."
        )


def narrowed(part: Coordinate, support: Constraint) -> Coordinate:
    """To the support of its prior."""
    name = part.name
    if not part.range.is_elementwise:
        return part
    if entrywise(support).event_dim:
        raise ValueError(
            f"The prior of {name} ties its entries together, on {support!r}. Give one whose "
            "support is an interval for each entry."
        )
    (own_low, own_high), (prior_low, prior_high) = part.range.bounds, bounds_of(support)
    low, high = np.maximum(own_low, prior_low), np.minimum(own_high, prior_high)
    if np.any(low >= high):
        raise ValueError(
            f"The prior of {name} has no mass where {name} may lie, {part.range.describe()}."
        )
    if np.all(low == own_low) and np.all(high == own_high):
        return part
    ends = (np.broadcast_to(end, part.shape) if np.ndim(end) else float(end) for end in (low, high))
    if (constraint := between(*ends)) is None:
        raise ValueError(
            f"The prior of {name} bounds some entries and not others. Give those a far bound too."
        )
    return part._replace(range=Range(constraint))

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
from numpyro.distributions import Distribution, Independent, biject_to
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from gaussjax._core.bounds import between, bounds_of, entrywise
from gaussjax._core.checks import is_concrete
from gaussjax._core.entries import Holding, free_positions
from gaussjax._core.programs import compiled, compiled_lightly
from gaussjax.params import HasParameters, Range, Slot, check_names

Priors = Mapping[str, Distribution]

# After the name of a parameter that varies by a basis, it stands for its value at each place.
VALUES = "_values"
_AT_ONCE = 512


class Coordinate(NamedTuple):
    name: str
    shape: tuple[int, ...]
    range: Range
    # The flat positions of any fixed entries, and their values.
    held: tuple[int, ...] = ()
    held_values: tuple[float, ...] = ()

    @classmethod
    def of(cls, slot: Slot, parameters: HasParameters) -> "Coordinate":
        value = slot.get(parameters)
        if slot.held and not is_concrete(value):
            raise ValueError(f"Some entries of {slot.name} are fixed, so it cannot be traced.")
        known = np.ravel(np.asarray(value))[list(slot.held)].tolist() if slot.held else ()
        return cls(slot.name, value.shape, slot.range, slot.held, tuple(known))

    @property
    def support(self) -> Constraint:
        if not self.held:
            return self.range.constraint
        values = np.zeros(self.shape)
        values.flat[list(self.held)] = self.held_values
        return Holding(self.range.constraint, values, self.held)

    @property
    def transform(self) -> Transform:
        return biject_to(self.support)

    @property
    def free(self) -> Int[np.ndarray, " k"]:
        return free_positions(self.range.constraint, self.shape, self.held)

    @property
    def unconstrained_shape(self) -> tuple[int, ...]:
        return self.free.shape if self.held else self.range.unconstrained_shape(self.shape)

    def by_entry(self, own: np.ndarray, otherwise: Any) -> np.ndarray:
        """From one number for each coordinate, if each belongs to one entry."""
        entries = np.full(self.shape, otherwise)
        entries.flat[self.free] = own
        return entries

    def log_prior(self, prior: Distribution, value: Array) -> Array:
        """A support that no change of coordinates imposes, as on AR coefficients, still holds."""
        if self.held and (not prior.event_dim or isinstance(prior, Independent)):
            usable = prior.support.feasible_like(value)  # It need not allow the fixed entries.
            is_free = np.broadcast_to(self.by_entry(np.array(True), False), value.shape)
            value = jnp.where(is_free, value, usable)
        return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)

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
        of_values = [name + VALUES for name, slot in slots.items() if slot.varies]
        check_names(priors, [*slots, *of_values], "priors")
        for name in priors.keys() - slots.keys():
            check_prior(_varying(name, parameters)[0], priors[name])
        parts = []
        for name, slot in slots.items():
            if name in priors and slot.fixed:
                raise ValueError(
                    f"priors names {name!r}, which is fixed. Wrap its value in gj.free."
                )
            if not slot.fixed:
                parts.append(Coordinate.of(slot, parameters))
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
        for part in (part for part in self.parts if part.name in units and part.is_real):
            own = np.broadcast_to(np.ravel(units[part.name]), math.prod(part.shape))
            vector[self.index([part.name])] = own[part.free]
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

    def log_prior(self, priors: Priors, parameters: HasParameters) -> Any:
        values, total = parameters.parameters, jnp.zeros(())
        known = {part.name: (part, values[part.name]) for part in self.parts}
        for name, prior in priors.items():
            part, value = known.get(name) or _varying(name, parameters)
            total += part.log_prior(prior, value).sum()
        return total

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


def _varying(name: str, parameters: HasParameters) -> tuple[Coordinate, Array]:
    (slot,) = (slot for slot in parameters._slots() if slot.name + VALUES == name)
    values = slot.varying_values(parameters)
    return Coordinate(name, values.shape, slot.range), values


def through_values(priors: Priors) -> set[str]:
    """The baselines and the coefficients of the varying values that have a prior."""
    stems = [name.removesuffix(VALUES) for name in priors if name.endswith(VALUES)]
    return {stem + suffix for stem in stems for suffix in ("", "_beta")}


def under_priors(priors: Priors) -> set[str]:
    return priors.keys() | through_values(priors)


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

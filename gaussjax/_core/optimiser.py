"""Optax optimisers as static arguments of compiled functions."""

import dataclasses
import functools
import inspect
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
import optax

_TRUSTED = ("optax.", "gaussjax.")
_PLAIN_TYPES = (np.float32, np.float64, np.int32, np.int64)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Optimiser:
    """An Optax optimiser that equals any other built alike, and so shares its programs."""

    transformation: optax.GradientTransformation = dataclasses.field(compare=False)
    recipe: Hashable

    @classmethod
    def of(cls, transformation: optax.GradientTransformation) -> "Optimiser":
        return cls(transformation, _recipe(transformation, ()))


@dataclasses.dataclass(frozen=True, eq=False)
class _Identity:
    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _recipe(value: Any, within: tuple[int, ...]) -> Any:
    """Optax's closures, as their code and the values that they hold.

    A user's function may read variables that have changed since, so it equals itself alone.
    """
    if id(value) in within:  # A closure may hold itself.
        return within.index(id(value))
    of = functools.partial(_recipe, within=(*within, id(value)))
    if isinstance(value, int | float | str | None):
        return type(value), value
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype in _PLAIN_TYPES:
        return type(value), value.dtype, value.shape, np.asarray(value).tobytes()
    if isinstance(value, tuple | list):
        return type(value), *map(of, value)
    if isinstance(value, dict):
        return dict, *map(of, map(list, value.items()))
    if isinstance(value, functools.partial):
        return functools.partial, of(value.func), of(value.args), of(value.keywords)
    if inspect.isfunction(value) and value.__globals__.get("__name__", "").startswith(_TRUSTED):
        held = [_contents(cell) for cell in value.__closure__ or ()]
        return value.__code__, of(held), of(value.__defaults__), of(value.__kwdefaults__)
    return _Identity(value)


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable was never set.
        return None

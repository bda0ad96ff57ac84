"""Values as JSON and arrays, and back.

An object is stored as a call: the name of one of a fixed list of builders, and its arguments. A
file therefore names nothing that it can import, and outlives changes to private attributes.
"""

import dataclasses
import datetime
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np


class Call(NamedTuple):
    name: str
    arguments: Mapping[str, Any]


class Given(NamedTuple):
    """A user's function or class. Only its name is stored."""

    function: Callable


class MissingFunction(ValueError):
    pass


class Encoder:
    """`describe` gives the call for an object, or None for one that it does not know."""

    def __init__(self, describe: Callable[[Any], Call | None]):
        self.describe = describe
        self.arrays: dict[str, np.ndarray] = {}
        self.functions: dict[str, Callable] = {}

    def __call__(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, Given):
            return {"given": self._name_of(value.function)}
        if call := value if isinstance(value, Call) else self.describe(value):
            return {"call": call.name, "arguments": {k: self(v) for k, v in call.arguments.items()}}
        if isinstance(value, int | float | str):
            return value
        if isinstance(value, Mapping):
            return {"dict": [[self(key), self(part)] for key, part in value.items()]}
        if isinstance(value, list):
            return list(map(self, value))
        if isinstance(value, tuple):
            return {"tuple": list(map(self, value))}
        if hasattr(value, "__array__"):
            return self._array(value)
        raise ValueError(f"A {type(value).__name__} cannot be saved: {value!r}")

    def _array(self, value: Any) -> Any:
        array = np.asarray(value)
        if array.dtype == object:
            return {"objects": list(map(self, array.ravel())), "shape": array.shape}
        # NumPy would pickle the first kind, and forget the type of the second.
        if array.dtype.hasobject or (array.dtype.kind == "V" and not array.dtype.names):
            raise ValueError(f"An array of dtype {array.dtype} cannot be saved. Convert it.")
        self.arrays[name := f"array{len(self.arrays)}"] = array
        return {"jax" if isinstance(value, jax.Array) else "array": name}

    def _name_of(self, function: Callable) -> str:
        name = stem = getattr(function, "__name__", "function").replace("<lambda>", "function")
        numbers = itertools.count(len(self.functions) + 1)
        for known, earlier in self.functions.items():
            if earlier is function:
                return known
        while name in self.functions:
            name = f"{stem}{next(numbers)}"
        self.functions[name] = function
        return name


@dataclasses.dataclass(frozen=True)
class Decoder:
    builders: Mapping[str, Callable]
    arrays: Mapping[str, np.ndarray]
    functions: Mapping[str, Any]

    def __call__(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return list(map(self, node)) if isinstance(node, list) else node
        match node:
            case {"call": name, "arguments": arguments}:
                return self.builders[name](**{key: self(part) for key, part in arguments.items()})
            case {"given": name}:
                if name not in self.functions:
                    raise MissingFunction(
                        f"The model uses your own {name}, and a file holds no code. Pass it again: "
                        f"gj.load(path, functions={{{name!r}: ...}})."
                    )
                return self.functions[name]
            case {"array": name}:
                # Version 1 holds a NumPy date so, and a label must be hashable.
                array = self.arrays[name]
                return array[()] if array.ndim == 0 and array.dtype.kind in "mM" else array
            case {"jax": name}:
                return jax.numpy.asarray(self.arrays[name])
            case {"objects": parts, "shape": shape}:
                return np.fromiter(map(self, parts), "O", len(parts)).reshape(shape)
            case {"dict": pairs}:
                return {self(key): self(part) for key, part in pairs}
            case {"tuple": parts}:
                return tuple(map(self, parts))
            case {"time": text}:
                return datetime.datetime.fromisoformat(text)
            case {"date": text}:
                return datetime.date.fromisoformat(text)
        raise KeyError(", ".join(node))

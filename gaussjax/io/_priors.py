"""NumPyro's distributions, transforms and constraints, as calls of their constructors."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpyro import distributions as numpyro_dists
from numpyro.distributions import Distribution, constraints, transforms

from gaussjax import distributions
from gaussjax._core.checks import warn
from gaussjax.io._codec import Call

_CLASSES: dict[str, type] = {
    f"{prefix}.{name}": kind
    for prefix, module, base in (
        ("numpyro", numpyro_dists.distribution, Distribution),
        ("numpyro", numpyro_dists.truncated, Distribution),
        ("numpyro", numpyro_dists, Distribution),
        ("transforms", transforms, transforms.Transform),
        ("distributions", distributions, Distribution),
    )
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, base) and not name.startswith("_")
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}
_BOUNDED = (
    "greater_than",
    "greater_than_eq",
    "less_than",
    "less_than_eq",
    "interval",
    "open_interval",
)
# What a constructor raises when it is given its own attributes and they are not its arguments.
_MISFITS = (AssertionError, AttributeError, TypeError, ValueError)


def describe_prior(value: Any) -> Call | None:
    if isinstance(value, constraints.Constraint):
        return _describe_constraint(value)
    if not isinstance(value, Distribution | transforms.Transform):
        return None
    if _is_inverse(value):
        return Call("inverse", {"transform": value.inv})
    kind, arguments = type(value), _arguments(value)
    if arguments is not None and kind in _NAMES:
        return Call(_NAMES[kind], arguments)
    # Predictions do not need a prior, so it must not keep a long run from being saved or loaded.
    text = f"{kind.__name__} on {getattr(value, 'support', None)!r}"
    if arguments is not None:
        return Call("own prior", {"name": kind.__name__, "arguments": arguments, "text": text})
    warn(
        f"The prior {kind.__name__} is saved as text, because its attributes do not rebuild it. "
        "The loaded result predicts as before, but cannot be refitted with that prior."
    )
    return Call("text", {"text": text})


def _is_inverse(value: Any) -> bool:
    return type(value) is type(transforms.ExpTransform().inv)


def _arguments(value: Any) -> dict[str, Any] | None:
    """Those that build its equal from parts that can be stored, if there are any."""
    parameters = inspect.signature(type(value).__init__).parameters
    arguments = {
        name: _attribute(value, name, parameter.default)
        for name, parameter in list(parameters.items())[1:]
        if name != "validate_args"
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }
    if "scale_tril" in arguments:  # The other forms of the matrix are derived from this one.
        arguments = {k: v for k, v in arguments.items() if not k.endswith("_matrix")}
    if "component_distributions" in arguments:  # Its `support` is derived, unless one was given.
        arguments["support"] = value._support
    try:
        is_equal = all(map(_is_storable, arguments.values())) and _same(
            type(value)(**arguments), value
        )
    except _MISFITS:
        return None
    return arguments if is_equal else None


def _attribute(value: Any, argument: str, default: Any) -> Any:
    """What became of an argument. Some names, such as `mask`, are those of methods too."""
    names = ["base_dist"] if argument == "base_distribution" else [argument, f"_{argument}"]
    found = (getattr(value, name) for name in names if hasattr(value, name))
    return next((part for part in found if not inspect.ismethod(part)), default)


def _is_storable(part: Any) -> bool:
    if isinstance(part, list | tuple):
        return all(map(_is_storable, part))
    if _is_inverse(part):
        return _is_storable(part.inv)
    if isinstance(part, Distribution | transforms.Transform):
        return type(part) in _NAMES and _arguments(part) is not None
    if isinstance(part, constraints.Constraint):
        return bool(_describe_constraint(part))
    return part is None or isinstance(part, str | int | float | np.generic | np.ndarray | jax.Array)


def _same(first: Any, second: Any) -> bool:
    """Whether two pytrees have the same numbers. Those that are merely cached do not count."""
    if type(first) is not type(second):
        return False
    # NumPyro pads the shapes of a distribution's parts with ones, so only sizes must agree.
    if isinstance(first, Distribution) and math.prod(first.shape()) != math.prod(second.shape()):
        return False
    ours, theirs = (dict(jax.tree.leaves_with_path(tree)) for tree in (first, second))
    return all(path in theirs and np.array_equiv(leaf, theirs[path]) for path, leaf in ours.items())


def _describe_constraint(constraint: Any) -> Call:
    for name in constraints.__all__:
        known = getattr(constraints, name)
        if constraint is known or (_same(known, constraint) and repr(known) == repr(constraint)):
            return Call("constraint", {"name": name})
    for name in _BOUNDED:
        if type(constraint) is getattr(constraints, name):
            ends = [end for end in ("lower_bound", "upper_bound") if hasattr(constraint, end)]
            bounds = [getattr(constraint, end) for end in ends]
            return Call("constraint", {"name": name, "bounds": bounds})
    if type(constraint) is constraints.independent:
        base, axes = constraint.base_constraint, constraint.reinterpreted_batch_ndims
        return Call("independent", {"base": _describe_constraint(base), "axes": axes})
    raise ValueError(f"The constraint {constraint!r} cannot be saved. Use one of NumPyro's own.")


def _constraint(name: str, bounds: list | None = None) -> Any:
    if name not in (constraints.__all__ if bounds is None else _BOUNDED):
        raise KeyError(name)
    return getattr(constraints, name) if bounds is None else getattr(constraints, name)(*bounds)


def _own(functions: Mapping[str, Any], name: str, arguments: dict, text: str) -> Any:
    return functions[name](**arguments) if name in functions else text


def prior_builders(functions: Mapping[str, Any]) -> dict[str, Callable]:
    return _CLASSES | {
        "constraint": _constraint,
        "independent": lambda base, axes: constraints.independent(base, axes),
        "inverse": lambda transform: transform.inv,
        "own prior": functools.partial(_own, functions),
        "text": lambda text: text,
    }

"""Models as calls of their public constructors."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro import distributions as numpyro_laws
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform
from scipy import sparse

from gaussjax import distributions, kernels, latent
from gaussjax.io._codec import Call, Given
from gaussjax.kernels._algebra import Scaled
from gaussjax.latent._formula import Formula
from gaussjax.linalg import SparseMatrix
from gaussjax.params import Marked, Parameterised, fixed, free
from gaussjax.process import GaussianProcess, Grid


def _classes(module: Any, prefix: str, base: type = object) -> dict[str, type]:
    found = {name: getattr(module, name) for name in module.__all__}
    return {
        f"{prefix}.{k}": v for k, v in found.items() if isinstance(v, type) and issubclass(v, base)
    }


CLASSES: dict[str, type] = {
    "GaussianProcess": GaussianProcess,
    "Grid": Grid,
    "kernels.Scaled": Scaled,
    **_classes(kernels, "kernels"),
    **_classes(latent, "latent"),
    **_classes(numpyro_laws, "numpyro", numpyro_laws.Distribution),
    **_classes(distributions, "distributions"),
}
_NAMES = {kind: name for name, kind in CLASSES.items()}
_BOUNDED = (
    "greater_than",
    "greater_than_eq",
    "less_than",
    "less_than_eq",
    "interval",
    "open_interval",
)


def describe_model(value: Any) -> Call | None:
    if isinstance(value, Marked):
        return Call("fixed" if value.fixed else "free", {"value": value.value})
    if isinstance(value, SparseMatrix) or sparse.issparse(value):
        matrix = SparseMatrix.of(value)
        return Call(
            "sparse",
            {name: getattr(matrix, name) for name in ("values", "rows", "columns", "shape")},
        )
    if isinstance(value, constraints.Constraint):
        return _describe_constraint(value)
    if isinstance(value, numpyro_laws.Distribution):
        return _describe_prior(value)
    if isinstance(value, Formula):
        return Call("formula", value._arguments())
    if isinstance(value, latent.Field | latent.Varying | Grid):
        arguments = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_arguments"):
        arguments = value._arguments()
    else:
        return None
    arguments = {
        name: Given(part) if _is_function(part) else part for name, part in arguments.items()
    }
    if type(value) in _NAMES:
        return Call(_NAMES[type(value)], arguments)
    return (
        Call("own", {"kind": Given(type(value)), "arguments": arguments})
        if isinstance(value, Parameterised)
        else None
    )


def _is_function(value: Any) -> bool:
    return (
        callable(value)
        and not isinstance(value, constraints.Constraint)
        and not hasattr(value, "_arguments")
    )


def _describe_constraint(constraint: Any) -> Call:
    for name in constraints.__all__:
        if constraint is getattr(constraints, name):
            return Call("constraint", {"name": name})
    for name in _BOUNDED:
        if type(constraint) is getattr(constraints, name):
            bounds = [
                getattr(constraint, end)
                for end in ("lower_bound", "upper_bound")
                if hasattr(constraint, end)
            ]
            return Call("constraint", {"name": name, "bounds": bounds})
    raise ValueError(f"The constraint {constraint!r} cannot be saved. Use one of NumPyro's own.")


def _constraint(name: str, bounds: list | None = None) -> Any:
    if name not in (constraints.__all__ if bounds is None else _BOUNDED):
        raise KeyError(name)
    return getattr(constraints, name) if bounds is None else getattr(constraints, name)(*bounds)


def _describe_prior(prior: Any) -> Call:
    """One that its parameters do not describe is kept as text. Predictions do not need it."""
    if type(prior) is numpyro_laws.TransformedDistribution and [
        type(t) for t in prior.transforms
    ] == [AffineTransform]:
        (shift,) = prior.transforms
        return Call("shifted", {"base": prior.base_dist, "loc": shift.loc, "scale": shift.scale})
    try:
        names = list(inspect.signature(type(prior)).parameters)
        arguments = {k: getattr(prior, k) for k in names if k != "validate_args"}
        if all(
            isinstance(v, str | int | float | np.ndarray | jax.Array) for v in arguments.values()
        ):
            type(prior)(**arguments)
            return Call(_NAMES[type(prior)], arguments)
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    return Call("text", {"text": f"{type(prior).__name__} on {prior.support!r}"})


def _shifted(base: Any, loc: Any, scale: Any) -> Any:
    return numpyro_laws.TransformedDistribution(
        base, AffineTransform(loc, scale, domain=base.support)
    )


def model_builders(formula: str | None) -> dict[str, Callable]:
    return CLASSES | {
        "fixed": fixed,
        "free": free,
        "sparse": SparseMatrix.from_entries,
        "constraint": _constraint,
        "shifted": _shifted,
        "text": lambda text: text,
        "formula": functools.partial(Formula._restored, formula),
        "own": lambda kind, arguments: kind(**arguments),
    }

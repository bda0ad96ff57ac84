"""Turning users' input into arrays, and saying what is wrong with it."""

import importlib
import inspect
import warnings
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

ENABLE_FLOAT64 = 'jax.config.update("jax_enable_x64", True)'


def is_concrete(tree: Any) -> bool:
    """Whether every value in `tree` is known now, rather than traced by JAX."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_false(condition: Any) -> bool:
    """Whether `condition` is known to fail somewhere. A traced one is not."""
    return is_concrete(condition) and not np.asarray(condition).all()


def outside_jit() -> AbstractContextManager:
    """A context in which work on known values gives known values, even while `jit` is tracing."""
    # JAX's context compiles operation by operation, so it is entered only when it is needed.
    is_staging = not is_concrete(jnp.zeros((), bool))
    return jax.ensure_compile_time_eval() if is_staging else nullcontext()


def as_numbers(value: Any, name: str) -> Any:
    """A float array: NumPy's where the values are known, so that they can be checked."""
    if not is_concrete(value):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    try:
        if hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
            value = value.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        known = np.asarray(value)
        if value is None or known.dtype.kind in "cmMUS":
            raise TypeError(f"got {'None' if value is None else f'dtype {known.dtype}'}")
        return known if known.dtype in (np.float32, np.float64) else known.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}.") from None


def as_finite(value: Any, name: str, *, allow_nan: bool = False) -> Any:
    """Like `as_numbers`, refusing infinite values and, unless allowed, NaN."""
    array = as_numbers(value, name)
    if is_concrete(array):
        bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
        if bad.any():
            first = np.argwhere(bad)[0].tolist()
            kind = "NaN" if np.isnan(array[tuple(first)]) else "an infinite value"
            where = f" at index {first} ({bad.sum()} in all)" if array.ndim else ""
            remedy = " Mark missing values with NaN." if allow_nan else ""
            raise ValueError(f"{name} must be finite, but holds {kind}{where}.{remedy}")
    return array


def as_vector(value: Any, name: str) -> Array:
    """A finite, non-empty vector. An (n, 1) column counts as one."""
    array = as_finite(value, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a non-empty vector, but has shape {array.shape}.")
    return jnp.asarray(array)


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but is {value!r}.")
    return int(value)


def as_sample_shape(shape: Any) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(as_count(size, "each size in sample_shape", 0) for size in sizes)


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_level(level: float, name: str = "level") -> None:
    if not 0 < level < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, but is {level!r}.")


def import_extra(module: str, extra: str) -> Any:
    """An optional dependency, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module}. Run pip install ".[{extra}]" in a clone of gaussjax.'
        ) from error


def warn(message: str) -> None:
    """Warn at the line of the user's code that led here."""
    frame, level = inspect.currentframe(), 1
    libraries = ("gaussjax", "equinox", "jax", "numpyro")
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in libraries:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_if_float32(dtype: Any = float) -> None:
    if jnp.result_type(dtype) != jnp.float64:
        warn(
            "This likelihood is computed in float32, which is too coarse for it. "
            f"Run {ENABLE_FLOAT64} before building any model, and pass float64 arrays."
        )

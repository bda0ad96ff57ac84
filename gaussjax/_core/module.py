"""Equinox, as gaussjax uses it."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import equinox as eqx
import jaxlib
import numpy as np
from jaxtyping import Array

Result = TypeVar("Result")
# On the host, or on a device.
AnyArray: TypeAlias = Array | np.ndarray

# On a CPU, this version's older code generator compiles in half the time, and its code is as fast.
# Later versions compile quickly, and refuse the option.
QUICK_TO_COMPILE = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else None
)


class Module(eqx.Module):
    """The base class of public modules."""

    # Equinox's own bound methods cannot be hashed, so `jax.jit(gp.log_prob)` would fail on them.
    __getattribute__ = object.__getattribute__


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`eqx.filter_jit`, typed to accept NumPy arrays, which become JAX arrays on the way in."""
    return eqx.filter_jit(function)


def compiled_outermost(function: Callable[..., Result]) -> Callable[..., Result]:
    """As `compiled`, but sooner. JAX takes options only for a function outside every other jit."""
    return eqx.filter_jit(function, compiler_options=QUICK_TO_COMPILE)  # type: ignore[call-overload]

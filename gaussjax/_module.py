"""Equinox, as gaussjax uses it."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx

Result = TypeVar("Result")


class Module(eqx.Module):
    """The base class of public modules."""

    # Equinox's own bound methods cannot be hashed, so `jax.jit(gp.log_prob)` would fail on them.
    __getattribute__ = object.__getattribute__


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`eqx.filter_jit`, typed to accept NumPy arrays, which become JAX arrays on the way in."""
    return eqx.filter_jit(function)

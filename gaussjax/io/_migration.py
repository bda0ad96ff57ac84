"""Reading the files of earlier format versions."""

from collections.abc import Callable
from typing import Any

import jax
from numpyro.distributions.transforms import AffineTransform

# The arguments of a call, already built. A step returns them as the next version has them.
Stored = dict[str, Any]


def _stochastic_fit(stored: Stored) -> Stored:
    """Version 1 does not name the key's implementation, but the size of its data tells."""
    impl = "threefry2x32" if len(stored["key"]) == 2 else "rbg"
    return stored | {"key": jax.random.wrap_key_data(stored["key"], impl=impl)}


def _shifted(stored: Stored) -> Stored:
    base = stored["base"]
    shift = AffineTransform(stored["loc"], stored["scale"], domain=base.support)
    return {"base_distribution": base, "transforms": [shift]}


# By the name of a call in version 1: its name in version 2, and the step.
_FROM_VERSION_1: dict[str, tuple[str, Callable[[Stored], Stored]]] = {
    "StochasticFit": ("StochasticFit", _stochastic_fit),
    "shifted": ("numpyro.TransformedDistribution", _shifted),
}


def migrated(builders: dict[str, Callable], version: int) -> dict[str, Callable]:
    """The builders for a file of this version, given those of the present one."""

    def after(name: str, step: Callable[[Stored], Stored]) -> Callable:
        return lambda **stored: builders[name](**step(stored))

    steps = _FROM_VERSION_1 if version == 1 else {}
    return builders | {old: after(*new) for old, new in steps.items()}

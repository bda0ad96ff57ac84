"""The stored fields of each kind of result. Their names are part of the format, and stay."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gaussjax.inference import CrossValidation, Fit, ManyFits, Posterior, StochasticFit
from gaussjax.inference._coordinates import Coordinates
from gaussjax.io._codec import Call, Given
from gaussjax.params import Range
from gaussjax.spectral import LagWindowDensity, NetworkDensity
from gaussjax.spectral._domain import Domain
from gaussjax.spectral._fit import Expansion
from gaussjax.spectral._lag_window import Observed
from gaussjax.spectral._networks import Basis

KINDS = (Fit, StochasticFit, ManyFits, Posterior, CrossValidation, LagWindowDensity, NetworkDensity)
_RECORDS: dict[str, Any] = {
    kind.__name__: kind for kind in (*KINDS, Domain, Observed, Expansion, Basis)
}


def describe_result(value: Any) -> Call | None:
    if _RECORDS.get(type(value).__name__) is not type(value):
        return None
    stored = {
        field.name.lstrip("_"): getattr(value, field.name) for field in dataclasses.fields(value)
    }
    if "coordinates" in stored:
        # All else about them follows from the model.
        declared = {slot.name: slot.range for slot in value.model._slots()}
        parts = stored["coordinates"].parts
        stored["coordinates"] = {
            p.name: p.range.constraint for p in parts if p.range != declared[p.name]
        }
    if isinstance(value, StochasticFit):
        stored |= {"key": np.asarray(jax.random.key_data(value._key)), "run": None}
    if isinstance(value, Posterior):
        # A mean of valid draws may be invalid, and a constructor would refuse it.
        stored["model"] = value.model._with_values(
            {name: draws[0] for name, draws in value.samples.items()}
        )
    if isinstance(value, Basis) and callable(value.activation):
        stored["activation"] = Given(value.activation)
    return Call(type(value).__name__, stored)


def _builder(kind: Any) -> Callable:
    def build(**stored: Any) -> Any:
        if "coordinates" in stored:
            narrowed, parts = stored["coordinates"], Coordinates.of(stored["model"], {}).parts
            own = (
                p._replace(range=Range(narrowed[p.name])) if p.name in narrowed else p
                for p in parts
            )
            stored["coordinates"] = Coordinates(tuple(own))
        if kind is StochasticFit:
            stored["key"] = jax.random.wrap_key_data(stored["key"])
        if kind is Posterior:
            means = {
                name: draws.mean(axis=(0, 1)) for name, draws in stored["samples_by_chain"].items()
            }
            stored["model"] = stored["model"]._with_values(jax.device_put(means))
        return kind(
            **{field.name: stored[field.name.lstrip("_")] for field in dataclasses.fields(kind)}
        )

    return build


RESULT_BUILDERS = {name: _builder(kind) for name, kind in _RECORDS.items()}

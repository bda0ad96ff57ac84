"""A family of noise for each component of a field."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gaussjax._data.labels import find
from gaussjax._data.rows import name_values
from gaussjax.latent._noises.families import Noise, read_noise
from gaussjax.latent._operators.base import Rows
from gaussjax.params import HasParameters, Slot


class ByComponent(HasParameters):
    parts: tuple[Noise, ...]
    labels: tuple = eqx.field(static=True)
    is_dict: bool = eqx.field(static=True)

    @classmethod
    def of(cls, given: Any, count: int | None, groups: tuple, named: tuple) -> "ByComponent":
        """`groups` are those of the components, and `named` any labels of the operator's own."""
        if len(given) != count:
            raise ValueError(
                f"noise lists {len(given)} noise(s), but the field has {count or 'no'} components."
            )
        labels, parts = named or tuple(range(len(given))), given
        if isinstance(given, Mapping):
            groups = groups or tuple(given)  # An observation matrix needs none.
            if np.any((order := find(groups, tuple(given))) < 0):
                raise ValueError(
                    f"noise has the keys {name_values(tuple(given))}, but the components are "
                    f"{name_values(groups)}."
                )
            labels = tuple(list(given)[k] for k in order)
            parts = [given[label] for label in labels]
        noises = tuple(read_noise(part, "Each of noise") for part in parts)
        if any(getattr(part, "shared", False) for part in noises):
            raise ValueError("Components that have noises of their own cannot share V.")
        return cls(noises, labels, isinstance(given, Mapping))

    @property
    def given(self) -> list[Noise] | dict[Any, Noise]:
        return dict(zip(self.labels, self.parts, strict=True)) if self.is_dict else list(self.parts)

    @property
    def named(self) -> dict[str, Noise]:
        return dict(zip(map(str, self.labels), self.parts, strict=True))

    @property
    def sigma(self) -> Array:
        return jnp.stack([part.sigma for part in self.parts])

    def split(self, rows: Rows) -> list[Rows]:
        node, sizes = rows.nodes()
        each = (rows.component == k for k in range(len(self.parts)))
        return [
            Rows(
                rows.mass[own], 0 * node[own], rows.site[own], rows.replicate[own], node[own], sizes
            )
            for own in each
        ]

    def _slots(self) -> list[Slot]:
        parts = enumerate(self.named.items())
        return [s.inside("parts", k, prefix=name) for k, (name, own) in parts for s in own._slots()]

    @property
    def _is_gaussian(self) -> bool:
        return all(part._is_gaussian for part in self.parts)

    @property
    def _has_own_variables(self) -> bool:
        return True

    def _variance(self) -> Array:
        return jnp.stack([part._variance() for part in self.parts])

    def _sd(self) -> None:
        return None

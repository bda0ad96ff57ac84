"""Models as NumPyro distributions."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from gaussjax._core.checks import as_numbers, as_sample_shape, check_key, is_concrete, rejecting
from gaussjax._data.types import Data


class ModelBatch(NamedTuple):
    """A model with values of its parameters for each member of a NumPyro plate."""

    model: Any
    # With the plate's axes in front. None are given if the model stands alone.
    values: dict[str, Array]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        own = self.model.parameters
        shapes = (v.shape[: v.ndim - own[k].ndim] for k, v in self.values.items())
        return np.broadcast_shapes(*shapes)

    def distribution(self, observed: Data | None = None) -> Distribution:
        return ModelDistribution(self.model, observed, self.values)

    def members(self, shape: tuple[int, ...]) -> dict[str, Array]:
        """The values, broadcast to this shape, which is then flattened."""
        own = self.model.parameters
        return {k: flattened(v, shape, own[k].shape) for k, v in self.values.items()}

    def map(self, function: Callable[[Any, Any], Any], shape: tuple[int, ...], items: Any) -> Any:
        """`function(model, item)` for each member in turn. Batched solves might deadlock."""
        found = jax.lax.map(
            lambda pair: function(self.model._with_values(pair[0]), pair[1]),
            (self.members(shape), items),
        )
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found)


def flattened(value: Any, batch: tuple[int, ...], event: tuple[int, ...]) -> Any:
    xp = np if isinstance(value, np.ndarray) else jnp
    return xp.broadcast_to(value, batch + event).reshape(math.prod(batch), *event)


class ModelDistribution(Distribution):
    """What `distribution()` gives, in either family. One event is one set of data."""

    pytree_data_fields = ("model", "values")
    pytree_aux_fields = ("_mask",)
    has_rsample = True

    def __init__(self, model: Any, observed: Data | None, values: dict[str, Array]):
        self.model, self.values, self._mask = model, values, None
        if observed is not None:
            if not is_concrete(observed):
                raise ValueError("observed is structure, and cannot be traced. Pass a NumPy array.")
            mask = np.asarray(model._adapter.arranged(observed))
            if mask.dtype != bool or mask.shape[mask.ndim - len(model.shape) :] != model.shape:
                raise ValueError(
                    f"observed must hold booleans of shape {model.shape}, not {mask.dtype} of "
                    f"shape {mask.shape}."
                )
            self._mask = mask.shape, mask.tobytes()
        super().__init__(self._batch.batch_shape, model.shape)

    @property
    def _batch(self) -> ModelBatch:
        return ModelBatch(self.model, self.values)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        axes = len(self.event_shape)
        return (
            constraints.real_vector
            if axes == 1
            else constraints.independent(constraints.real, axes)
        )

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        check_key(key)
        shape, batch = as_sample_shape(sample_shape), self.batch_shape
        with rejecting():
            if not self.values:
                return self.model.sample(key, shape)
            keys = jax.random.split(key, math.prod(batch))
            draws = self._batch.map(lambda model, own: model.sample(own, shape), batch, keys)
        axes = range(len(batch))
        return jnp.moveaxis(draws, list(axes), [len(shape) + axis for axis in axes])

    def log_prob(self, value: Data, intermediates: list | None = None) -> Float[Array, "*batch"]:
        y, event = as_numbers(self.model._adapter.arranged(value), "y"), self.event_shape
        mask = self._mask and np.frombuffer(self._mask[1], bool).reshape(self._mask[0])
        if mask is not None and mask.ndim > len(event):
            xp = np if is_concrete(y) else jnp
            y = xp.broadcast_to(y, shape := np.broadcast_shapes(y.shape, mask.shape))
            mask = np.broadcast_to(mask, shape)
        with rejecting():
            return self._of_members(y, mask) if self.values else self.model.log_prob(y, mask)

    def _of_members(self, y: Any, mask: np.ndarray | None) -> Float[Array, "*batch"]:
        event = self.event_shape
        if y.shape[y.ndim - len(event) :] != event:
            raise ValueError(
                f"y has shape {y.shape}, but the model describes data of shape {event}."
            )
        shape = np.broadcast_shapes(y.shape[: y.ndim - len(event)], self.batch_shape)
        if mask is None:
            mask = ~np.isnan(y) if is_concrete(y) else np.ones(event, bool)
        rows, masks = flattened(y, shape, event), flattened(mask, shape, event)
        patterns, which = np.unique(masks, axis=0, return_inverse=True)
        values, density = self._batch.members(shape), jnp.zeros(len(rows))
        for k, pattern in enumerate(patterns):
            own = np.flatnonzero(which == k)
            alike = ModelBatch(self.model, {name: v[own] for name, v in values.items()})
            found = alike.map(functools.partial(_log_prob, pattern), own.shape, rows[own])
            density = density.at[own].set(found)
        return density.reshape(shape)

    def _moment(self, index: int) -> Float[Array, "..."]:
        def of(model: Any, _: Any = None) -> Array:
            return jnp.reshape(model._adapter.moments()[index], self.event_shape)

        return self._batch.map(of, self.batch_shape, None) if self.values else of(self.model)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._moment(0)

    @property
    def variance(self) -> Float[Array, "..."]:
        return self._moment(1)


def _log_prob(observed: np.ndarray, model: Any, y: Array) -> Array:
    return model.log_prob(y, observed)

"""Networks that map a point to the values of R basis functions, and their coefficients in time."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from gaussjax._core.module import Module
from gaussjax._core.programs import compiled

Activation = str | Callable[[Array], Array]

ARCHITECTURES = ("least_squares", "shallow", "deep", "deep_shared")
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "sigmoid": jax.nn.sigmoid,
    "tanh": jnp.tanh,
    "relu": jax.nn.relu,
    "leaky_relu": jax.nn.leaky_relu,
    "softplus": jax.nn.softplus,
    "gelu": jax.nn.gelu,
    "sin": jnp.sin,
}

Layers = tuple[tuple[Float[Array, "*stack out in"], Float[Array, "*stack out"]], ...]


class Basis(Module):
    """A perceptron with R outputs or, if "deep", a stack of R perceptrons with one output each."""

    layers: Layers
    architecture: str = eqx.field(static=True)
    activation: Activation = eqx.field(static=True)

    def __call__(self, points: Float[Array, "P d"]) -> Float[Array, "R P"]:
        if self.architecture == "deep":
            # One network at a time, recomputed for the gradient, stays in the processor's cache.
            one = jax.checkpoint(self._forward, prevent_cse=False)
            return lax.map(lambda layers: one(layers, points.T)[0], self.layers)
        values = self._forward(self.layers, points.T)
        if self.architecture == "least_squares":
            return jnp.concatenate([jnp.ones_like(values[:1]), values])
        return values

    def _forward(self, layers: Layers, values: Float[Array, "d P"]) -> Float[Array, "out P"]:
        given = self.activation
        if given == "sigmoid":
            return _sigmoid_layers(layers, values)
        activation = ACTIVATIONS[given] if isinstance(given, str) else given
        for weight, bias in layers:
            values = activation(_biased(weight @ values, bias))
        return values


def _sigmoid_layers(layers: Layers, values: Array) -> Array:
    """Folding sigmoid(x) = (1 + tanh(x / 2)) / 2 into the weights saves passes over the points."""
    for index, (weight, bias) in enumerate(layers):
        if index:
            weight, bias = weight / 2, bias + weight.sum(axis=1) / 2
        values = jnp.tanh(_biased((weight / 2) @ values, bias / 2))
    return (1 + values) / 2


@jax.custom_jvp
def _biased(values: Float[Array, "out P"], bias: Float[Array, " out"]) -> Float[Array, "out P"]:
    return values + bias[:, None]


@_biased.defjvp
def _biased_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The gradient is then a matrix product, which a CPU finds sooner than a sum over the points.
    return _biased(*primals), tangents[0] + tangents[1][:, None] @ jnp.ones_like(primals[0][:1])


class Network(Module):
    """Everything that training changes. Least-squares coefficients need no `factors`."""

    basis: Basis
    factors: Float[Array, "M padded_times"] | None

    def moving_average(self, times: int) -> Float[Array, "times R"]:
        """The paper's output layer: basis function (m, h) has coefficient factors[m, t + h]."""
        assert self.factors is not None
        shifts = np.arange(times)[:, None] + np.arange(self.factors.shape[1] - times + 1)
        return self.factors[:, shifts].transpose(1, 0, 2).reshape(times, -1)


@compiled
def initial_network(
    key: PRNGKeyArray,
    architecture: str,
    activation: Activation,
    dimension: int,
    times: int,
    depth: int,
    width: int,
    factors: int,
    lags: int,
    dtype: Any,
) -> Network:
    """Xavier-normal weights and zero biases. The fans are those of a single basis function."""
    count = factors * (2 * lags + 1)
    hidden = {"shallow": 0, "deep": depth - 1}.get(architecture, depth)
    stack = (count,) if architecture == "deep" else ()
    fans = list(itertools.pairwise([dimension, *[width] * hidden]))
    shapes = [((*stack, out, into), into + out) for into, out in fans]
    if architecture == "least_squares":
        shapes.append(((width, dimension), 2))
    else:
        into = width if hidden else dimension
        shapes.append(((*stack, 1 if stack else count, into), into + 1))
        shapes.append(((factors, times + 2 * lags), factors + times + 2 * lags))
    # One draw for all layers compiles in a fraction of the time, and float32 gives both
    # precisions the same start.
    ends = np.cumsum([math.prod(shape) for shape, _ in shapes])
    draws = jnp.split(jax.random.normal(key, (ends[-1],), jnp.float32).astype(dtype), ends[:-1])
    weights = [
        draw.reshape(shape) * math.sqrt(2 / fan)
        for draw, (shape, fan) in zip(draws, shapes, strict=True)
    ]
    last = weights.pop()
    layers = tuple((weight, jnp.zeros(weight.shape[:-1], dtype)) for weight in weights)
    if architecture != "least_squares":
        return Network(Basis(layers, architecture, activation), last)
    return Network(
        Basis((_many_scales(weights[0], last), *layers[1:]), architecture, activation), None
    )


def _many_scales(directions: Array, normals: Array) -> tuple[Array, Array]:
    """A first layer of slopes from gentle to steep, spread over the unit box.

    Xavier's is nearly linear there, and gives training no hold on a field that oscillates.
    """
    slopes = np.geomspace(0.5, 12, len(directions), dtype=directions.dtype)[:, None]
    weight = slopes * directions / jnp.linalg.norm(directions, axis=1, keepdims=True)
    centres = jax.scipy.special.erf(normals / math.sqrt(2))
    return weight, -jnp.sum(weight * centres, axis=1)

"""A Gaussian process as a function of standard-normal sites, at its own points and at new ones."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gaussjax._core.checks import as_numbers
from gaussjax._model.protocol import NonCentred, Request, white_noise
from gaussjax.linalg._dense import square_root
from gaussjax.process._layout import Layout
from gaussjax.process._prediction.conditioned import ConditionedProcess
from gaussjax.process._sampling.colouring import colouring, dense_colouring
from gaussjax.process._solvers.base import Task
from gaussjax.process._specification import Specification

_NO_PROCESS = "No process has these parameters: they are not valid together."


def non_centred(spec: Specification, request: Request | None, enlarge: int) -> NonCentred:
    parameters, x = spec.parameters, spec.where
    kernel, p = parameters.covariance, spec.kernel._components or 1
    if isinstance(x, Layout):
        process = colouring(Task(kernel, x, name=spec.solver, neighbours=spec.neighbours), enlarge)
    else:
        process = dense_colouring(kernel, x)
    sites = {"white": white_noise(process.size)}
    if request is not None:
        new = spec.labelling.new_points(request.at, spec.names, spec.kernel._components)
        sites["new_white"] = white_noise(p * len(np.atleast_1d(as_numbers(new.points, "x_new"))))

    def field(values: dict[str, Array]) -> tuple[Array, Array | None]:
        trend = parameters.trend(spec.regressors, math.prod(spec.point_shape))
        own = jnp.where(parameters._in_range(), process.apply(values["white"]) + trend, jnp.nan)
        if request is None:
            return own.reshape(spec.shape), None
        given: Any = _given(spec, own)._answer(request)
        deviation = square_root(given.covariance(), trusted=True) @ values["new_white"]
        return own.reshape(spec.shape), given.mean + deviation.reshape(given.mean.shape)

    is_tied = spec.kernel._margin() is not None
    return NonCentred(sites, field, process.obstacle or (_NO_PROCESS if is_tied else None))


def _given(spec: Specification, values: Array) -> ConditionedProcess:
    """The process given its own values, which have no noise. A repeated point counts once."""
    parameters = eqx.tree_at(lambda p: p.noise, spec.parameters, None, is_leaf=lambda n: n is None)
    exact, mask = dataclasses.replace(spec, parameters=parameters, errors=None), None
    if spec.layout is not None and spec.layout.has_repeats:
        firsts = np.unique(spec.layout.points, axis=0, return_index=True)[1]
        mask = np.isin(np.arange(spec.layout.size), firsts).repeat(spec.kernel._components or 1)
    return ConditionedProcess._of(exact, values, exact.without_initial(mask))

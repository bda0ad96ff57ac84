"""The function that a fit minimises, with the linear coefficients and the scale profiled out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from gaussjax._core.module import AnyArray, compiled_outermost
from gaussjax._model.likelihood import Likelihood
from gaussjax._model.problem import Problem, Stack
from gaussjax._model.regression import Regression
from gaussjax.inference._coordinates import Coordinates, Priors, log_prior

# Beyond this, a Hessian is taken one column at a time, to bound memory.
_LARGEST_BATCHED_HESSIAN = 2**20
_INSIDE_EDGE = 1e-9
# A step whose truncation error, 1e-7, is below the rounding error of most gradients.
_DIFFERENCE = 1e-3


class Point(NamedTuple):
    """All free parameters, at the best values that the searched ones allow."""

    vector: Float[Array, " size"]
    log_likelihood: Float[Array, ""]
    # The covariance of the profiled parameters, were the searched ones known.
    profiled_covariance: Float[Array, "size size"]


class Expansion(NamedTuple):
    """The objective to second order, and how the whole vector moves with the searched part."""

    value: Float[AnyArray, ""]
    gradient: Float[AnyArray, " s"]
    hessian: Float[AnyArray, "s s"]
    point: Point
    jacobian: Float[AnyArray, "size s"]


class Objective(eqx.Module):
    """Minus the log-likelihood and the log-prior, as a function of the searched coordinates."""

    likelihood: Likelihood
    priors: Priors
    coordinates: Coordinates = eqx.field(static=True)
    linear: tuple[str, ...] = eqx.field(static=True)
    amplitudes: tuple[str, ...] = eqx.field(static=True)
    restricted: bool = eqx.field(static=True)
    # A sizeable step along each coordinate.
    units: Float[AnyArray, " size"]
    # If given, every point is moved along this direction onto the edge of the joint constraint.
    across_edge: Any = None

    @classmethod
    def of(cls, problem: Problem, priors: Priors, *, restricted: bool = False) -> "Objective":
        likelihood = problem.likelihood
        units = likelihood.regression.units() | dict(problem.units)
        return cls._of(
            likelihood, likelihood.regression, problem.amplitudes, units, priors, restricted
        )

    @classmethod
    def of_stack(cls, stack: Stack, priors: Priors, *, restricted: bool) -> "Objective":
        """With the shared part of the likelihoods alone."""
        return cls._of(stack.shared, stack.own.regression, stack.amplitudes, {}, priors, restricted)

    @classmethod
    def _of(
        cls,
        likelihood: Likelihood,
        regression: Regression,
        amplitudes: tuple[str, ...],
        units: dict,
        priors: Priors,
        restricted: bool,
    ) -> "Objective":
        """A parameter that has a prior has no closed form, and neither have those tied to it."""
        coordinates = Coordinates.of(likelihood.parameters, priors)
        linear = tuple(name for name, _ in regression.shapes)
        if restricted and priors.keys() & linear:
            raise ValueError(
                "REML integrates over mean and beta with a flat prior, so they can have no other."
            )
        linear, amplitudes = (
            () if priors.keys() & names else names for names in (linear, amplitudes)
        )
        steps = coordinates.spread(units)
        return cls(likelihood, dict(priors), coordinates, linear, amplitudes, restricted, steps)

    @property
    def searched(self) -> np.ndarray:
        """Positions in the vector. Amplitudes are searched as ratios to the first of them."""
        profiled = [
            *self.coordinates.index(self.linear),
            *self.coordinates.index(self.amplitudes)[:1],
        ]
        return np.setdiff1d(np.arange(self.coordinates.size), profiled)

    def __call__(
        self, searched: Float[Array, " s"], start: Float[Array, " size"]
    ) -> tuple[Array, Point]:
        """The other coordinates are taken from `start`, but the result does not depend on them."""
        coordinates, regression = self.coordinates, self.likelihood.regression
        vector = start.at[self.searched].set(searched)
        penalty: Any = 0.0
        if self.across_edge is not None:
            distance = self._distance_to_edge(vector)
            # The penalty fixes the one direction that the move has made redundant.
            penalty = self.likelihood.count * distance**2
            vector = vector + distance * self.across_edge
        values = coordinates.to_values(vector)
        parameters = self.likelihood.parameters._with_values(values)
        logdet, gram, valid = self.likelihood.terms(parameters)
        count, covariance = self.likelihood.count, jnp.zeros((len(vector), len(vector)))

        if self.linear:
            inverse = jnp.linalg.inv(gram[1:, 1:])
            displacement, to_user = inverse @ gram[1:, 0], jnp.linalg.inv(regression.triangle)
            index = coordinates.index(self.linear)
            vector = vector.at[index].set(regression.least_squares + to_user @ displacement)
            covariance = covariance.at[np.ix_(index, index)].set(to_user @ inverse @ to_user.T)
            if self.restricted:
                count -= len(index)
                of_design = 2 * jnp.log(jnp.abs(jnp.diagonal(regression.triangle))).sum()
                logdet += jnp.linalg.slogdet(gram[1:, 1:])[1] + of_design
        else:
            displacement = regression.displacement(values)
        combination = jnp.concatenate([jnp.ones(1), -displacement])
        quadratic = combination @ gram @ combination

        if self.amplitudes:
            variance, index = quadratic / count, coordinates.index(self.amplitudes)
            logdet, quadratic = logdet + count * jnp.log(variance), jnp.asarray(count)
            vector = vector.at[index].add(0.5 * jnp.log(variance))
            covariance = (variance * covariance).at[np.ix_(index, index)].set(0.5 / count)

        log_likelihood = -0.5 * (logdet + quadratic + count * math.log(2 * math.pi))
        value = penalty - log_likelihood - log_prior(self.priors, values)
        if (margin := parameters._margin()) is not None:
            valid = valid & (margin >= 0)
        value = jnp.where(valid & jnp.isfinite(value), value, jnp.inf)
        return value, Point(vector, log_likelihood, covariance)

    def margin(self, vector: Float[Array, " size"]) -> Any:
        return self.likelihood.parameters._with_values(self.coordinates.to_values(vector))._margin()

    def _distance_to_edge(self, vector: Float[Array, " size"]) -> Array:
        def excess(distance: Array) -> Array:
            return self.margin(vector + distance * self.across_edge) - _INSIDE_EDGE

        def newton(function: Callable[[Array], Array], start: Array) -> Array:
            def step(_: int, distance: Array) -> Array:
                value, slope = jax.value_and_grad(function)(distance)
                return distance - value / slope

            return lax.fori_loop(0, 20, step, start)

        return lax.custom_root(
            excess, jnp.zeros(()), newton, lambda slope, y: y / slope(jnp.ones(()))
        )

    def expand(self, start: np.ndarray) -> Expansion:
        """The expansion at `start`, as NumPy arrays."""
        if self.likelihood.by_differences:
            return self._expand_by_differences(start)
        return _on_host(_expansion_at(self, start))

    def slope(self, start: np.ndarray) -> tuple[tuple[Any, Point], Float[np.ndarray, " s"]]:
        """The value and the point at `start`, and the gradient."""
        return _on_host(_slope(self, start))

    def _expand_by_differences(self, start: np.ndarray) -> Expansion:
        (value, point), gradient = self.slope(start)
        hessian, jacobian = np.zeros((len(gradient),) * 2), np.zeros((len(start), len(gradient)))
        for k, index in enumerate(self.searched if np.isfinite(value) else ()):
            step = _DIFFERENCE * self.units[index]
            change = step * (np.arange(len(start)) == index)
            ((_, above), rising), ((_, below), falling) = (
                self.slope(start + s * change) for s in (1, -1)
            )
            hessian[k] = (rising - falling) / (2 * step)
            jacobian[:, k] = (above.vector - below.vector) / (2 * step)
        return Expansion(value, gradient, (hessian + hessian.T) / 2, point, jacobian)

    def evaluate(self, start: np.ndarray) -> tuple[float, np.ndarray]:
        """The value at `start`, and the vector with its profiled part at its best."""
        # Where the gradient is compiled anyway, the value alone is not worth a second program.
        differenced = self.likelihood.by_differences
        value, point = self.slope(start)[0] if differenced else _evaluate(self, start)
        return float(value), np.asarray(point.vector, float)


def _on_host(tree: PyTree) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


@compiled_outermost
def _slope(objective: Objective, start: Array) -> tuple[tuple[Array, Point], Array]:
    return jax.value_and_grad(objective, has_aux=True)(start[objective.searched], start)


@compiled_outermost
def _evaluate(objective: Objective, start: Array) -> tuple[Array, Point]:
    return objective(start[objective.searched], start)


def expansion_at(objective: Objective, start: Array) -> Expansion:
    searched = start[objective.searched]

    def slope(searched: Array) -> tuple[tuple[Array, Array], tuple[Array, Point]]:
        (value, point), gradient = jax.value_and_grad(objective, has_aux=True)(searched, start)
        return (gradient, point.vector), (value, point)

    def column(direction: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Point]]:
        (gradient, _), change, (value, point) = jax.jvp(
            slope, (searched,), (direction,), has_aux=True
        )
        return change, (value, gradient, point)

    count = len(searched)
    if count * objective.likelihood.working_size <= _LARGEST_BATCHED_HESSIAN or count == 1:
        (hessian, moves), shared = jax.vmap(column, out_axes=(0, None))(jnp.eye(count))
    else:
        (hessian, moves), repeated = lax.map(column, jnp.eye(count))
        shared = jax.tree.map(lambda leaf: leaf[0], repeated)
    value, gradient, point = shared
    return Expansion(value, gradient, (hessian + hessian.T) / 2, point, moves.T)


_expansion_at = compiled_outermost(expansion_at)

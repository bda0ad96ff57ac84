"""The function that a fit minimises, with the linear coefficients and the scale profiled out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from gaussjax._core.devices import in_threads, is_cpu
from gaussjax._core.eager import array_module, is_eager, local
from gaussjax._core.module import AnyArray, Module
from gaussjax._core.programs import compiled_lightly
from gaussjax._model.likelihood import Likelihood, Terms
from gaussjax._model.problem import Problem, Stack
from gaussjax._model.regression import Coefficients, Regression
from gaussjax.inference._coordinates import Coordinates, Priors, under_priors
from gaussjax.params import HasParameters

_INSIDE_EDGE = 1e-9
# Half the 95% quantile of chi-squared, and the logit of a hundredth.
_SIGNIFICANT, _NEAR_LOWER_BOUND = 1.92, -4.6


class Point(NamedTuple):
    """All free parameters, at the best values that the searched ones allow."""

    vector: Float[AnyArray, " size"]
    log_likelihood: Float[AnyArray, ""]
    # The covariance of the profiled parameters, were the searched ones known.
    profiled_covariance: Float[AnyArray, "size size"]


class Objective(Module):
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
        likelihood = problem.likelihood.for_integration() if restricted else problem.likelihood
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
        linear = regression.coefficients.names
        if restricted and priors.keys() & linear:
            raise ValueError(
                "REML integrates over mean and beta with a flat prior, so they can have no other."
            )
        linear, amplitudes = (
            () if under_priors(priors) & set(names) else names for names in (linear, amplitudes)
        )
        steps = coordinates.spread(units)
        return cls(likelihood, dict(priors), coordinates, linear, amplitudes, restricted, steps)

    @property
    def searched(self) -> np.ndarray:
        """Positions in the vector. Amplitudes are searched as ratios to the first of them."""
        is_searched = np.ones(self.coordinates.size, bool)
        is_searched[self.coordinates.index(self.linear)] = False
        is_searched[self.coordinates.index(self.amplitudes)[:1]] = False
        return np.flatnonzero(is_searched)

    @property
    def suits_values(self) -> bool:
        """Whether differences of its values can find its minimum, sooner than derivatives would."""
        is_double = jnp.result_type(float) == np.float64
        return is_double and len(self.searched) <= self.likelihood.most_by_values

    @property
    def has_scores(self) -> bool:
        return len(self.searched) >= self.likelihood.scored_from and self.across_edge is None

    def handicap(self, vectors: Float[AnyArray, "*batch size"]) -> Float[np.ndarray, "*batch"]:
        """By how much a maximum here must beat the others. One at an alias must clearly do so."""
        aliased = {(s.name, s.range) for s in self.likelihood.parameters._slots() if s.has_alias}
        names = [part.name for part in self.coordinates.parts if (part.name, part.range) in aliased]
        own = np.asarray(vectors)[..., self.coordinates.index(names)]
        return np.asarray(_SIGNIFICANT * np.any(own < _NEAR_LOWER_BOUND, axis=-1))

    def __call__(
        self, searched: Float[Array, " s"], start: Float[Array, " size"]
    ) -> tuple[Array, Point]:
        """The other coordinates are taken from `start`, but the result does not depend on them."""
        vector = start.at[self.searched].set(searched)
        if self.across_edge is None:
            return self.at(vector)
        distance = self._distance_to_edge(vector)
        value, point = self.at(vector + distance * self.across_edge)
        # The penalty fixes the one direction that the move has made redundant.
        return value + self.likelihood.count * distance**2, point

    def at(self, vector: Float[Array, " size"]) -> tuple[Array, Point]:
        return self.from_parts(vector, *self.parts(vector))

    def at_each(self, vectors: Float[np.ndarray, "k size"]) -> tuple[np.ndarray, Point]:
        """For the host."""
        if self.likelihood.is_serial and len(vectors) > 1 and is_cpu():
            parts = list(in_threads(lambda vector: local(self.parts(vector)), vectors, None))
        else:
            parts = local([self.parts(vector) for vector in vectors])
        with np.errstate(all="ignore"):
            return self.from_parts(vectors, *jax.tree.map(lambda *own: np.array(own), *parts))

    def parts(self, vector: Float[AnyArray, " size"]) -> tuple[Terms, Any, Any]:
        """All that takes JAX."""
        parameters, coefficients, prior = self.parameters_at(vector)
        return self.likelihood.terms(parameters), coefficients, prior

    def parameters_at(self, vector: Float[AnyArray, " size"]) -> tuple[HasParameters, Any, Any]:
        given = self.coordinates, self.likelihood.parameters, self.priors
        return _parameters_at(*given, self.likelihood.regression.coefficients, vector)

    def offset(self, vector: AnyArray, origin: AnyArray) -> Float[np.ndarray, " s"]:
        """From one whole vector to another, in the searched coordinates."""
        offset = np.subtract(vector, origin)
        if len(index := self.coordinates.index(self.amplitudes)):
            offset[index] -= offset[index[0]]
        return offset[self.searched]

    def from_parts(
        self, vector: Any, terms: Terms, coefficients: Any, prior: Any
    ) -> tuple[Any, Point]:
        """In NumPy or in JAX, for one vector or for a batch."""
        xp, regression, count = array_module(), self.likelihood.regression, self.likelihood.count
        (logdet, gram, valid), size = terms, vector.shape[-1]
        # It has a column for each coefficient, with a 1 at its position.
        linear = np.eye(size, dtype=gram.dtype)[:, self.coordinates.index(self.linear)]
        covariance = xp.zeros((*vector.shape, size))
        if self.linear:
            inverse, to_user = _inverse(gram[..., 1:, 1:]), linear @ _inverse(regression.triangle)
            displacement = (inverse @ gram[..., 1:, :1])[..., 0]
            best = linear @ regression.least_squares + displacement @ to_user.T
            vector = xp.where(linear.any(axis=1), best, vector)
            covariance = to_user @ inverse @ to_user.T
            if self.restricted:
                count = count - linear.shape[1]
                of_design = 2 * xp.log(xp.abs(xp.diagonal(regression.triangle))).sum()
                logdet = logdet + xp.linalg.slogdet(gram[..., 1:, 1:])[1] + of_design
        else:
            displacement = (coefficients - regression.least_squares) @ regression.triangle.T
        combination = xp.concatenate([xp.ones_like(logdet)[..., None], -displacement], axis=-1)
        quadratic = (combination[..., None, :] @ gram @ combination[..., None])[..., 0, 0]

        if self.amplitudes:
            variance, scaled = quadratic / count, np.isin(self.coordinates.owners, self.amplitudes)
            logdet, quadratic = logdet + count * xp.log(variance), count
            vector = xp.where(scaled, vector + 0.5 * xp.log(variance)[..., None], vector)
            covariance = variance[..., None, None] * covariance
            covariance = xp.where(np.outer(scaled, scaled), 0.5 / count, covariance)

        log_likelihood = -0.5 * (logdet + quadratic + count * math.log(2 * math.pi))
        value = -log_likelihood - prior
        value = xp.where(valid & xp.isfinite(value), value, np.inf)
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


@compiled_lightly
def _parameters_at(
    coordinates: Coordinates,
    parameters: HasParameters,
    priors: Priors,
    linear: Coefficients,
    vector: Array,
) -> tuple[HasParameters, Float[Array, " k"], Float[Array, ""]]:
    """The parameters, the linear ones in a vector, and the log-prior with any joint constraint."""
    values = coordinates.to_values(vector)
    margin = (parameters := parameters._with_values(values))._margin()
    coefficients = linear.vector(values, jnp)
    prior = coordinates.log_prior(priors, parameters)
    return (
        parameters,
        coefficients,
        prior if margin is None else jnp.where(margin >= 0, prior, -jnp.inf),
    )


def _inverse(matrix: Float[AnyArray, "*batch k k"]) -> Float[AnyArray, "*batch k k"]:
    if matrix.shape[-1] == 1:  # The usual case, which is then quick to compile.
        return 1 / matrix
    if not is_eager():
        return jnp.linalg.inv(matrix)
    # NumPy raises where JAX gives NaN.
    is_singular = ~(np.linalg.slogdet(matrix)[1] > -np.inf)[..., None, None]
    return np.where(
        is_singular, np.nan, np.linalg.inv(np.where(is_singular, np.eye(matrix.shape[-1]), matrix))
    )

"""The Gaussian law of the nodes, given the data and the variance of every row."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gaussjax.latent._parameters import LatentParameters
from gaussjax.latent._system import Mixed, System
from gaussjax.linalg._indexing import sum_into, take
from gaussjax.linalg._pattern import Products
from gaussjax.linalg._sparse_cholesky import SparseFactor


class Conditional(eqx.Module):
    """Its precision is P = M' W M, for the weights W.

    A constraint C x = 0 would make P dense. So P is factorised with a sparse pinning row E in its
    place, and a correction of low rank removes E and imposes C: with U = [E', C'], the covariance
    is P⁻¹ - P⁻¹ U S⁻¹ U' P⁻¹.
    """

    system: System
    values: Float[Array, " entries"]
    weights: Float[Array, " rows"]
    factor: SparseFactor
    # P⁻¹ U, S⁻¹, and what they add to the log-determinant.
    correction: tuple[Float[Array, "nodes k"], Float[Array, "k k"], Array] | None

    def __init__(
        self, system: System, values: Array, variances: Array, observed: Bool[Array, " n"]
    ):
        (left, right, target), elimination = system.products, system.elimination
        if system.is_held is not None:
            values = jnp.where(take(system.is_held, system.columns), 0, values)
        self.system, self.values = system, values
        self.weights = weights = jnp.where(system.counted(observed) > 0, 1 / variances, 0)
        if system.pins is not None:
            weights = weights.at[system.pins].set(1 / variances[system.pins])
        terms = take(values * take(weights, system.rows), left) * take(values, right)
        lower = sum_into(terms, target, len(elimination.rows))
        if system.is_held is not None:
            lower += take(system.is_held, elimination.rows) & (
                elimination.rows == elimination.columns
            )
        self.factor = SparseFactor(elimination, lower)
        self.correction = None if system.pins is None else self._correct(variances)

    def _correct(self, variances: Array) -> tuple[Array, Array, Array]:
        system, count = self.system, len(self.system.constraints)
        assert system.pins is not None
        chosen = (jnp.arange(len(variances))[:, None] == system.pins[None]) * variances[
            :, None
        ] ** -0.5
        sides = jnp.concatenate(
            [system.transposed(self.values, chosen), system.constraints.T], axis=1
        )
        solved = self.factor.solve(sides)
        middle = sides.T @ solved - jnp.diag(jnp.arange(2 * count) < count)
        return solved, jnp.linalg.inv(middle), jnp.linalg.slogdet(middle)[1]

    def logdet(self) -> Array:
        return self.factor.logdet() + (0 if self.correction is None else self.correction[2])

    def solve(self, columns: Float[Array, "nodes k"]) -> Float[Array, "nodes k"]:
        """The covariance times these columns."""
        if self.system.is_held is not None:
            columns = jnp.where(self.system.is_held[:, None], 0, columns)
        solved = self.factor.solve(columns)
        if self.correction is None:
            return solved
        sides, inverse, _ = self.correction
        return solved - sides @ (inverse @ (sides.T @ columns))

    def minimiser(self, data: Float[Array, "rows k"]) -> Float[Array, "nodes k"]:
        """The x with the least weighted sum of squares of M x + data. Held nodes get 0."""
        return -self.solve(self.system.transposed(self.values, self.weights[:, None] * data))

    def gram(self, data: Float[Array, "rows k"]) -> Float[Array, "k k"]:
        """The weighted products of what the minimisers leave of the columns."""
        return _least_squares(self.values, self.weights, data, self.minimiser(data), self.system)

    def perturbations(self, key: PRNGKeyArray, count: int) -> Float[Array, "rows count"]:
        """Data whose minimisers are draws with mean 0 from this law."""
        scale = jnp.where(self.weights > 0, self.weights, 1) ** -0.5
        return scale[:, None] * jax.random.normal(key, (len(scale), count), scale.dtype)

    def row_variances(self) -> tuple[Float[Array, " rows"], Float[Array, " entries"]]:
        """The variance of each row of M x, and M Σ at the entries of M."""
        system, height = self.system, len(self.weights)
        moves = self.times_covariance(
            self.values, system.rows, system.columns, height, system.products
        )
        return jnp.maximum(sum_into(self.values * moves, system.rows, height), 0), moves

    def times_covariance(
        self, values: Array, rows: Array, columns: Array, count: int, products: Products
    ) -> Float[Array, " entries"]:
        """B Σ at the entries of a matrix B whose pairs in a row, `products`, are entries of P."""
        left, right, target = products
        if self.system.is_held is not None:
            values = jnp.where(take(self.system.is_held, columns), 0, values)
        inverse = take(self.factor.selected_inverse(), target) * jnp.where(left == right, 0.5, 1)
        total = sum_into(inverse * take(values, right), left, len(values))
        total += sum_into(inverse * take(values, left), right, len(values))
        if self.correction is None:
            return total
        sides = take(self.correction[0], columns)
        by_row = sum_into(values[:, None] * sides, rows, count) @ self.correction[1]
        return total - jnp.sum(take(by_row, rows) * sides, axis=1)


def _residual_products(
    values: Array, weights: Array, data: Array, nodes: Array, system: System
) -> Array:
    residuals = system.multiply(values, nodes) + data
    return residuals.T @ (weights[:, None] * residuals)


_least_squares = jax.custom_jvp(_residual_products)


@_least_squares.defjvp
def _least_squares_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # At a minimum the nodes' own change has no effect, which saves the gradient a solve.
    return jax.jvp(
        lambda *moving: _residual_products(*moving, *primals[3:]), primals[:3], tangents[:3]
    )


def gaussian_terms(
    parameters: LatentParameters,
    system: System,
    residuals: Float[Array, "n k"],
    observed: Bool[Array, " n"],
    mixed: Mixed | None = None,
) -> tuple[Array, Float[Array, "k k"], Array]:
    """log det Σ, the products under Σ⁻¹ of the columns, and whether Σ is valid.

    Σ is the covariance of the observations and the held nodes, given the mixing variables. The
    first column is the data less their trend, from which the noise's mean is taken too.
    """
    equations = system.equations(parameters, observed)
    means, variances = equations.moments(mixed)
    conditional = Conditional(system, equations.values, variances, observed)
    data = system.data(equations, jnp.where(observed[:, None], residuals, 0)).at[:, 0].add(-means)
    logdet = conditional.logdet() + system.counted(observed) @ jnp.log(variances)
    logdet -= 2 * system.logdet(parameters)
    return logdet, conditional.gram(data), conditional.factor.valid & jnp.isfinite(logdet)


def log_density(
    parameters: LatentParameters,
    system: System,
    residuals: Float[Array, " n"],
    observed: Bool[Array, " n"],
    mixed: Mixed | None = None,
) -> tuple[Array, Array]:
    """log p(y | V), which is minus infinity unless it is valid, and whether it is."""
    logdet, gram, valid = gaussian_terms(parameters, system, residuals[:, None], observed, mixed)
    count = observed.sum() + system.held_count
    valid &= parameters._in_range()
    return jnp.where(
        valid, -0.5 * (logdet + gram[0, 0] + count * math.log(2 * math.pi)), -jnp.inf
    ), valid

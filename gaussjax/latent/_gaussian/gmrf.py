"""The nodes as a GMRF, given the data and the variance of every row, and the marginal likelihood.

See Rue and Held (2005) for Gaussian Markov random fields, and for their linear constraints.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from gaussjax._core.eager import array_module, local
from gaussjax._core.module import AnyArray, Module
from gaussjax._core.programs import compiled
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.system import Equations, Mixed, System
from gaussjax.linalg._fallback import with_fallback
from gaussjax.linalg._indexing import sum_into, take
from gaussjax.linalg._sparse.cholesky import SparseFactor
from gaussjax.linalg._sparse.pattern import Products

# Data that outweigh the prior by less than this add little to the operators' own rounding error.
_OUTWEIGHS = 1e4
# The variance that is added to an observation, as a share of that which its own nodes give it.
_LIFT = 1e-5
# The multiples of it from which `extrapolate` takes a result back to none.
LIFTS = (1.0, 2.0, 3.0)
# Of iterative refinement.
_ROUNDS = 3
# The square of a last change, in standard deviations, that a likelihood allows. Kriging allows
# more, so that it serves wherever a fit has ended.
_SETTLED = 1e-4


class GMRF(Module):
    """Its precision is P = M' W M, for the weights W.

    A constraint C x = 0 would make P dense. So P is factorised with a sparse corner constraint E
    in its place, and a correction of low rank removes E and imposes C: with U = [E', C'], the
    covariance is P⁻¹ - P⁻¹ U S⁻¹ U' P⁻¹. Under a diffuse start, E goes and no C need come.
    """

    system: System
    values: Float[Array, " entries"]
    weights: Float[Array, " rows"]
    factor: SparseFactor
    # P⁻¹ U, S⁻¹, and what they add to the log-determinant.
    correction: tuple[Float[Array, "nodes k"], Float[Array, "k k"], Array] | None

    def __init__(
        self, system: System, equations: Equations, variances: Array, observed: Bool[Array, " n"]
    ):
        (left, right, target), elimination = system.products, system.elimination
        values = equations.values
        if system.is_fixed is not None:
            values = jnp.where(take(system.is_fixed, system.columns), 0, values)
        self.system, self.values = system, values
        self.weights = weights = jnp.where(system.counted(observed) > 0, 1 / variances, 0)
        if system.corners is not None:
            weights = weights.at[system.corners].set(1 / variances[system.corners])
        terms = take(values * take(weights, system.rows), left) * take(values, right)
        lower = sum_into(terms, target, len(elimination.rows))
        if system.is_fixed is not None:
            on_diagonal = elimination.rows == elimination.columns
            lower += take(system.is_fixed, elimination.rows) & on_diagonal
        self.factor = SparseFactor(elimination, lower)
        self.correction = (
            None if system.corners is None else self._correct(weights, equations.filter)
        )

    def _correct(self, weights: Array, filter: Array | None) -> tuple[Array, Array, Array]:
        system, values, constraints = self.system, self.values, self.system.constraints_at(filter)
        assert system.corners is not None
        is_corner, count = (
            jnp.arange(len(weights))[:, None] == system.corners[None],
            len(system.corners),
        )
        units = is_corner * take(weights, system.corners)[None] ** -0.5
        corners = system.transposed(values, weights[:, None] * units)
        solved = self.factor.solve(jnp.concatenate([corners.T, constraints])).T
        # I - E P⁻¹ E' is what the data know of the start. As a sum of squares it cannot cancel.
        moved = solved[:, :count]
        residuals = system.multiply(values, moved) - units
        known = _least_squares(values, weights, -units, moved, residuals, system)
        across = constraints @ solved
        middle = jnp.concatenate([jnp.concatenate([-known, across[:, :count].T], axis=1), across])
        size = len(middle) - (0 if system.diffuse is None else system.diffuse.count("profiled"))
        return solved, jnp.linalg.inv(middle), jnp.linalg.slogdet(middle[:size, :size])[1]

    def logdet(self) -> Array:
        return self.factor.logdet + (0 if self.correction is None else self.correction[2])

    def marginal_logdet(self, variances: Array, observed: Array) -> Array:
        """That of the covariance of the observations, plus twice log |det K|."""
        return self.logdet() + self.system.counted(observed) @ jnp.log(variances)

    def is_valid(self, minimiser: Array) -> Bool[Array, ""]:
        is_lost = self.system.diffuse is not None and jnp.isnan(minimiser).any()
        return self.factor.valid & ~jnp.asarray(is_lost)

    def is_swamped(self, leverage: Array | float = 0.0) -> Bool[Array, ""]:
        """Whether the observations weigh so much that P has lost the prior to rounding.

        That matters in the directions that they do not constrain, and no pivot need show it: the
        error of log det P is about eps times their part of its diagonal, times the nodes'
        variances. `leverage` adds the error of a minimiser.
        """
        if not self.system.design.mixes:
            return jnp.array(False)
        values, weights, factor = lax.stop_gradient((self.values, self.weights, self.factor))
        of_data = _diagonal(self.system, values, weights, slice(-self.system.design.size, None))
        return _has_lost(factor, of_data, lax.stop_gradient(leverage), tolerance(self.system))

    def solve(
        self, columns: Float[Array, "nodes k"], corrected: bool = True
    ) -> Float[Array, "nodes k"]:
        """The covariance times these columns. Unless `corrected`, that is P⁻¹."""
        if self.system.is_fixed is not None:
            columns = jnp.where(self.system.is_fixed[:, None], 0, columns)
        solved = self.factor.solve(columns.T).T
        if self.correction is None or not corrected:
            return solved
        sides, inverse, _ = self.correction
        return solved - sides @ (inverse @ (sides.T @ columns))

    def minimiser(self, data: Float[Array, "rows k"]) -> Float[Array, "nodes k"]:
        """The x with the least weighted sum of squares of M x + data. Fixed nodes get 0."""
        return -self.solve(self.system.transposed(self.values, self.weights[:, None] * data))

    def refined_minimiser(self, data: Float[Array, "rows k"]) -> tuple[Array, Array]:
        """The normal equations square the condition number of K, and each round wins digits back.

        Also the last round's change.
        """

        def refine(_: int | Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            change = self.minimiser(self.system.multiply(self.values, found[0]) + data)
            return found[0] + change, change

        zeros = jnp.zeros((self.system.size, data.shape[1]))
        return lax.fori_loop(0, _ROUNDS, refine, (zeros, zeros))

    def _diffuse_minimiser(
        self, data: Float[Array, "rows k"], settled: float
    ) -> Float[Array, "nodes k"]:
        """A walk's trend lies where P is worst conditioned. NaN if it is lost to rounding."""
        nodes, change = self.refined_minimiser(data)
        rows = self.system.multiply(self.values, jnp.stack([nodes[:, 0], change[:, 0]], axis=1))
        left, last = self.weights @ rows.at[:, 0].add(data[:, 0]) ** 2
        return jnp.where(
            last > settled * jnp.maximum(left / self.system.observations, 1), jnp.nan, nodes
        )

    def least_squares(
        self, data: Float[Array, "rows k"], *, refined: bool = False, settled: float = _SETTLED
    ) -> tuple[Float[Array, "nodes k"], Float[Array, "k k"], Float[Array, " nodes"]]:
        """The minimisers, the weighted products of what they leave, and the first one's leverage.

        That is its square, by which rounding in P adds to the sum of squares. It is scaled down
        for data that lie far from the model, whose sum is large anyway. A derivative in the data
        needs the residuals `refined`.
        """
        nodes = (
            self._diffuse_minimiser(data, settled) if self.system.diffuse else self.minimiser(data)
        )
        residuals = self.system.multiply(self.values, nodes) + data
        if refined:
            frozen = lax.stop_gradient(residuals)
            better = lax.stop_gradient(self)._refine(frozen, lax.stop_gradient(data))
            residuals = better + (residuals - frozen)
        gram = _least_squares(self.values, self.weights, data, nodes, residuals, self.system)
        return nodes, gram, nodes[:, 0] ** 2 / jnp.maximum(gram[0, 0] / self.system.observations, 1)

    def _refine(self, residuals: Array, data: Array) -> Array:
        """One step of iterative refinement, if a weight magnifies the rounding of a residual."""
        weights, eps = self.weights[:, None], jnp.finfo(data.dtype).eps
        is_resolved = eps**0.5 * jnp.abs(weights * data).max() <= jnp.abs(weights * residuals).max()

        def refine() -> Array:
            return residuals + self.system.multiply(self.values, self.minimiser(residuals))

        return with_fallback(is_resolved, residuals, refine)

    def perturbations(self, key: PRNGKeyArray, count: int) -> Float[Array, "rows count"]:
        """Data whose minimisers are draws with mean 0 from this distribution."""
        shape, dtype = (len(self.weights), count), self.weights.dtype

        def draw() -> Array:
            scale = jnp.where(self.weights > 0, self.weights, 1) ** -0.5
            return scale[:, None] * jax.random.normal(key, shape, dtype)

        # Without a branch to hold them, XLA would draw a row again for each of its entries.
        return lax.cond(self.factor.valid, draw, lambda: jnp.zeros(shape, dtype))

    def row_variances(self) -> tuple[Float[Array, " rows"], Float[AnyArray, " entries"]]:
        """The variance of each row of M x, and M Σ at the entries of M."""
        system, rows, height = self.system, self.system.rows, len(self.weights)
        moves = self.times_covariance(self.values, rows, system.columns, height, system.products)
        return jnp.maximum(sum_into(self.values * moves, rows, height), 0), moves

    def times_covariance(
        self, values: AnyArray, rows: AnyArray, columns: AnyArray, count: int, products: Products
    ) -> Float[AnyArray, " entries"]:
        """B Σ at the entries of a matrix B whose pairs in a row, `products`, are entries of P.

        Any pairs that are left out lack their part of P⁻¹.
        """
        xp, (left, right, target) = array_module(), products
        is_fixed, correction, selected = local(
            (self.system.is_fixed, self.correction, self.factor.selected_inverse())
        )
        if is_fixed is not None:
            values = xp.where(take(is_fixed, columns), 0, values)
        inverse = take(selected, target) * xp.where(left == right, 0.5, 1)
        total = sum_into(inverse * take(values, right), left, len(values))
        total += sum_into(inverse * take(values, left), right, len(values))
        if correction is None:
            return total
        sides = take(correction[0], columns)
        by_row = sum_into(values[:, None] * sides, rows, count) @ correction[1]
        return total - (take(by_row, rows) * sides).sum(axis=1)


def _diagonal(system: System, values: Array, weights: Array, entries: slice) -> Array:
    """The part of the diagonal of P that these entries of M give."""
    squares = values[entries] ** 2 * take(weights, system.rows[entries])
    return sum_into(squares, system.columns[entries], system.size)


@jax.jit
def _has_lost(factor: SparseFactor, of_data: Array, leverage: Array, allowed: ArrayLike) -> Array:
    def measure() -> Array:
        rounding = jnp.finfo(of_data.dtype).eps * of_data
        error = factor.inverse_trace(rounding + rounding**2 * leverage)
        return ~factor.valid | (error > allowed)

    outweighs = of_data > _OUTWEIGHS * (factor.matrix_diagonal - of_data)
    return with_fallback(~jnp.any(outweighs), jnp.array(False), measure)


def tolerance(system: System) -> float:
    """The error that rounding may leave in a log-determinant: 6e-6 √n in float64."""
    return float(jnp.finfo(system.counts.dtype).eps) ** (1 / 3) * math.sqrt(system.observations)


def lifted(system: System, values: Array, variances: Array, times: Array) -> Float[Array, " rows"]:
    """The variances, with enough added to those of the observations that they swamp nothing."""
    frozen, weights = lax.stop_gradient((values, 1 / variances))
    of_prior = _diagonal(system, frozen, weights, slice(len(values) - system.design.size))
    of_nodes = frozen**2 / take(of_prior, system.columns)
    own = sum_into(of_nodes, system.rows, len(variances)).at[: len(system.counts)].set(0)
    return variances + times * _LIFT * own


def extrapolate(results: Sequence[AnyArray] | Array) -> Any:
    """The result at the true noise, from those at `LIFTS`.

    All are analytic in the noise's variance around 0, unless the observations need that noise to
    have a density.
    """
    return 3 * (results[0] - results[1]) + results[2]


def can_extrapolate(system: System, logdets: Sequence[Array] | Array) -> Bool[Array, ""]:
    """The error is of third order, so it is negligible where even the second order is."""
    return jnp.abs(logdets[0] - 2 * logdets[1] + logdets[2]) <= tolerance(system)


class Extrapolated(Module):
    """Replaces a swamped `GMRF`, by Richardson extrapolation from one at each of `LIFTS`."""

    parts: tuple[GMRF, ...]
    # Those of the true noise.
    weights: Float[Array, " rows"]

    @property
    def system(self) -> System:
        return self.parts[0].system

    @property
    def factor(self) -> SparseFactor:
        return self.parts[0].factor

    def _of(self, method: Callable[..., Any], *arguments: Any) -> Any:
        return extrapolate([method(part, *arguments) for part in self.parts])

    def solve(self, columns: Array, corrected: bool = True) -> Array:
        return self._of(GMRF.solve, columns, corrected)

    def minimiser(self, data: Array) -> Array:
        return self._of(GMRF.minimiser, data)

    def times_covariance(self, *arguments: Any) -> AnyArray:
        return self._of(GMRF.times_covariance, *arguments)

    perturbations: ClassVar[Callable[..., Array]] = GMRF.perturbations


def too_little_noise() -> ValueError:
    return ValueError(
        "The measurement noise is too small beside the fields: rounding error would swamp the "
        "result. Pass a larger noise=, such as a thousandth of the data's standard deviation."
    )


@jax.custom_jvp
def _least_squares(
    values: Array, weights: Array, data: Array, nodes: Array, residuals: Array, system: System
) -> Array:
    return _products(weights, residuals)


def _products(weights: Array, residuals: Array) -> Array:
    return residuals.T @ (weights[:, None] * residuals)


@_least_squares.defjvp
def _least_squares_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # At a minimum the nodes' own change has no effect, which saves the gradient a solve.
    values, weights, _, nodes, residuals, system = primals
    change = jax.jvp(lambda m: system.multiply(m, nodes), (values,), (tangents[0],))[1]
    return jax.jvp(_products, (weights, residuals), (tangents[1], change + tangents[2]))


def gaussian_terms(
    parameters: LatentParameters,
    system: System,
    residuals: Float[Array, "n k"],
    observed: Bool[Array, " n"],
    mixed: Mixed | None = None,
    *,
    extrapolated: bool = False,
    refined: bool = False,
) -> tuple[Array, Float[Array, "k k"], Array]:
    """log det Σ, the products under Σ⁻¹ of the columns, and whether they are valid and accurate.

    Σ is the covariance of the observations and the fixed nodes, given the mixing variables. The
    first column is the data less their trend, from which the noise's mean is taken too.
    `extrapolated` serves a tiny measurement noise, at three times the cost.
    """
    equations = system.equations(parameters, observed)
    means, variances = equations.moments(mixed)
    data = system.data(equations, jnp.where(observed[:, None], residuals, 0)).at[:, 0].add(-means)

    def terms(variances: Array) -> tuple[Array, Array, Array]:
        conditional = GMRF(system, equations, variances, observed)
        logdet = conditional.marginal_logdet(variances, observed)
        nodes, gram, leverage = conditional.least_squares(data, refined=refined)
        eps = jnp.finfo(data.dtype).eps
        # The residual of an observation is no better than the last digit of its value.
        rounding = eps**2 * (conditional.weights @ data**2)
        is_resolved = ~jnp.any(rounding > 0.1 * eps ** (1 / 3) * jnp.diagonal(gram))
        is_accurate = is_resolved & ~conditional.is_swamped(leverage)
        return logdet, gram, conditional.is_valid(nodes) & is_accurate

    if extrapolated:
        at_lift = functools.partial(lifted, system, equations.values, variances)
        logdets, grams, each = lax.map(lambda times: terms(at_lift(times)), jnp.array(LIFTS))
        logdet, gram = extrapolate(logdets), extrapolate(grams)
        valid = each.all() & can_extrapolate(system, logdets)
    else:
        logdet, gram, valid = terms(variances)
    logdet -= 2 * system.logdet(parameters, equations.filter)
    return logdet, gram, valid & jnp.isfinite(logdet)


def log_density(
    parameters: LatentParameters,
    system: System,
    residuals: Float[Array, " n"],
    observed: Bool[Array, " n"],
    mixed: Mixed | None = None,
    *,
    extrapolated: bool = False,
) -> tuple[Array, Array]:
    """log p(y | V), which is minus infinity unless it is valid, and whether it is."""
    given = parameters, system, residuals[:, None], observed, mixed
    logdet, gram, valid = gaussian_terms(*given, extrapolated=extrapolated, refined=True)
    count = observed.sum() + system.added_count
    valid &= parameters._in_range()
    density = -0.5 * (logdet + gram[0, 0] + count * math.log(2 * math.pi))
    return jnp.where(valid, density, -jnp.inf), valid


def noise_share(
    parameters: LatentParameters, system: System, residuals: Float[np.ndarray, " seen"]
) -> float:
    """The smallest variance of the noise, over that of the data."""
    spread = float(np.var(residuals)) if len(residuals) else 0.0
    known = 0.0 if (errors := system.drives[-1].errors) is None else float(np.asarray(errors).min())
    return (float(np.asarray(parameters.noise.sigma).min()) ** 2 + known) / (spread or 1.0)


def may_swamp(
    parameters: LatentParameters, system: System, residuals: Float[np.ndarray, " seen"]
) -> bool:
    """A generous guess, which spares ordinary models the compilation of a real check."""
    error = float(jnp.finfo(system.counts.dtype).eps) * len(residuals)
    return 100 * error > tolerance(system) * noise_share(parameters, system, residuals)


def check_noise_for_sampler(
    parameters: LatentParameters, system: System, y: np.ndarray, observed: np.ndarray
) -> None:
    """The Gibbs sampler cannot extrapolate."""
    if may_swamp(parameters, system, y[observed]) and _is_swamped(parameters, system, observed):
        raise too_little_noise()


@compiled
def _is_swamped(parameters: LatentParameters, system: System, observed: Array) -> Array:
    equations = system.equations(parameters, observed)
    return GMRF(system, equations, equations.moments()[1], observed).is_swamped()

"""The exact distribution of targets, given the data, under Gaussian noise."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from gaussjax._core.checks import is_concrete
from gaussjax._core.chunks import map_in_chunks, map_in_pieces
from gaussjax._core.eager import array_module, is_eager, local
from gaussjax._core.module import AnyArray, Module
from gaussjax._core.programs import compiled
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.queries import Targets
from gaussjax.latent._assembly.system import Mixed, System
from gaussjax.latent._gaussian import gmrf
from gaussjax.latent._gaussian.gmrf import GMRF, LIFTS, Extrapolated
from gaussjax.latent._gaussian.simulation import draw_errors
from gaussjax.linalg._indexing import narrow, same_rank, sum_into, take, take_or_zero
from gaussjax.linalg._sparse.pattern import Pattern, Products, pairs_in_rows


class Kriging(Module):
    parameters: LatentParameters
    conditional: GMRF | Extrapolated
    filter: Float[Array, " z"] | None
    mean: Float[Array, " nodes"]
    valid: Bool[Array, ""]


def krige(
    parameters: LatentParameters,
    system: System,
    residuals: Float[AnyArray, " n"],
    observed: Bool[AnyArray, " n"],
    *,
    matched: bool = False,
    mixed: Mixed | None = None,
) -> Kriging:
    """With `matched`, each noise is replaced by the Gaussian one of the same variance.

    With `mixed`, it is conditioned on those mixing variables. A tiny measurement noise is
    extrapolated to, or refused. Under a trace it gives NaN.
    """
    given = parameters, system, residuals, observed, matched, mixed
    kriging, is_swamped, _ = _krige(*given, None)
    if not (is_concrete(kriging.mean) and is_swamped):
        return kriging
    parts, _, logdets = zip(*(_krige(*given, np.array(times)) for times in LIFTS), strict=True)
    if not (all(part.valid for part in parts) and gmrf.can_extrapolate(system, logdets)):
        raise gmrf.too_little_noise()
    conditional = Extrapolated(tuple(p.conditional for p in parts), kriging.conditional.weights)
    mean = gmrf.extrapolate([part.mean for part in parts])
    return Kriging(parameters, conditional, kriging.filter, mean, parts[0].valid)


@compiled
def _krige(
    parameters: LatentParameters,
    system: System,
    residuals: Array,
    observed: Array,
    matched: bool,
    mixed: Mixed | None,
    lift: Array | None,
) -> tuple[Kriging, Array, Array | None]:
    """Also whether it is swamped and, if it is lifted, log det Σ up to a constant."""
    equations = system.equations(parameters, observed)
    means, variances = equations.moments(mixed)
    if matched:
        variances = jnp.concatenate([dist.variance() for dist in equations.dists])
    if lift is not None:
        variances = gmrf.lifted(system, equations.values, variances, lift)
    conditional = GMRF(system, equations, variances, observed)
    data = system.data(equations, jnp.where(observed, residuals, 0)[:, None]) - means[:, None]
    nodes, _, leverage = conditional.least_squares(data, settled=1.0)
    mean = nodes[:, 0] + (0 if system.fixed_values is None else system.fixed_values)
    # The mean, in standard deviations, errs by the root of what the sum of squares does.
    is_swamped = conditional.is_swamped(leverage / gmrf.tolerance(system))
    valid = conditional.is_valid(nodes) & ~is_swamped
    mean = jnp.where(valid, mean, jnp.nan)
    kriging = Kriging(parameters, conditional, equations.filter, mean, valid)
    logdet = None if lift is None else conditional.marginal_logdet(variances, observed)
    return kriging, is_swamped, logdet


def matched_kriging(parameters: LatentParameters, system: System, observed: AnyArray) -> Kriging:
    """Of zeros, with each noise made Gaussian: of the same variance, or else of the same scale."""
    zeros = np.zeros(len(observed))
    found = krige(parameters, system, zeros, observed, matched=not parameters.is_gaussian)
    return found if found.valid else krige(parameters, system, zeros, observed)


@compiled
def least_squares_of(
    kriging: Kriging, rows: Float[AnyArray, "k n"], *, has_data: bool = False
) -> tuple[Array, Array]:
    """The nodes' means for each row, and rows Σ⁻¹ rows'.

    The rows are changes of the data. If it `has_data`, the first is the data less their trend.
    """
    conditional, system = kriging.conditional, kriging.conditional.system
    observed = conditional.weights[-system.observations :] > 0
    equations = system.equations(kriging.parameters, observed)
    # The first column takes in the nodes that are fixed, and the means that a fixed V gives.
    skipped = int(not has_data)
    data = system.data(
        equations, jnp.pad(jnp.where(observed[None], rows, 0).T, ((0, 0), (skipped, 0)))
    )
    if kriging.parameters.is_gaussian:
        data = data.at[:, 0].add(-equations.moments()[0])
    data = data[:, skipped:]
    nodes = conditional.minimiser(data)
    residuals = system.multiply(equations.values, nodes) + data
    return nodes, residuals.T @ (conditional.weights[:, None] * residuals)


@compiled
def draw_nodes(kriging: Kriging, key: PRNGKeyArray, count: int) -> Float[Array, "count nodes"]:
    return kriging.mean[None] + _node_deviations(kriging, key, count).T


def _node_deviations(kriging: Kriging, key: PRNGKeyArray, count: int) -> Array:
    return kriging.conditional.minimiser(kriging.conditional.perturbations(key, count))


class PredictiveDistribution:
    """A `GaussianDistribution`."""

    def __init__(self, kriging: Kriging, targets: Targets, pattern: Pattern, precision: Pattern):
        self._kriging, self._targets = kriging, targets
        self._pattern, self._precision = pattern, precision

    def mean(self) -> Float[AnyArray, " t"]:
        kriging, targets = self._kriging, self._targets
        fields = targets.read(kriging.filter, local(kriging.mean)[:, None])[:, 0]
        return targets.trend(kriging.parameters) + fields + _error_moments(targets)[0]

    def variance(self) -> Float[AnyArray, " t"]:
        """From the selected inverse, and from the fewest solves that give what it lacks."""
        left, right = pairs_in_rows(self._pattern)
        nodes = np.stack([self._pattern.columns[left], self._pattern.columns[right]])
        is_known = (places := self._precision.find(*nodes)) >= 0
        # Of two fields, the one with the coarser mesh has the fewer nodes to solve for.
        lacking = nodes[:, ~is_known]
        is_second = np.less(*np.bincount(lacking.ravel())[lacking])
        lacking = np.where(is_second, lacking[::-1], lacking)
        if lacking.size and (not is_eager() or len(np.unique(lacking[0])) > self._targets.count):
            variance = _solved_variance(self._kriging, self._targets, self._entries)
        else:
            products = Products(*(narrow(own[is_known]) for own in (left, right, places)))
            variance = _selected_variance(self._kriging, self._targets, products)
            if lacking.size:
                values, a, b = (
                    self._targets.values(self._kriging.filter),
                    left[~is_known],
                    right[~is_known],
                )
                terms = 2 * values[a] * values[b] * _inverse_at(self._kriging.conditional, *lacking)
                variance = variance + sum_into(terms, self._pattern.rows[a], self._targets.count)
        variance = variance + _error_moments(self._targets)[1]
        return array_module().where(local(self._kriging.valid), variance, np.nan)

    def covariance(self) -> Float[Array, "t t"]:
        return _covariance(self._kriging, self._targets, self._entries)

    def deviations(self, key: PRNGKeyArray, count: int) -> Float[Array, "count t"]:
        return _deviations(self._kriging, self._targets, key, count)

    @functools.cached_property
    def _entries(self) -> Int[np.ndarray, "t most"]:
        """Those of each row, padded."""
        starts = self._pattern.starts
        entries = starts[:-1, None] + np.arange(np.diff(starts).max(initial=1))
        return np.where(entries < starts[1:, None], entries, starts[-1])


def _error_moments(targets: Targets) -> tuple[Any, Any]:
    if targets.errors is None:
        return 0.0, array_module().zeros(targets.count)
    return targets.errors.moments()


def _selected_variance(kriging: Kriging, targets: Targets, products: Products) -> Any:
    values, (rows, columns) = targets.values(kriging.filter), local((targets.rows, targets.columns))
    if not len(values):
        return 0.0
    product = kriging.conditional.times_covariance(values, rows, columns, targets.count, products)
    return sum_into(values * product, rows, targets.count)


def _solved_variance(kriging: Kriging, targets: Targets, entries: np.ndarray) -> Any:
    rows = tuple(
        take_or_zero(part, entries)
        for part in (local(targets.columns), targets.values(kriging.filter))
    )
    quadratic, size = functools.partial(_quadratic, kriging.conditional), len(kriging.mean)
    return map_in_pieces(quadratic, rows, _columns_at_once(size), size)


def _columns_at_once(size: int) -> int:
    return int(np.clip(2**21 // size, 1, 64))


def _inverse_at(
    conditional: GMRF | Extrapolated, columns: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """These entries of P⁻¹, by one solve for each distinct column."""
    (distinct, which), found = np.unique(columns, return_inverse=True), np.zeros(len(rows))
    count, is_fixed = _columns_at_once(conditional.system.size), local(conditional.system.is_fixed)
    for first in range(0, len(distinct), count):
        solved = _inverse_columns(conditional, np.resize(distinct[first : first + count], count))
        own = np.flatnonzero((first <= which) & (which < first + count))
        found[own] = np.asarray(solved)[rows[own], which[own] - first]
    return found if is_fixed is None else np.where(is_fixed[rows], 0, found)


@compiled
def _inverse_columns(conditional: GMRF | Extrapolated, nodes: Array) -> Float[Array, "nodes k"]:
    units = _as_columns(conditional.system.size, nodes[:, None], jnp.ones((len(nodes), 1)))
    return conditional.solve(units, False)


def _as_columns(size: int, nodes: Int[Array, "t most"], weights: Float[Array, "t most"]) -> Array:
    return jnp.zeros((size, len(nodes))).at[nodes, jnp.arange(len(nodes))[:, None]].add(weights)


@compiled
def _quadratic(conditional: GMRF | Extrapolated, rows: tuple[Array, Array]) -> Float[Array, " t"]:
    columns = _as_columns(conditional.system.size, *rows)
    return (columns * conditional.solve(columns)).sum(axis=0)


@compiled
def _covariance(kriging: Kriging, targets: Targets, entries: Array) -> Array:
    size, values = len(kriging.mean), targets.values(kriging.filter)

    def chunk(entries: Array) -> AnyArray:
        rows = take_or_zero(targets.columns, entries), take_or_zero(values, entries)
        return targets.read(kriging.filter, kriging.conditional.solve(_as_columns(size, *rows))).T

    result = map_in_chunks(chunk, entries, size + len(values))
    result, variance = jnp.where(kriging.valid, result, jnp.nan), _error_moments(targets)[1]
    if targets.errors is not None and (partner := targets.errors.partner) is not None:
        own = jnp.arange(targets.count)
        scale = jnp.sqrt(variance * take(variance, partner))
        between = (partner != own) * kriging.parameters.rho * scale
        result = result.at[own, partner].add(2 * between)
    return (result + result.T) / 2 + jnp.diag(variance)


@compiled
def _deviations(kriging: Kriging, targets: Targets, key: PRNGKeyArray, count: int) -> Any:
    node_key, error_key = jax.random.split(key)
    draws = targets.read(kriging.filter, _node_deviations(kriging, node_key, count)).T
    if targets.errors is None:
        return draws
    errors = draw_errors(targets.errors, kriging.parameters.rho, error_key, count)
    return jnp.subtract(*same_rank(draws + errors, _error_moments(targets)[0]))

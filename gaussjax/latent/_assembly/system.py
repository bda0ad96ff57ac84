"""A latent model as one stack of equations, M x + data = noise, with independent rows.

x holds the nodes of all fields. The rows are those of each field's K, each followed by its extra
rows, and then one for each observation, which holds minus the design.
"""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gaussjax._core.module import Module
from gaussjax.latent._assembly.design import Design
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._noises.families import Drive, RowDistribution
from gaussjax.linalg._indexing import sum_into, take
from gaussjax.linalg._sparse.pattern import Products
from gaussjax.linalg._sparse.symbolic import Elimination

# log u for each block of rows, or None for a Gaussian one.
Mixed = tuple[Float[Array, " _"] | None, ...]


class Equations(NamedTuple):
    values: Float[Array, " entries"]
    dists: tuple[RowDistribution, ...]
    # The entries of Z for all fields.
    filter: Float[Array, " z"] | None
    # How much of its partner's error each observation takes in.
    coupling: Float[Array, " n"] | None

    def moments(self, mixed: Mixed | None = None) -> tuple[Array, Array]:
        """Each row's mean and variance, given the mixing variables, or at u = 1."""
        pairs = zip(self.dists, mixed or (None,) * len(self.dists), strict=True)
        each = [dist.moments(1.0 if s is None else dist.by_row(jnp.exp(s))) for dist, s in pairs]
        means, variances = zip(*each, strict=True)
        return jnp.concatenate(means), jnp.concatenate(variances)

    def by_block(self, values: Float[Array, " rows"]) -> list[Array]:
        ends = itertools.accumulate(len(dist.spread) for dist in self.dists[:-1])
        return jnp.split(values, list(ends))


class System(Module):
    """The structure of the equations. It is an argument of compiled functions."""

    rows: Int[Any, " entries"]
    columns: Int[Any, " entries"]
    # M' M as sums of products, and the analysis of its lower triangle.
    products: Products
    elimination: Elimination
    design: Design
    # For each field, and then for the measurements.
    drives: tuple[Drive, ...]
    # How often the normalising constant of each row above the observations counts.
    counts: Float[Any, " latent"]
    # The first of its pair for each observation that is the second, and otherwise itself.
    partner: Int[Any, " n"] | None
    # Constraints of shape (k, nodes), and the rows of the corner constraints they replace, or None.
    constraints: Any
    corners: Int[Any, " k"] | None
    # The values of the nodes that are fixed, and which those are.
    fixed_values: Float[Any, " nodes"] | None
    is_fixed: Bool[Any, " nodes"] | None
    # The number of values that the fixed nodes add to the data.
    fixed_count: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.elimination.node_places)

    @property
    def observations(self) -> int:
        return len(self.drives[-1].mass)

    def equations(self, parameters: LatentParameters, observed: Bool[Array, " n"]) -> Equations:
        values, dists, filters = [], [], []
        for field, drive in zip(parameters.fields, self.drives, strict=False):
            operator, smoother, extra = field.operator.build_matrices(field.variances())
            values.append(operator.values)
            dists.append(field.noise._distribution(drive))
            filters.append(jnp.ones(operator.shape[1]) if smoother is None else smoother.values)
            if extra is not None:
                variance = jnp.full(extra.shape[0], field.noise._mean_variance(drive))
                values.append(extra.values)
                dists.append(RowDistribution.normal(variance, is_extra=True))
        dist, coupling = self._measurements(parameters, observed)
        whole = None if self.design.filter is None else jnp.concatenate(filters)
        design = self.design.values(whole, None if coupling is None else jnp.append(1, -coupling))
        return Equations(jnp.concatenate([*values, -design]), (*dists, dist), whole, coupling)

    def _measurements(
        self, parameters: LatentParameters, observed: Array
    ) -> tuple[RowDistribution, Array | None]:
        """The second error of a pair is replaced by what the first does not explain."""
        dist = parameters.noise._distribution(self.drives[-1])
        if self.partner is None:
            return dist, None
        is_second = (self.partner != jnp.arange(self.observations)) & take(observed, self.partner)
        rho = jnp.where(is_second, parameters.rho, 0)
        coupling = rho * jnp.sqrt(dist.spread / take(dist.spread, self.partner))
        shift, offset = (v - coupling * take(v, self.partner) for v in (dist.shift, dist.offset))
        spread = dist.spread * (1 - rho**2)
        floor = None if dist.floor is None else dist.floor * (1 - rho**2)
        mixing = dist.mixing, dist.shape, dist.owner
        return RowDistribution(shift, offset, spread, floor, *mixing), coupling

    def logdet(self, parameters: LatentParameters) -> Any:
        return sum(field.operator.compute_logdet(field.variances()) for field in parameters.fields)

    def data(self, equations: Equations, residuals: Float[Array, "n k"]) -> Float[Array, "rows k"]:
        """The data term, for observations less their trend. Fixed nodes enter its first column."""
        if equations.coupling is not None:
            residuals -= equations.coupling[:, None] * take(residuals, self.partner)
        data = jnp.pad(residuals, ((len(self.counts), 0), (0, 0)))
        if self.fixed_values is None:
            return data
        return data.at[:, :1].add(self.multiply(equations.values, self.fixed_values[:, None]))

    def multiply(self, values: Array, nodes: Float[Array, "nodes k"]) -> Float[Array, "rows k"]:
        size = len(self.counts) + self.observations
        return sum_into(values[:, None] * take(nodes, self.columns), self.rows, size)

    def transposed(self, values: Array, rows: Float[Array, "rows k"]) -> Float[Array, "nodes k"]:
        return sum_into(values[:, None] * take(rows, self.rows), self.columns, self.size)

    def counted(self, observed: Bool[Array, " n"]) -> Float[Array, " rows"]:
        return jnp.concatenate([self.counts, observed.astype(self.counts.dtype)])

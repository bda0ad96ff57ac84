"""The conditional distribution of a zero-mean process at new sites.

Nothing is known of the level of an intrinsic process, so a target is predicted through its
increment from the nearest observation of the same component (intrinsic kriging; Matheron 1973).
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gaussjax._core.chunks import map_in_chunks
from gaussjax._core.module import compiled
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.linalg._factor import Factor, Rows
from gaussjax.linalg._indexing import same_rank
from gaussjax.process._covariance import Sites, between, between_increments, with_increment
from gaussjax.process._solvers.conjugate_gradients import Lattice


class Kriging(eqx.Module):
    kernel: Kernel
    noise: Array | None
    sites: Sites
    factor: Factor

    @compiled
    def weights(self, rows: Rows) -> Rows:
        return map_in_chunks(self.factor.solve, rows, rows.shape[1])

    @compiled
    def mean(self, rows: Rows, weights: Rows, targets: Sites) -> Float[Array, "k t"]:
        def chunk(targets: Sites) -> Array:
            cross, reference = self._cross(targets)
            mean = cross @ weights.T
            return mean if reference is None else mean + rows[:, reference].T

        return map_in_chunks(chunk, targets, len(self.sites.x)).T

    @compiled
    def mean_by_fft(self, weights: Rows, lattice: Lattice, cells: Array, targets: Array) -> Array:
        """`mean` by FFT, where one lattice holds the observed and the target cells."""
        covariance = lattice.covariance(self.kernel)
        multiply = eqx.filter_vmap(lambda row: covariance.multiply(row, cells, targets))
        return map_in_chunks(multiply, weights, 4 * covariance.spectrum.size)

    @compiled
    def variance(self, targets: Sites) -> Float[Array, " t"]:
        def chunk(targets: Sites) -> Array:
            cross, reference = self._cross(targets)
            prior = self._prior(targets, reference, targets, reference)
            return prior - self.factor.quadratic(cross)

        return map_in_chunks(chunk, targets, len(self.sites.x))

    @compiled
    def covariance(self, targets: Sites) -> Float[Array, "t t"]:
        cross, reference = map_in_chunks(self._cross, targets, len(self.sites.x))
        column = None if reference is None else reference[:, None]
        prior = self._prior(targets.as_column(), column, targets, reference)
        covariance = prior - cross @ self.weights(cross).T
        return (covariance + covariance.T) / 2

    # At an observed site the noise is all that is uncertain, and no kernel need be evaluated.

    @compiled
    def mean_at_data(self, rows: Array, weights: Array, index: Array) -> Float[Array, "k t"]:
        return (rows - self.sites.noise_variance(self.noise)[None] * weights)[:, index]

    @compiled
    def variance_at_data(self, index: Int[Array, " t"]) -> Float[Array, " t"]:
        variance = self.sites.noise_variance(self.noise)[index]
        if self.noise is None:
            return variance
        return variance - variance**2 * self.factor.diagonal(index)

    def _cross(self, targets: Sites) -> tuple[Float[Array, "t n"], Int[Array, " t"] | None]:
        """The covariance of each target with the data, and its reference, if it has one."""
        column = targets.as_column()
        if self.kernel._kind is not Kind.INTRINSIC:
            return between(self.kernel, self.sites, column), None
        distance = jnp.sum((column.x - self.sites.x[None]) ** 2, axis=-1)
        if column.component is not None:
            is_own = column.component == self.sites.take(None).component
            distance = jnp.where(is_own, distance, jnp.inf)
        reference = jnp.argmin(distance, axis=1)
        cross = with_increment(self.kernel, self.sites, self.sites.take(reference[:, None]), column)
        own_noise = jnp.arange(len(self.sites.x))[None] == reference[:, None]
        return cross - own_noise * self.sites.noise_variance(self.noise)[None], reference

    def _prior(
        self, a: Sites, a_reference: Array | None, b: Sites, b_reference: Array | None
    ) -> Array:
        if a_reference is None or b_reference is None:
            return between(self.kernel, a, b)
        start_a, start_b = self.sites.take(a_reference), self.sites.take(b_reference)
        is_shared = jnp.equal(*same_rank(a_reference, b_reference))
        shared_noise = is_shared * start_a.noise_variance(self.noise)
        return between_increments(self.kernel, (start_a, a), (start_b, b)) + shared_noise

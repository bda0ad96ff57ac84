"""The exact conditional distribution at a set of new points."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from gaussjax._core.checks import is_concrete
from gaussjax._core.eager import array_module, local, on_device
from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.linalg._dense import square_root
from gaussjax.process._covariance import Sites, matches
from gaussjax.process._layout import Layout
from gaussjax.process._prediction.kriging import Kriging, mean_by_fft
from gaussjax.process._prediction.smoothing import Smoothing
from gaussjax.process._solvers.base import Task
from gaussjax.process._solvers.choice import has_fast_draws, sample_process
from gaussjax.process._solvers.conjugate_gradients import Lattice
from gaussjax.process._solvers.limits import DENSE_LIMIT, LARGEST_LATTICE, too_large

_FEW_TARGETS = 1000
# Fewer pairs of a target and an observation take less time than compiling a lattice's FFTs.
_FFT_FROM = 2e7


class ExactPredictive:
    """`kernel` is that of the targets. `known` is false if the points are traced."""

    def __init__(
        self,
        kernel: Kernel,
        kriging: Kriging,
        sites: Sites,
        residual: Float[Array, "1 padded"],
        weights: Float[Array, "1 padded"],
        targets: Sites,
        *,
        known: bool,
    ):
        self.kernel, self.kriging, self.sites = kernel, kriging, sites
        self.residual, self.weights, self.targets, self.known = residual, weights, targets, known
        # The short cut at an observed site cancels if its error is far larger than the others'.
        is_even = sites.errors is None or (is_concrete(sites.errors) and not np.ptp(sites.errors))
        may_match = known and is_even and kriging.part is None
        match = matches(sites, targets) if may_match else np.full(len(targets.x), -1)
        self.at_data, self.new = match[match >= 0], np.flatnonzero(match < 0)
        self.unsort = np.argsort(np.argsort(match < 0, kind="stable"))

    def mean(self) -> Float[AnyArray, " t"]:
        return self._krige(self.residual, self.weights)[0]

    def kriged(self, rows: Float[AnyArray, "k n"]) -> Float[AnyArray, "k t"]:
        """The means for other data. They go one by one, through the programs of `mean`."""
        xp, padding = array_module(), self.residual.shape[1] - rows.shape[1]
        each = (on_device(xp.pad(row[None], ((0, 0), (0, padding)), "edge")) for row in rows)
        return xp.concatenate([local(self._krige(row, self.kriging.weights(row))) for row in each])

    def variance(self) -> Float[AnyArray, " t"]:
        return self._merge(
            lambda: self.kriging.variance_at_data(self.at_data),
            lambda: self.kriging.variance(self.targets.take(self.new)),
        )

    def covariance(self) -> Float[Array, "t t"]:
        count, observed = len(self.targets.x), len(self.sites.x)
        if count > DENSE_LIMIT or count * observed > 2 * DENSE_LIMIT**2:
            side = max(count, math.isqrt(count * observed))
            raise too_large(side, f"The joint distribution of {count:,} new values")
        return self.kriging.covariance(self.targets)

    def deviations(self, key: PRNGKeyArray, count: int) -> Float[Array, "count t"]:
        """Draws, less the conditional mean."""
        kernel, size = self.kernel, len(self.targets.x)
        few = size <= min(count, _FEW_TARGETS) or size + len(self.sites.x) <= _FEW_TARGETS
        few = few and size * len(self.sites.x) <= DENSE_LIMIT**2
        is_plain = self.known and self.kriging.part is None
        if few or not is_plain or not has_fast_draws(Task(kernel, self._joint)):
            return _draw(key, self.covariance(), count)
        # Matheron's rule: the error of kriging an unconditional draw is a conditional deviation.
        process_key, noise_key = jax.random.split(key)
        draws = sample_process(Task(kernel, self._joint), process_key, count)
        entries = np.arange(self._joint.size)
        if kernel._components is not None:
            components = np.concatenate([self.sites.component, self.targets.component])
            entries = entries * kernel._components + components
        data, truth = jnp.split(draws[:, entries], [len(self.sites.x)], axis=1)
        if not self.kriging.is_exact:
            sd = jnp.sqrt(self.sites.noise_variance(self.kriging.noise))
            data = data + sd[None] * jax.random.normal(noise_key, data.shape)
        data = jnp.pad(data, ((0, 0), (0, self.residual.shape[1] - data.shape[1])))
        return truth - self._krige(data, self.kriging.weights(data))

    @functools.cached_property
    def _joint(self) -> Layout:
        return Layout.of(np.concatenate([self.sites.x, self.targets.x]))

    def _merge(self, at_data: Callable[[], AnyArray], at_new: Callable[[], AnyArray]) -> AnyArray:
        if not self.at_data.size or not self.new.size:
            return at_new() if self.new.size else at_data()
        return array_module().concatenate(local([at_data(), at_new()]), axis=-1)[..., self.unsort]

    def _krige(self, rows: Array, weights: Array) -> Float[AnyArray, "k t"]:
        def at_new() -> AnyArray:
            if (lattice := self._lattice(len(rows))) is None:
                return self.kriging.mean(rows, weights, self.targets.take(self.new))
            cells, targets = np.split(self._joint.cells, [len(self.sites.x)])
            seen = local(weights)[:, : len(cells)]
            return local(mean_by_fft(self.kernel, seen, lattice, cells, targets[self.new]))

        return self._merge(lambda: self.kriging.mean_at_data(rows, weights, self.at_data), at_new)

    def _lattice(self, count: int) -> Lattice | None:
        """One that holds the data and the targets, if `count` means are quicker by FFT on it."""
        kernel, pairs = self.kernel, len(self.sites.x) * len(self.new)
        if not self.known or kernel._kind is not Kind.STATIONARY or pairs < _FFT_FROM:
            return None
        if isinstance(self.kriging, Smoothing):
            return None
        return Lattice.of(kernel, self._joint, min(LARGEST_LATTICE, pairs / (20 + count)))


@compiled
def _draw(key: PRNGKeyArray, covariance: Array, count: int) -> Array:
    # Its rounding errors are those of the prior, and may be large beside what is left of that.
    root = square_root(covariance, trusted=True)
    return jax.random.normal(key, (count, len(root)), root.dtype) @ root.T

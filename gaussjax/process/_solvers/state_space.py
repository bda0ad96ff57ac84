"""The state-space solver: exact and O(N) for a Markov kernel, at any times."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gaussjax._core.checks import is_concrete
from gaussjax._core.chunks import map_in_chunks
from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.kernels._markov import Dynamics
from gaussjax.linalg._state_space.kalman import Chain, KalmanFactor
from gaussjax.process._covariance import Sites
from gaussjax.process._solvers.base import Draws, Plan, Sampler, Solver, Task
from gaussjax.process._solvers.gaps import WithGaps
from gaussjax.process._solvers.limits import LONG_SERIES, MANY_PADDED, padded_length

# For each coordinate of the state: with fewer points, the dense solver is as quick.
_POINTS_PER_STATE = 64
# Up to so many gaps, or beyond this size of the state, the Toeplitz solver is as quick.
_FEW_GAPS, _SMALL_STATE = 128, 4
# A dense draw of so many points takes about as long as compiling this one.
_DRAWN_ABOVE = 4_000


class StateSpace(Solver):
    names = ("state_space",)
    needs = (
        "needs points in one dimension and a Markov kernel: Exponential, OU, Cosine, WhiteNoise, "
        "Matern with nu fixed at 0.5, 1.5, 2.5 and so on, FBM with hurst fixed at 0.5, or their "
        "sums and products."
    )
    whitens = takes_errors = by_differences = True

    # In order of time.
    sites: Sites
    # From the previous time. They are taken on the host, where rounding costs least.
    gaps: Float[AnyArray, " n"]
    real: Bool[AnyArray, " n"]

    @classmethod
    def plan(cls, task: Task) -> Plan | None:
        size, entries = _state_size(task), task.in_time
        if not size or (task.name == "auto" and len(entries) <= _POINTS_PER_STATE * size):
            return None
        if task.errors is not None and is_concrete(task.errors):
            # An exact value must come first at its time, as it might begin a block of the filter.
            is_noisy = np.broadcast_to(task.errors, task.x.size)[entries] > 0
            entries = entries[np.lexsort([is_noisy, task.x.points[entries, 0]])]
        sites = task.sites(entries)
        solver = cls(sites, _gaps(task.x.points[entries, 0]), np.ones(len(entries), bool))
        return Plan(solver, task.kernel, task.x, entries)

    @classmethod
    def improve(cls, task: Task, found: Plan) -> Plan | None:
        gaps = len(found.solver.gaps.missing) if isinstance(found.solver, WithGaps) else 0
        is_long = found.size > LONG_SERIES and _state_size(task) <= _SMALL_STATE
        return cls.plan(task) if is_long or gaps > _FEW_GAPS else None

    @classmethod
    def pad(cls, task: Task) -> Plan | None:
        return (
            plan.padded() if len(task.entries) > MANY_PADDED and (plan := cls.plan(task)) else None
        )

    @classmethod
    def has_fast_draws(cls, task: Task) -> bool:
        return bool(_state_size(task)) and (task.name in cls.names or task.x.size > _DRAWN_ABOVE)

    @classmethod
    def draw(cls, task: Task, key: PRNGKeyArray, count: int, sample: Sampler) -> Draws | None:
        def at(points: np.ndarray) -> Array:
            return _draw(key, task.kernel, points[:, 0], _gaps(points[:, 0]), count)

        return task.from_distinct(at) if cls.has_fast_draws(task) else None

    @property
    def name(self) -> str:
        return "state space (Kalman filter)"

    @property
    def matrix_size(self) -> int:
        return 32 * self.gaps.shape[-1]

    @property
    def is_in_parts(self) -> bool:
        return True

    @property
    def most_by_values(self) -> int:
        return 10

    def padded(self, size: int) -> tuple[Solver, int]:
        index = np.arange(padded_length(size))
        sites = self.sites.take(np.minimum(index, size - 1))
        gaps = np.pad(self.gaps, (0, len(index) - size))
        return dataclasses.replace(self, sites=sites, gaps=gaps, real=index < size), len(index)

    def factorise(self, kernel: Kernel, noise: Array | None) -> KalmanFactor:
        return _filtered(*_chain_and_noise(self, kernel, noise), self.real)

    def whiten(self, kernel: Kernel, noise: Array | None, row: Array) -> Array:
        factor = self.factorise(kernel, noise)
        errors = jnp.where(factor.valid, factor.whiten(row[None])[0], jnp.nan)
        return errors[1:] if kernel._kind is Kind.INTRINSIC else errors


def _state_size(task: Task) -> int:
    return task.kernel._state_size if task.x.dimension == 1 else 0


def _gaps(times: np.ndarray) -> np.ndarray:
    return np.diff(times, prepend=times[0])


def dynamics_of(kernel: Kernel, start: Array, gap: Array) -> Dynamics:
    """As the likelihood has them: the level of an intrinsic process is unknown."""
    return kernel._dynamics(None if kernel._kind is Kind.INTRINSIC else start, gap)


def _chain(dynamics: Dynamics) -> Chain:
    transition, disturbance, covariance, reading, level = dynamics
    is_first, dtype = (jnp.arange(transition.shape[-1]) == 0)[None, None], transition.dtype
    return Chain(
        jnp.where(is_first, 0, transition),
        jnp.where(is_first, covariance, disturbance),
        jnp.asarray(reading, dtype)[None, :, None],
        None if level is None else jnp.eye(len(reading), dtype=dtype)[:, level, None, None],
    )


def _before(times: Array) -> Array:
    return jnp.concatenate([times[:1], times[:-1]])


@compiled
def _chain_and_noise(
    solver: StateSpace, kernel: Kernel, noise: Array | None
) -> tuple[Chain, Array]:
    dynamics = dynamics_of(kernel, _before(solver.sites.x[:, 0]), jnp.asarray(solver.gaps))
    return _chain(dynamics), jnp.asarray(solver.sites.noise_variance(noise))


_filtered = compiled(KalmanFactor)


@compiled
def _draw(key: PRNGKeyArray, kernel: Kernel, times: Array, gaps: Array, count: int) -> Draws:
    chain = _chain(kernel._dynamics(_before(times), gaps))
    shape = chain.transition.shape[1:]

    def draw(keys: PRNGKeyArray) -> Array:
        return chain.draw(jax.vmap(lambda own: jax.random.normal(own, shape), out_axes=1)(keys))

    data = jax.random.key_data(jax.random.split(key, count))
    impl = jax.random.key_impl(key)
    return map_in_chunks(
        lambda some: draw(jax.random.wrap_key_data(some, impl=impl)), data, shape[0] * shape[1]
    )

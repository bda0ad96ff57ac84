"""The Toeplitz solver of a series on a grid, which draws by circulant embedding (Davies-Harte)."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from gaussjax._core.module import AnyArray, compiled
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.linalg._dense import square_root
from gaussjax.linalg._factor import Differenced, Factor
from gaussjax.linalg._gaps import Gaps
from gaussjax.linalg._indexing import product
from gaussjax.linalg._toeplitz.block_factor import BlockFactor
from gaussjax.linalg._toeplitz.block_schur import block_sweep
from gaussjax.linalg._toeplitz.cholesky import whiten
from gaussjax.linalg._toeplitz.factor import METHODS, factorise, resolve_method
from gaussjax.linalg._toeplitz.sampling import sample_series
from gaussjax.process._covariance import Sites, between_increments, with_increment
from gaussjax.process._layout import Layout
from gaussjax.process._solvers.base import Draws, Padded, Plan, Sampler, Solver, Task
from gaussjax.process._solvers.gaps import WithGaps, with_gaps
from gaussjax.process._solvers.limits import DENSE_LIMIT, draws_on_grid, padded_size

# Among many series, those up to this length are quicker with a dense factor.
_PADDED_ABOVE = 320
_MOST_PADDING = 512
_METHODS = {"certified": "certified FFT", "schur": "superfast Schur", "levinson": "Durbin-Levinson"}


def series_acf(kernel: Kernel, lags: AnyArray, step: AnyArray) -> Float[Array, "n *blocks"]:
    """The autocovariance at whole lags of a stationary series, or of stationary increments."""
    lags, step = jnp.asarray(lags, step.dtype), jnp.asarray(step)
    if kernel._kind is Kind.STATIONARY:
        return kernel._at_lag(lags[:, None] * step[None])
    return kernel._increment_covariance(lags, step)


class Series(Solver):
    """Every point of a 1-D grid: a Toeplitz matrix, of blocks if there are several components."""

    names = METHODS[1:]
    needs = "needs distinct points on a 1-D grid, and a kernel with stationary increments."
    whitens = True

    step: Float[AnyArray, " 1"]
    # The number of times, or of increments for an intrinsic process.
    length: int = eqx.field(static=True)
    components: int | None = eqx.field(static=True)
    method: str = eqx.field(static=True)

    @classmethod
    def plan(cls, task: Task) -> Plan | None:
        kernel, seen, p = task.kernel, task.seen, task.stride
        is_general = kernel._kind is Kind.GENERAL
        if is_general or seen.grid is None or seen.dimension > 1 or seen.has_repeats:
            return None
        point, component = np.divmod(task.entries, p)
        # Each entry's point, counted among those that have an observation.
        site = np.cumsum(np.diff(point, prepend=point[0]) > 0)
        length = seen.grid.size - (kernel._kind is Kind.INTRINSIC)
        whole = cls(seen.step, length, kernel._components, task.name)
        return with_gaps(task, whole, seen.cells[site] * p + component, seen.grid.size * p)

    @classmethod
    def pad(cls, task: Task) -> Padded | None:
        """A longer grid, on which the cells beyond the end of the series count as missing."""
        cells, n = task.cells, len(task.entries)
        if cells is None or n <= _PADDED_ABOVE or cells[-1] + 1 - n >= min(n, DENSE_LIMIT):
            return None
        size, rung = padded_size(int(cells[-1]) + 1, _MOST_PADDING)
        missing = np.setdiff1d(np.arange(size), cells)
        count = max(rung, 1 << max(len(missing) - 1, 0).bit_length())
        count = count if count <= 1024 else padded_size(len(missing))[0]
        real = np.arange(count) < len(missing)
        gaps = Gaps(None, np.pad(missing, (0, count - len(missing))), None, real)
        whole = cls(task.x.step, size - (task.kernel._kind is Kind.INTRINSIC), None, "auto")
        plan = Plan(WithGaps(whole, gaps, whole.length), task.kernel, task.x, task.in_time)
        source = np.searchsorted(cells, np.arange(size), side="right") - 1
        return Padded(plan, lambda rows: rows[:, source])

    @classmethod
    def has_fast_draws(cls, task: Task) -> bool:
        x, grid = task.x, task.x.grid
        is_series = grid is not None and grid.ndim == 1 and grid.size > 1
        return is_series and draws_on_grid(x) and task.kernel._kind is not Kind.GENERAL

    @classmethod
    def draw(cls, task: Task, key: PRNGKeyArray, count: int, sample: Sampler) -> Draws | None:
        if not cls.has_fast_draws(task):
            return None
        return task.from_grid(_draw_series(key, task.kernel, task.x, count))

    @property
    def name(self) -> str:
        if self.components is not None:
            return "block Toeplitz (superfast Schur)"
        return f"Toeplitz ({_METHODS[resolve_method(self.method, self.length)]})"

    def acf(self, kernel: Kernel, noise: Array | None) -> Array:
        lags = jnp.arange(self.length)
        acf = series_acf(kernel, lags, self.step)
        if noise is None:
            return acf
        # The increments of white noise are a moving average, so the matrix stays Toeplitz.
        pattern = 2.0 * (lags == 0) - (lags == 1) if kernel._kind is Kind.INTRINSIC else lags == 0
        if self.components is None:
            return acf + pattern * noise**2
        return acf + product(pattern[:, None, None], noise**2, jnp.eye(self.components))

    def factorise(self, kernel: Kernel, noise: Array | None) -> Factor:
        acf = self.acf(kernel, noise)
        factor = factorise(acf, self.method) if self.components is None else BlockFactor(acf)
        is_intrinsic = kernel._kind is Kind.INTRINSIC
        return Differenced(factor, self.components or 1) if is_intrinsic else factor

    def whiten(self, kernel: Kernel, noise: Array | None, row: Array) -> Array:
        acf, series = self.acf(kernel, noise), row.reshape(1, -1, self.components or 1)
        if kernel._kind is Kind.INTRINSIC:
            series = jnp.diff(series, axis=1)
        if self.components is None:
            return whiten(acf, series[..., 0])[0]
        return block_sweep(jnp.moveaxis(acf, 0, -1), series, inverse=True).ravel()


def whole_steps(time: float, step: float) -> int | None:
    """The number of steps that make up a time, if it is whole but for rounding."""
    return round(time / step) if abs(time / step - round(time / step)) < 1e-9 else None


_series_acf = compiled(series_acf)


def _draw_series(key: PRNGKeyArray, kernel: Kernel, x: Layout, count: int) -> Draws:
    assert x.grid is not None
    n, step = x.grid.size, x.step

    def stationary(key: PRNGKeyArray, length: int) -> Array:
        return sample_series(key, lambda lags: _series_acf(kernel, lags, step), length, count)

    if kernel._kind is Kind.STATIONARY:
        return stationary(key, n).reshape(count, n)
    # An intrinsic process is zero at time 0. If that is a grid point nearby, the grid reaches it.
    zero = whole_steps(-x.grid.start[0], x.grid.step[0])
    if zero is not None and -n <= -x.grid.start[0] / x.grid.step[0] <= 2 * n:
        first, last = min(zero, 0), max(zero, n - 1)
        return _integrate(stationary(key, last - first), zero - first, -first, n)
    increment_key, level_key = jax.random.split(key)
    draws = _integrate(stationary(increment_key, n - 1), 0, 0, n)
    return _anchor(level_key, kernel, draws, step, np.array(x.grid.start))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _integrate(increments: Float[Array, "count m *p"], zero: int, first: int, n: int) -> Draws:
    draws = jnp.cumsum(increments, axis=1)
    draws = jnp.concatenate([jnp.zeros_like(draws[:, :1]), draws], axis=1)
    draws = draws[:, first : first + n] - draws[:, zero, None]
    return draws.reshape(len(draws), math.prod(draws.shape[1:]))


@compiled
def _anchor(key: PRNGKeyArray, kernel: Kernel, draws: Draws, step: Array, start: Array) -> Draws:
    """Draw X(0) given draws that are zero at `start`, and subtract it."""
    p = kernel._components
    n = draws.shape[1] // (p or 1)
    sites = Sites.of_all(jnp.arange(n)[:, None] * step[None], p)
    first, zero = Sites.of_all(jnp.zeros((1, 1)), p), Sites.of_all(-start[None], p)
    cross = with_increment(kernel, sites, first.as_column(), zero.as_column())
    weights = Series(step, n - 1, p, "auto").factorise(kernel, None).solve(cross)
    prior = between_increments(kernel, (first.as_column(), zero.as_column()), (first, zero))
    root = square_root(prior - weights @ cross.T, trusted=True)
    level = draws @ weights.T + jax.random.normal(key, (len(draws), p or 1), draws.dtype) @ root.T
    return draws - jnp.tile(level, n)

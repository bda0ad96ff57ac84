"""Starting values, read from the data so that their units do not matter."""

import functools

import numpy as np
from jaxtyping import Float

from gaussjax.kernels._base import Kind, Scales
from gaussjax.process._covariance import successive_pairs
from gaussjax.process._layout import Layout
from gaussjax.process._neighbours import spacing_of
from gaussjax.process._parameters import ProcessParameters
from gaussjax.process._solvers.base import Plan

_NOISE_SHARES = (0.05, 0.5)
_PEAKS = 3


def candidates(
    parameters: ProcessParameters, plan: Plan, residual: Float[np.ndarray, " n"]
) -> list[ProcessParameters]:
    """Parameters that match the variance of the data, spread over the kernel's shapes."""
    kernel, p = plan.kernel, plan.kernel._components
    is_intrinsic = kernel._kind is Kind.INTRINSIC
    points = np.asarray(plan.sites.x)
    grid = plan.x.grid if plan.order is None and isinstance(plan.x, Layout) else None
    scales = Scales(
        spacing=spacing_of(points) if grid is None else np.array(grid.step),
        extent=np.ptp(points, axis=0),
        some_points=points[np.linspace(0, len(points) - 1, 32).astype(int)],
        periods=functools.cache(lambda: _strongest_periods(points, residual)),
        differenced=is_intrinsic,
        step=parameters.step,
    )
    squares = plan.contrasts(residual) ** 2
    if p is None:
        variance = squares.mean()
    else:
        ends = successive_pairs(plan.entries, p)[1] if is_intrinsic else slice(None)
        component = plan.entries[ends] % p
        counts = np.bincount(component, minlength=p)
        variance = np.bincount(component, squares, p) / np.maximum(counts, 1)

    free_noise = any(slot.name == "noise.sigma" and not slot.fixed for slot in parameters._slots())
    starts = []
    for shape in kernel._candidates(scales):
        for share in _NOISE_SHARES if free_noise else (0.0,):
            start = parameters.with_kernel(shape._with_variance((1 - share) * variance, scales))
            if free_noise:
                noise = np.sqrt(share * variance / (2 if is_intrinsic else 1))
                noise = noise if parameters.noise.ndim else noise.min()
                noise = np.asarray(noise, parameters.noise.dtype)
                start = start._with_values({"noise.sigma": noise})
            starts.append(start)
    return starts


def _strongest_periods(points: np.ndarray, residual: np.ndarray) -> tuple[float, ...]:
    """The highest peaks of the periodogram along the last axis, with times put on a fine grid."""
    times = points[:, -1] - points[:, -1].min()
    levels = len(np.unique(times))
    if levels < 4:
        return ()
    step = times.max() / (4 * (levels - 1))
    size = 32 * levels
    binned = np.bincount(np.round(times / step).astype(int), residual)
    power = np.abs(np.fft.rfft(binned, size))[: size // 8 + 1]
    peaks = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:])) + 1
    # A trend's power lies within a cycle or two over the whole span, and would crowd out the rest.
    ranked = peaks[np.argsort(-power[peaks])][:_PEAKS]
    prominent = peaks[np.argsort(-power[peaks] * peaks)][:1]
    return tuple(size * step / np.unique(np.concatenate([ranked, prominent])))

"""A kernel, as a curve or as contours."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from gaussjax._core.checks import as_finite
from gaussjax._data.types import Data
from gaussjax.kernels import Kernel
from gaussjax.kernels._arguments import as_points
from gaussjax.kernels._base import Kind
from gaussjax.plot._axes import Axes, add_colorbar, legend, literal, one_panel, set_aspect
from gaussjax.process import Grid


def kernel(
    kernel: Kernel,
    x: Data,
    *,
    origin: ArrayLike | None = None,
    contours: bool = False,
    correlation: bool = False,
    components: tuple[int, int] | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Cov(X(x), X(origin)): a curve on a line, or contours on a 2-D `Grid`.

    A kernel of several components has a curve [i, j] for X_i(x) with X_j(origin).

    Args:
        kernel: any kernel.
        x: points on a line, or a `Grid` of one or two axes.
        origin: the other point. By default 0 for a stationary kernel, so that x is the lag, and
            otherwise the middle of x.
        contours: whether to draw Cov(X(s), X(t)) over all pairs of the points on a line instead.
        correlation: whether to divide by the standard deviations at the two points.
        components: the one pair (i, j) to draw. Contours take (0, 0) by default.
        label: the name in the legend, by default that of the class, or on the colour bar.
        ax: where to draw. By default, a new figure.

    Returns:
        The axes.

    Example:
        plot.kernel(kernels.FBM(0.3), np.linspace(0, 1, 50), contours=True)
    """
    if not isinstance(kernel, Kernel):
        raise ValueError(f"kernel must be a kernel, such as kernels.FGN(), but is {kernel!r}.")
    points = np.asarray(as_points(x, "x"))
    dimension, p = points.shape[1], kernel._components or 1
    is_plane = (
        isinstance(x, Grid) and dimension == 2 and min(x.shape) > 1 and p == 1 and not contours
    )
    if dimension != 1 and not is_plane:
        raise ValueError(
            "x must hold points on a line, or be a Grid of at least 2 x 2 for the contours of a "
            f"kernel with one component, but has shape {points.shape}."
        )
    pairs = list(np.ndindex(p, p))
    if components is not None:
        if np.shape(components) != (2,) or tuple(components) not in pairs:
            raise ValueError(
                f"components must be two numbers from 0 to {p - 1}, not {components!r}."
            )
        pairs = [tuple(components)]
    quantity = "correlation" if correlation else "covariance"
    if contours:
        times, ax = np.unique(points), one_panel(ax)
        if origin is not None or len(times) < 2:
            raise ValueError("Contours need at least two points in x, and take no origin.")
        own = _values(kernel, x, x, correlation)[:, pairs[0][0], :, pairs[0][1]]
        first = np.unique(points, return_index=True)[1]
        drawn = ax.contourf(times, times, own[np.ix_(first, first)].T, levels=12)
        add_colorbar(ax, drawn, label or quantity + f" {list(pairs[0])}" * (p > 1))
        ax.set(xlabel="s", ylabel="t", aspect="equal")
        return ax
    is_lag = origin is None and kernel._kind is Kind.STATIONARY
    if origin is None:
        origin = np.zeros(dimension) if is_lag else (points.min(axis=0) + points.max(axis=0)) / 2
    other = as_finite(origin, "origin").reshape(1, -1)
    if other.size != dimension:
        raise ValueError(
            f"origin must have {dimension} coordinate(s), as x does, not {other.size}."
        )
    values = _values(kernel, x, other, correlation)[:, :, 0]
    where = ", ".join(f"{coordinate:g}" for coordinate in other[0])
    quantity, ax = quantity if is_lag else f"{quantity} with X({where})", one_panel(ax)
    if is_plane and isinstance(x, Grid):
        drawn = ax.contourf(*x.axes, values.reshape(x.shape).T, levels=12)
        add_colorbar(ax, drawn, label or quantity)
        set_aspect(ax, points)
        return ax
    order, name = np.argsort(points[:, 0]), literal(label or type(kernel).__name__)
    for i, j in pairs:
        ax.plot(points[order, 0], values[order, i, j], label=name + f" [{i}, {j}]" * (p > 1))
    ax.set(xlabel="lag" if is_lag else "x", ylabel=quantity)
    legend(ax)
    return ax


def _values(kernel: Kernel, x1: Data, x2: Data, correlation: bool) -> Float[np.ndarray, "m p n p"]:
    """A correlation is NaN where the process has no variance."""
    p, values = kernel.num_components, np.asarray(kernel.matrix(x1, x2))
    if correlation:
        points = (jnp.asarray(as_points(x, "x"), float) for x in (x1, x2))
        variances = (np.reshape(kernel._between(own, own), (-1, p, p)) for own in points)
        scale = np.sqrt(np.outer(*map(np.linalg.diagonal, variances)))
        values = values / np.where(scale > 0, scale, np.nan)
    return values.reshape(len(values) // p, p, -1, p)

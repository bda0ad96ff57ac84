"""The spectral density of a series of fields: its norm, and its dynamic principal components."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from gaussjax._core.checks import as_finite, as_vector
from gaussjax._data.types import Data
from gaussjax.latent import Mesh, Network
from gaussjax.plot._axes import Axes, legend, literal, one_panel, panels
from gaussjax.plot._fields import field
from gaussjax.spectral import DynamicComponents, SpectralDensity


def spectral_norm(
    density: SpectralDensity,
    theta: ArrayLike | None = None,
    *,
    time_step: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The Hilbert-Schmidt norm of an estimate against frequency.

    Args:
        density: from `spectral.lag_window` or `spectral.fit_network`.
        theta: frequencies in radians per step. By default, 200 from 0 to pi.
        time_step: if given, the horizontal axis is in cycles per unit of time.
        label: the name in the legend.
        ax: where to draw. By default, a new figure.

    Returns:
        The axes.

    Example:
        plot.spectral_norm(density)
    """
    if not isinstance(density, SpectralDensity):
        raise ValueError(
            "density must come from spectral.lag_window or spectral.fit_network, but is a "
            f"{type(density).__name__}."
        )
    angles = np.linspace(0, np.pi, 200) if theta is None else np.sort(as_vector(theta, "theta"))
    frequencies, unit = _in_units(angles, time_step)
    ax = one_panel(ax)
    ax.plot(frequencies, density.norm(angles), label=label and literal(label))
    ax.set(xlabel=unit, ylabel="Hilbert-Schmidt norm")
    legend(ax)
    return ax


def eigenvalues(
    components: DynamicComponents, *, time_step: float | None = None, ax: Axes | None = None
) -> Axes:
    """Each component's eigenvalue against frequency, on a log scale.

    Args:
        components: from `SpectralDensity.components`.
        time_step: gives cycles per unit of time, in place of radians per step.
        ax: where to draw. By default, a new figure.

    Returns:
        The axes.

    Example:
        plot.eigenvalues(density.components(2))
    """
    titles = _titles(components)
    frequencies, unit = _in_units(np.asarray(components.frequencies), time_step)
    ax = one_panel(ax)
    for title, values in zip(titles, np.asarray(components.eigenvalues).T, strict=True):
        ax.plot(frequencies, values, label=title)
    ax.set(xlabel=unit, ylabel="eigenvalue", yscale="log")
    legend(ax)
    return ax


def components(
    components: DynamicComponents,
    x: Data | Mesh | Network,
    *,
    lag: int = 0,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """A panel for each dynamic principal component, with its filter at one lag.

    Args:
        components: from `density.components(count)`.
        x: where the data lay, as for `plot.field`. Cells that a mask left out stay blank.
        lag: one of `components.lags`.
        axes: one for each component. By default, a new figure.

    Returns:
        An array of axes, one for each component.

    Example:
        plot.components(density.components(2), grid)
    """
    titles, reach = _titles(components), int(components.lags[-1])
    if not isinstance(lag, int | np.integer) or abs(lag) > reach:
        raise ValueError(f"lag must be a whole number from {-reach} to {reach}, but is {lag!r}.")
    filters, mask = np.asarray(components.filters)[:, lag + reach], np.ravel(components._mask)
    shape = np.asarray(getattr(x, "vertices", x)).shape
    if shape[:1] == mask.shape:
        filters, kept = np.full((len(filters), mask.size), np.nan), filters
        filters[:, mask] = kept
    axes = panels(axes, len(filters))
    for ax, title, values in zip(axes, titles, filters, strict=True):
        largest = np.nanmax(np.abs(values))
        style = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest} if shape[1:] == (2,) else {}
        field(x, values, ax=ax, **style).set_title(title)
    return axes


def _titles(components: DynamicComponents) -> list[str]:
    if not isinstance(components, DynamicComponents):
        raise ValueError(
            "components must come from density.components(count), but is a "
            f"{type(components).__name__}."
        )
    shares = np.asarray(components.explained_variance)
    return [f"component {k}: {share:.1%}" for k, share in enumerate(shares)]


def _in_units(theta: np.ndarray, time_step: float | None) -> tuple[np.ndarray, str]:
    if time_step is None:
        return theta, "frequency (radians per step)"
    if as_finite(time_step, "time_step").ndim or not time_step > 0:
        raise ValueError(f"time_step must be one positive number, but is {time_step!r}.")
    return theta / (2 * np.pi * time_step), "frequency (cycles per unit of time)"

"""A model against scattered data: the semivariogram."""

import numpy as np
from jaxtyping import Array, ArrayLike

from gaussjax._core.checks import as_count, is_number
from gaussjax._core.programs import compiled
from gaussjax.inference import Fit, Posterior
from gaussjax.kernels import Kernel
from gaussjax.kernels._base import Kind
from gaussjax.plot._axes import DATA_COLOUR, Axes, legend, one_panel
from gaussjax.plot._evenly_spaced import model_and_data
from gaussjax.process import GaussianProcess
from gaussjax.process._covariance import Sites, between

_MOST_SITES, _PAIRS_PER_BIN, _CURVE = 4000, 500, 200


def variogram(
    fit: Fit | Posterior | GaussianProcess,
    y: ArrayLike | None = None,
    *,
    max_distance: float | None = None,
    bins: int = 15,
    component: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Half the mean squared difference of the data against distance, and the model's, with noise.

    The model's mean and covariates are removed first. A kernel that depends on more than distance
    is averaged over the pairs in each bin. Of more than 4,000 sites, a fixed sample is used.

    Args:
        fit: a fit or a posterior of a `GaussianProcess` at any points, or the model.
        y: the data, and by default those of the fit. They may have gaps.
        max_distance: by default a third of the diagonal of the box around the sites.
        bins: how many classes of distance, of equal width.
        component: which one, if the kernel has several.
        ax: where to draw. By default, a new figure.

    Returns:
        The axes.

    Example:
        gj.plot.variogram(gj.fit(gp, y), max_distance=2.0)
    """
    model, data = model_and_data(fit, y)
    spec, kernel, bins = model._spec, model._spec.parameters.covariance, as_count(bins, "bins")
    p = kernel._components or 1
    if as_count(component, "component", 0) >= p:
        raise ValueError(f"component must be below {p}, but is {component}.")
    residuals = data.ravel() - np.asarray(spec.parameters.trend(spec.regressors, data.size // p))
    seen = np.flatnonzero(~np.isnan(residuals) & (np.arange(data.size) % p == component))
    seen = np.random.default_rng(0).permutation(seen)[:_MOST_SITES]
    errors = None if model.errors is None else np.ravel(model.errors) ** 2
    sites = Sites.of(spec.where, kernel, seen, errors)
    if max_distance is None:
        max_distance = float(np.linalg.norm(np.ptp(sites.x, axis=0))) / 3 if len(seen) else 0.0
    elif not (is_number(max_distance) and 0 < max_distance < np.inf):
        raise ValueError(f"max_distance must be a positive length, but is {max_distance!r}.")
    first, second = np.triu_indices(len(seen), 1)
    distance = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in sites.x.T))
    if not (max_distance and (is_near := distance <= max_distance).any()):
        raise ValueError(f"No two observed sites lie within {max_distance:g}. Raise max_distance.")
    first, second, distance = first[is_near], second[is_near], distance[is_near]
    which = np.minimum((distance * bins / max_distance).astype(int), bins - 1)
    counts = np.bincount(which)

    def by_bin(values: np.ndarray) -> np.ndarray:
        return np.bincount(which, values)[counts > 0] / counts[counts > 0]

    noise, centres = np.asarray(sites.noise_variance(model.noise)), by_bin(distance)
    if kernel._kind is not Kind.GENERAL and kernel._is_isotropic and kernel._is_even:
        along = np.linspace(1e-6, 1, _CURVE) * max_distance
        ends = along[:, None] * np.eye(sites.x.shape[1])[0]
        own = None if sites.component is None else np.full(_CURVE, component)
        curve = (
            np.asarray(_semivariance(kernel, Sites(0 * ends, own), Sites(ends, own))) + noise.mean()
        )
    else:
        members = (np.flatnonzero(which == k) for k in np.flatnonzero(counts))
        some = np.array(
            [m[np.linspace(0, len(m) - 1, _PAIRS_PER_BIN).astype(int)] for m in members]
        )
        expected = _semivariance(kernel, sites.take(first[some]), sites.take(second[some]))
        along, curve = centres, np.mean(expected, axis=1) + by_bin(noise[first] + noise[second]) / 2
    ax, differences = one_panel(ax), residuals[seen[first]] - residuals[seen[second]]
    ax.plot(centres, by_bin(differences**2) / 2, "o", color=DATA_COLOUR, label="data", zorder=3)
    ax.plot(along, curve, label="model")
    ax.set(xlabel="distance" + " (km)" * (spec.where.on_globe is not None), ylabel="semivariance")
    ax.set(xlim=(0, None), ylim=(0, None))
    legend(ax)
    return ax


@compiled
def _semivariance(kernel: Kernel, a: Sites, b: Sites) -> Array:
    return (between(kernel, a, a) + between(kernel, b, b)) / 2 - between(kernel, a, b)

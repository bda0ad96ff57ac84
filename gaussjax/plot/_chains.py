"""Parameters along chains: traces, their distance from the truth, and posterior densities."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from gaussjax._core.checks import as_count, as_finite, check_choice, check_level
from gaussjax._data.types import Data
from gaussjax.inference import Fit, Posterior
from gaussjax.inference._results.table import free_entries
from gaussjax.params import HasParameters
from gaussjax.plot._axes import Axes, legend, literal, one_panel, panels

_NORMS = {"euclidean": 2, "manhattan": 1, "max": np.inf}
_TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "truth"}


class _Entry(NamedTuple):
    """One number of one parameter."""

    label: str
    values: Float[np.ndarray, "chains steps"]
    truth: float | None


def trace(
    fit: Fit | Posterior | Mapping[str, Data],
    names: str | Sequence[str] | None = None,
    *,
    truth: Mapping[str, Data] | HasParameters | None = None,
    window: int = 1,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """A panel for each estimated number, with a line for each chain.

    Args:
        fit: a stochastic fit, one by an Optax optimiser, a `Posterior`, or a dict of arrays of
            shape (chains, steps, ...).
        names: the parameters to show, and by default all. A field's name stands for all its own.
        truth: values by name, or the model that made the data. They are drawn as dashed lines.
        window: each point is the mean of so many steps, up to its own.
        axes: one for each panel. By default, a new figure.

    Returns:
        An array of axes, one for each number.

    Example:
        plot.trace(post, truth=gp)
    """
    shown = _read(fit, names, truth)
    steps = min(entry.values.shape[1] for entry in shown)
    if as_count(window, "window") > steps:
        raise ValueError(f"window is {window}, but there are only {steps} steps.")
    axes = panels(axes, len(shown))
    for ax, entry in zip(axes, shown, strict=True):
        means = np.lib.stride_tricks.sliding_window_view(entry.values, window, 1).mean(axis=-1)
        ax.plot(window + np.arange(means.shape[1]), means.T, linewidth=0.8)
        if entry.truth is not None:
            ax.axhline(entry.truth, **_TRUTH)
        ax.set(title=entry.label, xlabel="step")
    legend(axes[0])
    return axes


def distance(
    fit: Fit | Posterior | Mapping[str, Data],
    truth: Mapping[str, Data] | HasParameters,
    *,
    norm: str = "euclidean",
    average: str = "mean",
    ax: Axes | None = None,
) -> Axes:
    """The distance from the true values at each step, of each chain and of their average.

    It covers the parameters that `truth` gives, on their natural scales.

    Args:
        fit, truth: as for `trace`.
        norm: `"euclidean"`, `"manhattan"` or `"max"`.
        average: `"mean"` or `"median"`, over the chains.
        ax: where to draw. By default, a new figure.

    Returns:
        The axes.

    Example:
        plot.distance(post, truth=gp)
    """
    check_choice(norm, "norm", tuple(_NORMS))
    check_choice(average, "average", ("mean", "median"))
    errors = [e.values - e.truth for e in _read(fit, None, truth) if e.truth is not None]
    if not errors:
        raise ValueError("truth must give the value of at least one estimated parameter.")
    stacked, ax = np.stack(errors, axis=-1), one_panel(ax)
    steps = np.arange(1, stacked.shape[1] + 1)
    for k, chain in enumerate(stacked):
        ax.plot(steps, np.linalg.norm(chain, _NORMS[norm], -1), linewidth=0.7, label=f"chain {k}")
    if len(stacked) > 1:
        centre = np.linalg.norm(getattr(np, average)(stacked, axis=0), _NORMS[norm], -1)
        ax.plot(steps, centre, color="black", label=f"{average} of chains")
        legend(ax)
    ax.set(xlabel="step", ylabel="distance from the truth")
    _from_zero(ax)
    return ax


def posterior(
    posterior: Posterior | Mapping[str, Data],
    names: str | Sequence[str] | None = None,
    *,
    truth: Mapping[str, Data] | HasParameters | None = None,
    level: float = 0.95,
    by_chain: bool = False,
    bins: int | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """A panel for each estimated number, with its density, its mean and a central interval.

    Args:
        posterior: a `Posterior`, or a dict of draws of shape (chains, draws, ...), such as
            NumPyro's `mcmc.get_samples(group_by_chain=True)`.
        names, truth: as for `trace`.
        level: the probability inside the shaded interval.
        by_chain: whether each chain has a curve of its own.
        bins: draws a histogram with so many bins, in place of a kernel estimate.
        axes: one for each panel. By default, a new figure.

    Returns:
        An array of axes, one for each number.

    Example:
        plot.posterior(post, "hurst", truth=gp)
    """
    if isinstance(posterior, Fit):
        raise ValueError("A fit holds no posterior draws. Pass the result of gj.hmc or gj.sgld.")
    check_level(level)
    bins = None if bins is None else as_count(bins, "bins")
    shown = _read(posterior, names, truth)
    axes = panels(axes, len(shown))
    for ax, (label, draws, true) in zip(axes, shown, strict=True):
        low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
        ax.axvspan(low, high, color="0.92", label=f"{100 * level:g}% interval")
        for k, some in enumerate(draws if by_chain else [draws.ravel()]):
            _draw_density(ax, some, (draws.min(), draws.max()), bins, f"C{k}")
        ax.axvline(draws.mean(), color="0.4", linewidth=1, label="mean")
        if true is not None:
            ax.axvline(true, **_TRUTH)
        ax.set(title=label, yticks=[])
        ax.margins(y=0.5)  # Room for the legend.
        _from_zero(ax)
    legend(axes[0])
    return axes


def _from_zero(ax: Axes) -> None:
    """Unlike `set_ylim`, this lets the top still rise for what is drawn later."""
    ax.update_datalim([(0, 0)], updatex=False)
    ax.lines[-1].sticky_edges.y.append(0)
    ax.autoscale_view()


def _draw_density(ax: Axes, draws: np.ndarray, span: tuple, bins: int | None, colour: str) -> None:
    from scipy.stats import gaussian_kde  # Slow to import, and needed only here.

    if np.ptp(draws) == 0:  # A chain that is stuck has no density.
        ax.axvline(draws[0], color=colour)
    elif bins is not None:
        ax.stairs(*np.histogram(draws, bins, span, density=True), color=colour, linewidth=1.5)
    else:
        # The curve ends with the draws, and so never leaves the parameter's range.
        x = np.linspace(span[0], span[1], 200)
        ax.plot(x, gaussian_kde(draws)(x), color=colour)


def _read(source: Any, names: str | Sequence[str] | None, truth: Any) -> list[_Entry]:
    chains = _chains_of(source)
    slots = {} if isinstance(source, Mapping) else {s.name: s for s in source.model._slots()}
    true_values, found = _read_truth(truth, [*chains, *slots]), []
    for name in _chosen(list(chains), names):
        values = as_finite(chains[name], name)
        if values.ndim < 2 or not values.size:
            raise ValueError(
                f"{name} must have shape (chains, steps, ...), with at least one step, but has "
                f"{values.shape}. For a single chain, add a first axis."
            )
        shape, true = values.shape[2:], true_values.get(name)
        if true is not None and true.shape not in ((), shape):
            raise ValueError(f"The true {name} must have shape {shape}, but has {true.shape}.")
        numbered = [(f"{name}{list(index) or ''}", index) for index in np.ndindex(shape)]
        if name in slots:
            numbered = [own[1:] for own in free_entries(source.model) if own[0].name == name]
        for label, index in numbered:
            own = None if true is None else float(np.broadcast_to(true, shape)[index])
            found.append(_Entry(literal(label), values[:, :, *index], own))
    return found


def _chains_of(source: Any) -> Mapping[str, Any]:
    if isinstance(source, Fit) and source.trajectories:
        return source.trajectories
    if isinstance(source, Posterior):
        return source.samples_by_chain
    if isinstance(source, Fit):
        raise ValueError(
            "An exact fit by Newton's method keeps no trace. For one, give gj.fit an optimizer, "
            "such as gj.optim.natural_gradient()."
        )
    if not isinstance(source, Mapping):
        raise ValueError(
            "Chains come from a stochastic fit, a posterior or a dict of arrays, not from a "
            f"{type(source).__name__}."
        )
    return {str(name): chains for name, chains in source.items()}


def _chosen(known: list[str], names: Any) -> list[str]:
    chosen = known if names is None else []
    is_single = isinstance(names, str) or not isinstance(names, Iterable | None)
    for name in [names] if is_single else () if names is None else names:
        matches = [own for own in known if own == str(name) or own.startswith(f"{name}.")]
        if not matches:
            raise ValueError(f"No estimated parameter is named {name!r}: {', '.join(known)}.")
        chosen += matches
    if not chosen:
        raise ValueError("There is no parameter to show.")
    return list(dict.fromkeys(chosen))


def _read_truth(truth: Any, known: list[str]) -> dict[str, np.ndarray]:
    if isinstance(truth, HasParameters):
        return {name: np.asarray(value) for name, value in truth.parameters.items()}
    if truth is not None and not isinstance(truth, Mapping):
        raise ValueError(f"truth must be a dict or a model, but is a {type(truth).__name__}.")
    truth = {str(name): value for name, value in (truth or {}).items()}
    if unknown := [name for name in truth if name not in known]:
        raise ValueError(
            f"truth gives {unknown[0]!r}, but the parameters are {', '.join(dict.fromkeys(known))}."
        )
    return {name: as_finite(value, f"The true {name}") for name, value in truth.items()}

"""A profile likelihood, with its interval."""

from statistics import NormalDist

import numpy as np

from gaussjax.inference import Fit, Profile
from gaussjax.plot._axes import DATA_COLOUR, Axes, legend, literal, one_panel


def profile(profile: Profile | Fit, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The profile log-likelihood below its peak, and the values that its interval holds.

    Args:
        profile: what `Fit.profile` returns, or an exact fit.
        name: with a fit, the parameter or derived value.
        ax: where to draw. By default, a new figure.

    Returns:
        The axes.

    Example:
        gj.plot.profile(fit, "hurst")
    """
    if isinstance(profile, Fit) and name is not None:
        profile = profile.profile(name)
    elif not isinstance(profile, Profile) or name is not None:
        raise ValueError('Pass a fit and a name, or a profile such as fit.profile("hurst").')
    ax, values = one_panel(ax), profile.values
    cut = NormalDist().inv_cdf((1 + profile.level) / 2) ** 2 / 2
    ax.plot(values, profile.log_likelihood - profile.log_likelihood.max(), marker=".")
    ax.axhline(-cut, color=DATA_COLOUR, linestyle=":")
    low, high = np.clip(profile.ends, values[0], values[-1])
    ax.axvspan(low, high, alpha=0.15, label=f"{100 * profile.level:g}% interval")
    ax.set(xlabel=literal(profile.name), ylabel="profile log-likelihood, less its peak")
    legend(ax)
    return ax

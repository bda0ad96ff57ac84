"""The density of a latent model's noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from gaussjax import latent
from gaussjax._core.checks import as_finite, as_vector
from gaussjax._core.programs import compiled
from gaussjax.plot._axes import Axes, legend, literal, one_panel


def noise(
    noise: latent.Noise,
    x: ArrayLike | None = None,
    *,
    h: float = 1.0,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density of a noise, with a curve for each component. A `Varying` one is at its baseline.

    Args:
        noise: such as `latent.NIG(mu=1.0)`, `fit.model.noise` or `fit.model.fields[name].noise`.
        x: where to evaluate it. By default, five standard deviations or scales each side of 0.
        h: the size of the cell or time step that it drives. Measurement noise has h = 1.
        label: the name in the legend, by default that of the class.
        ax: where to draw. By default, a new figure.

    Returns:
        The axes.

    Example:
        plot.noise(latent.NIG(mu=1.0, nu=0.5))
    """
    if not isinstance(noise, latent.Noise):
        raise ValueError(f"noise must be a latent noise, such as latent.NIG(), but is {noise!r}.")
    if getattr(noise, "mixing", None) is not None:
        raise ValueError(
            "This noise's mixing is held, so each row has a normal distribution of its own."
        )
    if as_finite(h, "h").ndim or not h > 0:
        raise ValueError(f"h must be one positive number, but is {h!r}.")
    if x is None:
        skew = getattr(noise, "mu", 0.0) ** 2 / getattr(noise, "nu", 1.0)
        skew *= h if getattr(noise, "single", False) else 1
        variance = noise.sigma**2 + getattr(noise, "sigma_normal", 0.0) ** 2 + skew
        x = 5 * np.sqrt(h * np.max(variance)) * np.linspace(-1, 1, 600)
    points = np.sort(np.asarray(as_vector(x, "x")))
    density = np.asarray(_density(noise, np.asarray(h, float), points))
    ax, name = one_panel(ax), literal(label or type(noise).__name__)
    for k, curve in enumerate(np.where(np.isfinite(density), density, np.nan).T):
        ax.plot(points, curve, label=name + f" [{k}]" * (density.shape[1] > 1))
    ax.set(xlabel="noise", ylabel="density")
    legend(ax)
    return ax


@compiled
def _density(noise: latent.Noise, h: Array, x: Array) -> Array:
    return jnp.exp(jax.vmap(noise.distribution(h).log_prob)(x)).reshape(len(x), -1)

"""The density of a latent model's noise."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Normal

from gaussjax import distributions, latent
from gaussjax._checks import as_finite, as_vector
from gaussjax.plot._axes import Axes, legend, literal, one_panel

_KINDS = (latent.Normal, latent.NormalNIG, latent.NIG, latent.GAL, latent.StudentT, latent.SkewT)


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
    """
    kind = next((kind for kind in _KINDS if isinstance(noise, kind)), None)
    if kind is None:
        raise ValueError(f"noise must be a latent noise, such as latent.NIG(), but is {noise!r}.")
    if getattr(noise, "mixing", None) is not None:
        raise ValueError("This noise's mixing is held, so each row has a normal law of its own.")
    if as_finite(h, "h").ndim or not h > 0:
        raise ValueError(f"h must be one positive number, but is {h!r}.")
    values = {name: np.asarray(getattr(noise, name)) for name in noise._declared()}
    if getattr(noise, "single", False):
        # V = h v is the noise of a unit cell, with its skew and its scales stretched.
        stretch = {"mu": h, "nu": 1.0}
        values, h = {name: v * stretch.get(name, h**0.5) for name, v in values.items()}, 1.0
    if x is None:
        skew = values.get("mu", 0.0) ** 2 / values.get("nu", 1.0)
        variance = values["sigma"] ** 2 + values.get("sigma_normal", 0.0) ** 2 + skew
        x = 5 * np.sqrt(h * variance.max()) * np.linspace(-1, 1, 600)
    points = np.sort(np.asarray(as_vector(x, "x")))
    density = np.asarray(_density(kind, values, float(h), points[:, None]))
    ax, name = one_panel(ax), literal(label or type(noise).__name__)
    for k, curve in enumerate(np.where(np.isfinite(density), density, np.nan).T):
        ax.plot(points, curve, label=name + f" [{k}]" * (density.shape[1] > 1))
    ax.set(xlabel="noise", ylabel="density")
    legend(ax)
    return ax


@functools.partial(jax.jit, static_argnums=0)
def _density(kind: type, values: dict[str, Array], h: Array, x: Array) -> Array:
    law: Any
    if kind is latent.Normal:
        law = Normal(0.0, values["sigma"] * jnp.sqrt(h))
    elif kind in (latent.StudentT, latent.SkewT):
        law = distributions.SkewT(0.0, **({"mu": 0.0} | values), h=h)
    else:
        # A latent noise has mean 0, whereas the mean of these laws is loc + mu h.
        law = getattr(distributions, kind.__name__)(-values["mu"] * h, **values, h=h)
    return jnp.exp(law.log_prob(x))

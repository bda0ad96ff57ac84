"""A score test of Gaussian noise against skewed or heavy-tailed noise, at a Gaussian fit.

The scores for the third and fourth cumulants are Hermite polynomials of each row's weighted
residual. Their distribution under the Gaussian model is found by simulation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gaussjax._core.programs import compiled_lightly
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.system import System
from gaussjax.latent._gaussian import gmrf

_SIMULATIONS, _AT_ONCE = 200, 10


def normality_p_values(
    parameters: LatentParameters,
    system: System,
    residuals: Float[np.ndarray, " n"],
    observed: Bool[np.ndarray, " n"],
) -> Float[np.ndarray, " blocks"]:
    """One for each block of rows."""
    if "sigma" in parameters.noise._fixed:
        gmrf.check_noise_for_sampler(parameters, system, residuals, observed)
        # These scores, and those of the fit that follows, divide rounding error by that variance.
        share = gmrf.noise_share(parameters, system, residuals[observed])
        if share < 100 * jnp.finfo(system.counts.dtype).eps:
            raise gmrf.too_little_noise()
    scores = np.asarray(_scores(parameters, system, residuals, observed))
    skew, tails = np.moveaxis(scores / np.maximum(scores[1:].std(axis=0), 1e-300), -1, 0)
    statistic = skew**2 + np.maximum(tails, 0) ** 2
    return np.mean(statistic >= statistic[0], axis=0)


@compiled_lightly
def _scores(
    parameters: LatentParameters, system: System, residuals: Array, observed: Array
) -> Float[Array, "sets blocks 2"]:
    """For the data, and then for simulated data."""
    equations = system.equations(parameters, observed)
    means, variances = equations.moments()
    conditional = gmrf.GMRF(system, equations, variances, observed)
    data = system.data(equations, residuals[:, None]) - means[:, None]
    weights = conditional.weights[:, None]
    spread = weights * jnp.maximum(1 - weights * conditional.row_variances()[0][:, None], 0)
    drives = iter(system.drives)
    masses = [jnp.ones(len(d.spread)) if d.is_extra else next(drives).mass for d in equations.dists]
    mass = jnp.concatenate(masses)[:, None]
    unit = jnp.sqrt(variances[:, None] / mass)

    def batch(index: Array) -> Array:
        columns = conditional.perturbations(jax.random.key(index), _AT_ONCE)
        columns = jnp.where((index == 0) & (jnp.arange(_AT_ONCE) == 0), data, columns)
        left = system.multiply(conditional.values, conditional.minimiser(columns)) + columns
        x, v = unit * weights * left, unit**2 * spread
        hermite = jnp.stack([x**3 - 3 * v * x, x**4 - 6 * v * x**2 + 3 * v**2], axis=-1)
        blocks = zip(equations.by_block(mass[..., None] * hermite), equations.dists, strict=True)
        return jnp.stack([block.sum(axis=0) for block, dist in blocks if not dist.is_extra], axis=1)

    scores = jax.lax.map(batch, jnp.arange(_SIMULATIONS // _AT_ONCE))
    return scores.reshape(_SIMULATIONS, -1, 2)

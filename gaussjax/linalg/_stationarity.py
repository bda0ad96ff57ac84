"""NumPyro constraints for the coefficients of stationary autoregressions.

Coefficients are parametrised by partial autocorrelations (Barndorff-Nielsen and Schou 1973).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import biject_to, constraints, transforms

from gaussjax._core.checks import is_concrete
from gaussjax.linalg._indexing import same_rank

# Each doubling squares the matrix, so these reach a spectral radius of 1 - 1e-13.
_DOUBLINGS = 48


def lower_orders(phi: Float[Any, "*batch p"]) -> list[Any]:
    """The best predictors from 0, 1, ..., p past values. Each ends with a partial correlation."""
    orders = [phi]
    for _ in range(phi.shape[-1]):
        rest, partial = orders[-1][..., :-1], orders[-1][..., -1:]
        orders.append((rest + partial * rest[..., ::-1]) / (1 - partial**2))
    return orders[::-1]


def stationary_covariance(transition: Any, noise: ArrayLike) -> Array:
    """The solution of Γ = A Γ A' + noise, by doubling."""

    def double(_: ArrayLike, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = pair
        return power @ power, total + power @ total @ power.mT

    start = jnp.asarray(transition), jnp.broadcast_to(noise, transition.shape)
    return jax.lax.fori_loop(0, _DOUBLINGS, double, start)[1]


class _Constraint(constraints.Constraint):
    def feasible_like(self, prototype: ArrayLike) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {})


class _StationaryCoefficients(_Constraint):
    event_dim, sign = 1, 1
    description = "the coefficients of a stationary autoregression"

    def __call__(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            partials = [abs(order[..., -1]) < 1 for order in lower_orders(self.sign * x)[1:]]
        return jnp.all(jnp.array(partials), axis=0)


class _InvertibleCoefficients(_StationaryCoefficients):
    sign = -1
    description = "the coefficients of an invertible moving average"


class _StableMatrix(_Constraint):
    event_dim = 2
    description = "a square matrix with all eigenvalues inside the unit circle"

    def __call__(self, x: Any) -> Any:
        if x.shape[-1] != x.shape[-2]:
            return np.zeros(x.shape[:-2], bool)
        if is_concrete(x):
            return np.abs(np.linalg.eigvals(x)).max(axis=-1) < 1
        return jnp.trace(stationary_covariance(x, jnp.eye(x.shape[-1])), axis1=-2, axis2=-1) < 1e13


stationary = _StationaryCoefficients()
invertible = _InvertibleCoefficients()
stable = _StableMatrix()


class _Bijection(transforms.ParameterFreeTransform):
    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        shape = x.shape[x.ndim - self.codomain.event_dim :]

        def one(flat: Array) -> Array:
            return jnp.linalg.slogdet(jax.jacfwd(lambda v: self(v.reshape(shape)).ravel())(flat))[1]

        flattened = x.reshape(*x.shape[: x.ndim - len(shape)], -1)
        return jnp.vectorize(one, signature="(n)->()")(flattened)


class _FromPartials(_Bijection):
    domain, codomain = constraints.real_vector, stationary

    def __call__(self, x: Any) -> Array:
        phi = x[..., :0]
        for k in range(x.shape[-1]):
            partial = jnp.tanh(x[..., k, None] / 2)
            phi = jnp.concatenate([phi - partial * phi[..., ::-1], partial], axis=-1)
        return self.codomain.sign * phi

    def _inverse(self, y: Any) -> Array:
        partials = [order[..., -1] for order in lower_orders(self.codomain.sign * y)[1:]]
        return 2 * jnp.arctanh(jnp.stack(partials, axis=-1))


class _InvertibleFromPartials(_FromPartials):
    codomain = invertible


class _StableFromReal(_Bijection):
    """A = B L⁻¹ with L L' = I + B B', which is then the stationary covariance for unit noise."""

    domain, codomain = constraints.real_matrix, stable

    def __call__(self, x: Any) -> Array:
        covariance = jnp.add(*same_rank(jnp.eye(x.shape[-1]), x @ x.mT))
        return x @ jnp.linalg.inv(jnp.linalg.cholesky(covariance))

    def _inverse(self, y: Any) -> Array:
        return y @ jnp.linalg.cholesky(stationary_covariance(y, jnp.eye(y.shape[-1])))


biject_to.register(_StationaryCoefficients, lambda _: _FromPartials())
biject_to.register(_InvertibleCoefficients, lambda _: _InvertibleFromPartials())
biject_to.register(_StableMatrix, lambda _: _StableFromReal())

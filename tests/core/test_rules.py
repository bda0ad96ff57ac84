"""Second derivatives stay right inside a loop, where JAX 0.10 drops derivative rules."""

import jax
import numpy as np
import pytest

from gaussjax import GaussianProcess, Grid, kernels
from tests.support import assert_close, slow_but_for

Y = np.random.default_rng(0).normal(size=12)


def density(kernel, x, **options):
    gp = GaussianProcess(kernel, x, noise=0.3, **options)
    return gp.log_prob(Y.reshape(gp.shape))


FUNCTIONS = {
    "Matern": lambda a: kernels.matern(0.7, a, 2 * a),
    "fOU": lambda a: kernels.fou1(3.0, a, 2 * a),
    "Toeplitz": lambda a: density(kernels.FGN(a), Grid(12), solver="certified"),
    "block Toeplitz": lambda a: density(kernels.MultivariateFBM(a, rho=0.3), Grid(6)),
    "dense": lambda a: density(kernels.OU(a), Y),
    "Kronecker": lambda a: density(kernels.SquaredExponential(2 * a), Grid((3, 4))),
}


@pytest.mark.parametrize("name", slow_but_for(FUNCTIONS, "Matern", "fOU", "dense", "Kronecker"))
def test_curvature_inside_a_scan(name):
    function = FUNCTIONS[name]

    def looped(a):
        return jax.lax.map(lambda scale: function(a * scale) ** 2, np.ones(2)).mean()

    def slope(a):
        value, gradient = jax.value_and_grad(looped)(a)
        return gradient, value

    # Reverse over reverse, which must also cope with the complex values inside the rules.
    if name == "Toeplitz":
        twice = jax.jit(jax.grad(jax.grad(looped)))(0.5)
        assert_close(twice, jax.jit(jax.hessian(looped))(0.5), 1e-10)

    both = jax.jit(lambda a: jax.jvp(slope, (a,), (1.0,)))
    (_, (curvature, _)), (above, _), (below, _) = both(0.5), both(0.5 + 1e-5), both(0.5 - 1e-5)
    assert_close(curvature, (above[0] - below[0]) / 2e-5, 1e-6)

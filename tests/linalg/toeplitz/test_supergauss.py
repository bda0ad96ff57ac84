"""Outputs of the R package SuperGauss 2.0.4."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gaussjax import kernels
from gaussjax.distributions import CirculantNormal, ToeplitzNormal
from gaussjax.linalg import Circulant, Toeplitz, toeplitz_matmul
from tests.support import assert_close, reference

FIGURES = reference("supergauss")
INPUTS = {name: np.array(value) for name, value in FIGURES["inputs"].items()}
Z, X, N = INPUTS["z"], INPUTS["X"], int(INPUTS["N"])

every_case = pytest.mark.parametrize("case", FIGURES["cases"].values(), ids=FIGURES["cases"])
every_method = pytest.mark.parametrize("method", ["certified", "schur", "levinson"])


def check(actual, expected):
    assert_close(actual, expected, 1e-9)


@every_case
def test_products(case):
    matrix = Toeplitz(case["acf"])
    check(matrix @ Z, case["prod_z"])
    check(matrix @ X, case["prod_X"])
    check(toeplitz_matmul(case["acf"], case["acf"], X), case["toep_mult"])
    check(matrix.colour(X), case["cholZX"])
    check(matrix.whiten(X), case["cholXZ"])
    check(np.linalg.cond(matrix.to_dense()), case["cond"])


@every_case
@every_method
def test_solves_and_traces(case, method):
    matrix = Toeplitz(case["acf"], method)
    check(matrix.solve(Z), case["solve_z"])
    check(matrix.solve(Z), case["solve_z_pcg"])
    check(matrix.solve(X), case["solve_X"])
    check(matrix.logdet(), case["log_det"])
    for suffix in ("", "_zero_lag0"):
        first = INPUTS["acf2" + suffix]
        check(matrix.trace_solve(first), case["trace_grad" + suffix])
        check(matrix.trace_solve(first, INPUTS["acf3"]), case["trace_hess" + suffix])


@jax.jit(static_argnums=1)
def derivatives(acf, method):
    def density(z, acf):
        return ToeplitzNormal(0.0, acf, method).log_prob(z)

    def along(t):
        z = Z + INPUTS["dz"] @ t + INPUTS["d2z"] @ t @ t / 2
        return density(z, acf + INPUTS["dacf"] @ t + INPUTS["d2acf"] @ t @ t / 2)

    def slope(t):
        return (jax.grad(along)(t),) * 2

    return jax.value_and_grad(density, (0, 1))(Z, acf), jax.jacfwd(slope, has_aux=True)(
        jnp.zeros(2)
    )


@every_case
@every_method
def test_density_and_derivatives(case, method):
    (value, (in_z, in_acf)), (hessian, gradient) = derivatives(np.array(case["acf"], float), method)
    for expected in (case["logdens"], case["dnormtz_ltz"], case["grad_full"]["ldens"]):
        check(value, expected)
    check(in_z, case["grad_full"]["dldz"])
    check(in_acf, case["grad_full"]["dlda"])
    check(gradient, case["grad"])
    check(hessian, case["hess"])


@jax.jit
@jax.value_and_grad
def circulant_density(arguments):
    z, half = arguments
    return CirculantNormal(jnp.zeros(N), Circulant(half, size=N).acf).log_prob(z)


@every_case
def test_circulant(case):
    value, (in_z, in_acf) = circulant_density((Z, np.array(case["uacf"], float)))
    check(value, case["circulant_logdens"])
    check(value, case["circulant_grad_full"]["ldens"])
    check(in_z, case["circulant_grad_full"]["dldz"])
    check(in_acf, case["circulant_grad_full"]["dldu"])
    matrix = Circulant(case["uacf"], size=N)
    check(matrix.eigenvalues().min(), case["circulant_min_eig"])
    check(-0.5 * (Z @ matrix.solve(Z) + matrix.logdet() + N * np.log(2 * np.pi)), value)


FUNCTIONS = {
    "fbm_msd": lambda row: kernels.FBM(row["H"]).msd(row["tseq"]),
    "matern_acf": lambda row: kernels.matern(row["tseq"], row["nu"], row["lambda"]),
    "pex_acf": lambda row: kernels.power_exponential(row["tseq"], row["lambda"], row["rho"]),
    "msd2acf": lambda row: kernels.msd_to_acf(row["msd"]),
    "acf2msd": lambda row: kernels.acf_to_msd(row["acf"]),
    "acf2incr": lambda row: kernels.acf_to_increment_acf(row["acf"]),
}


@pytest.mark.parametrize("name", FIGURES["functions"])
def test_functions(name):
    for row in FIGURES["functions"][name]:
        check(FUNCTIONS[name](row), row["out"])

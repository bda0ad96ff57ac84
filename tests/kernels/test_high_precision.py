"""Values and derivatives computed with mpmath at 110 digits."""

import jax
import mpmath
import numpy as np
import pytest

from gaussjax import kernels, special
from gaussjax.kernels._matern import with_tables
from tests.support import assert_close, reference


def bivariate(v):
    hurst, sigma = jax.numpy.array(
        [[v["H_i"], v["H_j"]], [v.get("sigma_i", 1), v.get("sigma_j", 1)]]
    )
    return kernels.MultivariateFBM(hurst, sigma, v["rho"], v["eta"], v.get("scale", 1.0))


FORMULAS = {
    "fgn": lambda v: kernels.fgn(v["lag"], v["H"]),
    "arfima": lambda v: kernels.arfima(v["lag"], v["d"]),
    "fou1": lambda v: kernels.fou1(v["lag"], v["H"], v["theta"]),
    "fou2": lambda v: kernels.fou2(v["lag"], v["H"], v["theta"]),
    "matern": lambda v: kernels.matern(v["lag"], v["nu"], v["lengthscale"]),
    "log_bessel_k": lambda v: special.log_bessel_k(v["nu"], v["x"]),
    "mfbm": lambda v: bivariate(v).matrix(v["s"], v["t"])[0, 1],
    "mfbm_increments": lambda v: bivariate(v).increment_autocovariance(v["lag"])[0, 1],
}


@pytest.mark.parametrize("name", FORMULAS)
def test_values_and_two_derivatives(name):
    rows = reference("kernels")[name]

    def slope(v):
        value, gradient = jax.value_and_grad(FORMULAS[name])(v)
        return gradient, (value, gradient)

    with_hessian = any("hess" in row for row in rows)
    evaluate = jax.jit(jax.jacfwd(slope, has_aux=True) if with_hessian else slope)
    for row in rows:
        at = row["params"] | {key: row[key] for key in ("lag", "x", "s", "t") if key in row}
        hessian, (value, gradient) = evaluate({key: float(number) for key, number in at.items()})
        assert np.isfinite(jax.tree.leaves((hessian, gradient))).all(), at
        assert value == pytest.approx(row["value"], rel=1e-10, abs=0 if row["value"] else 1e-15), at

        for order, tolerance in (("grad", 1e-8), ("hess", 1e-6)):
            for names, expected in row.get(order, {}).items():
                keys = names.split(",")
                found = gradient[names] if order == "grad" else hessian[keys[0]][keys[1]]
                size = abs(expected) + abs(row["value"]) / np.prod([abs(at[k]) or 1 for k in keys])
                assert abs(found - expected) <= (tolerance * size or 1e-14), (at, names)


def test_the_published_fou2_example_once_corrected():
    acf = kernels.fou2(np.arange(3), 0.8, 3.0)
    assert acf[0] == pytest.approx(0.1229193659368014, rel=1e-13)
    np.testing.assert_allclose(acf / acf[0], [1, 0.4635081, 0.3049312], atol=5e-8)


@pytest.mark.parametrize("nu", [0.05, 0.4, 1.0, 2.3, 17.0])
def test_the_table_of_the_matern_kernel(nu):
    lags = np.concatenate([[0], 10.0 ** np.linspace(-30, 4, 150), np.linspace(0.1, 6, 30)])
    table = with_tables(kernels.Matern(nu), 10**6)
    assert not isinstance(table, kernels.Matern)
    with mpmath.workdps(40):
        scaled = [mpmath.sqrt(2 * nu) * lag for lag in lags[1:]]
        expected = [
            2 * (z / 2) ** nu * mpmath.besselk(nu, z) / mpmath.gamma(nu) if z < 3e3 else 0
            for z in scaled
        ]
    assert_close(table.autocovariance(lags), [1.0, *map(float, expected)], 2e-13)

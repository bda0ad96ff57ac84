import jax
import numpy as np
import pytest

from gaussjax import kernels
from tests.support import assert_close, reference

FIGURES = reference("openturns")


def from_row(row):
    given = row["params"]
    names = ("H", "amplitude", "rho", "eta", "scale")
    return kernels.MultivariateFBM.from_classical(*(given[name] for name in names))


@pytest.mark.parametrize(("group", "column"), [("agree", "openturns"), ("disagree", "correct")])
def test_matches_openturns_where_that_is_right(group, column):
    for row in FIGURES[group]:
        found = from_row(row).matrix(row["s"], row["t"])[row["i"], row["j"]]
        assert found == pytest.approx(row[column], rel=1e-10, abs=1e-15)


def test_parameters_just_outside_the_valid_set_are_refused():
    for row in FIGURES["validity_agree"] + FIGURES["validity_disagree"]:
        if row["valid"]:
            assert np.linalg.eigvalsh(from_row(row).matrix(np.arange(1, 9))).min() > 0
        else:
            with pytest.raises(ValueError, match=r"not valid together|correlation matrix"):
                from_row(row)
    with pytest.raises(ValueError, match="not valid together"):
        kernels.MultivariateFBM([0.1, 0.9], rho=0.1).replace(rho=[[1, 0.9], [0.9, 1]])


def test_marginals_and_classical_eta():
    eta = np.array([[0, 0.1, -0.2], [-0.1, 0, 0.05], [0.2, -0.05, 0]])
    kernel = kernels.MultivariateFBM.from_classical([0.3, 0.7, 0.45], [1, 2, 3], 0.2, eta, 0.5)
    times = np.array([-1.0, 0.4, 2.0])
    whole = np.asarray(kernel.matrix(times)).reshape(3, 3, 3, 3)
    assert_close(kernel.classical_eta, eta, 1e-14)
    assert_close(kernel.marginal(1).matrix(times), whole[:, 1, :, 1], 1e-14)
    assert_close(
        kernel.marginal([2, 0]).matrix(times), whole[:, ::-2, :, ::-2].reshape(6, 6), 1e-14
    )
    pure = kernels.multivariate_fbm(times[:, None], times, *kernel.parameters.values())
    assert_close(pure, whole.transpose(0, 2, 1, 3), 1e-14)


def test_second_derivatives_are_smooth_where_the_indices_add_to_one():
    def entry(hurst):
        return kernels.MultivariateFBM(hurst, rho=0.3, eta=0.1).matrix(0.7, 2.0)[0, 1]

    hessian = jax.jit(jax.hessian(entry))
    assert_close(hessian(np.array([0.25, 0.75])), hessian(np.array([0.25, 0.75 + 1e-9])), 1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hurst": [0.3, 0.4], "sigma": [1, 2, 3]}, r"sigma must have shape \(2,\)"),
        ({"rho": [[1, 0.2], [0.3, 1]]}, "correlation matrix"),
        ({"eta": [[0, 0.2], [0.2, 0]]}, "antisymmetric"),
        ({"hurst": [0.3, 1.2]}, "hurst must be in"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        kernels.MultivariateFBM(**arguments)


def test_a_path_is_not_stationary():
    assert not kernels.MultivariateFBM().is_stationary
    assert kernels.FGN().is_stationary

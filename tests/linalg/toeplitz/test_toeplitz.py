import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import assume, given
from hypothesis import strategies as st

from gaussjax.distributions import ToeplitzNormal
from gaussjax.linalg import Circulant, Toeplitz, toeplitz_matmul
from gaussjax.linalg._fallback import with_fallback
from gaussjax.linalg._fft.fourier import Convolver
from gaussjax.linalg._toeplitz.certified import certified
from gaussjax.linalg._toeplitz.factor import resolve_method
from tests.support import KEY, assert_close, assert_covariance, assert_white, fgn_acf

# Each maps the lags, and a number in [0, 1], to an autocovariance.
EASY = {
    "fgn": lambda k, u: fgn_acf(len(k), 0.02 + 0.97 * u),
    "exponential": lambda k, u: np.exp(-k / 10 ** (3 * u)),
    "matern": lambda k, u: (1 + k / (1 + 15 * u)) * np.exp(-k / (1 + 15 * u)),
    "quasi-periodic": lambda k, u: np.exp(-k / 30) * np.cos(3 * u * k),
}
HARD = {
    "cosines": lambda k, u: np.cos(k * (0.1 + u)) + np.cos(2 * k) + 0.01 * (k == 0),
    "seasonal": lambda k, u: fgn_acf(len(k), 0.95) * np.cos(k * (0.3 + u)),
    "smooth": lambda k, u: np.exp(-((k / (300 + 200 * u)) ** 2)) + 1e-3 * (k == 0),
    "unit root": lambda k, u: 2.0 * (k == 0) + (k == 1 + int(3 * u)),
}
FAMILIES = EASY | HARD


def dense_derivatives(acf, z, change, z_change):
    """The density, its gradient, and the Hessian along one direction, by textbook formulas."""
    factor = scipy.linalg.cho_factor(scipy.linalg.toeplitz(acf))
    inverse, moved = scipy.linalg.cho_solve(factor, np.eye(len(z))), scipy.linalg.toeplitz(change)
    x = scipy.linalg.cho_solve(factor, z)
    dx = inverse @ (z_change - moved @ x)
    lag = np.abs(np.subtract.outer(np.arange(len(z)), np.arange(len(z)))).ravel()

    def by_lag(matrix):
        return np.bincount(lag, matrix.ravel()) / 2

    value = -0.5 * (z @ x + len(z) * np.log(2 * np.pi)) - np.log(np.diag(factor[0])).sum()
    second = by_lag(2 * np.outer(x, dx) + inverse @ moved @ inverse)
    return value, (by_lag(np.outer(x, x) - inverse), -x), (second, -dx)


@functools.partial(jax.jit, static_argnums=4)
def our_derivatives(acf, z, change, z_change, method):
    both = jax.value_and_grad(lambda acf, z: ToeplitzNormal(0.0, acf, method).log_prob(z), (0, 1))
    (value, gradient), (_, second) = jax.jvp(both, (acf, z), (change, z_change))
    return value, gradient, second


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "method"),
    [
        *((n, "auto") for n in (1, 2, 3, 97, 521)),
        *((n, "certified") for n in (1, 2, 3, 97)),
        *((n, "schur") for n in (1, 2, 97, 521)),
    ],
)
@given(family=st.sampled_from(list(FAMILIES)), u=st.floats(0, 1), seed=st.integers(0, 2**16))
def test_density_and_two_derivatives_match_dense_algebra(n, method, family, u, seed):
    rng = np.random.default_rng(seed)
    scale = 10.0 ** rng.integers(-6, 7)
    acf = scale * FAMILIES[family](np.arange(n), u)
    matrix = scipy.linalg.toeplitz(acf)
    eigenvalues = np.linalg.eigvalsh(matrix)
    assume(eigenvalues[0] > 1e-6 * eigenvalues[-1])
    # Data from the model, or far from it.
    z = (np.linalg.cholesky(matrix) if seed % 2 else np.sqrt(scale) * np.eye(n)) @ rng.normal(
        size=n
    )
    arguments = acf, z, scale * rng.normal(size=n), np.sqrt(scale) * rng.normal(size=n)
    found, expected = our_derivatives(*arguments, method), dense_derivatives(*arguments)
    for order, tolerance in enumerate((1e-9, 1e-7, 1e-6)):
        assert_close(found[order], expected[order], tolerance)


@jax.jit
def is_certified(acf):
    return certified(acf / acf[0], Convolver(len(acf)).eigenvalues(acf / acf[0]))[2]


@pytest.mark.parametrize("family", FAMILIES)
def test_only_right_answers_are_certified(family):
    acf = FAMILIES[family](np.arange(2003), 0.6)
    assert is_certified(acf) == (family in EASY or family == "smooth")
    assert_close(Toeplitz(acf).logdet(), np.linalg.slogdet(scipy.linalg.toeplitz(acf))[1], 1e-9)


@pytest.mark.parametrize("hurst", [0.05, 0.3, 0.5, 0.9, 0.99])
def test_long_series_take_the_fast_path_in_folded_order(hurst):
    n = 20_011
    acf, z = fgn_acf(n, hurst), np.random.default_rng(0).normal(size=n)
    assert Convolver(n).folding.rows > 1
    assert is_certified(acf)
    assert_close(scipy.linalg.matmul_toeplitz(acf, np.asarray(Toeplitz(acf).solve(z))), z, 1e-8)
    assert abs(Toeplitz(acf).logdet() - Toeplitz(acf, "schur").logdet()) < 1e-10 * n


def test_a_mixed_batch_falls_back_member_by_member():
    k = np.arange(521)
    acfs = np.stack([EASY["fgn"](k, 0.8), HARD["cosines"](k, 0.5), 1.0 * (k < 2)])
    found = jax.jit(jax.vmap(lambda acf: Toeplitz(acf).logdet()))(acfs)
    assert_close(
        found[:2], [np.linalg.slogdet(scipy.linalg.toeplitz(a))[1] for a in acfs[:2]], 1e-10
    )
    assert np.isnan(found[2])


def test_the_fallback_stays_a_branch_under_vmap():
    def repaired(x):
        return with_fallback(x > 0, x, lambda: -x)

    batched = jax.vmap(jax.vmap(repaired))
    assert " cond[" in str(jax.make_jaxpr(batched)(np.ones((2, 3))))
    np.testing.assert_array_equal(batched(np.array([[1.0, -2.0]])), [[1, 2]])


def test_a_factorised_matrix_is_not_factorised_again(monkeypatch):
    acf = fgn_acf(97, 0.8)
    matrix = Toeplitz(acf).factorised()
    monkeypatch.setattr("gaussjax.linalg._toeplitz.matrix.factorise", None)
    assert_close(matrix.solve(acf), np.eye(97)[0], 1e-12)
    assert resolve_method("auto", 97) == "levinson"


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (7, 7), (3, 11), (11, 3)])
def test_non_symmetric_product(rows, columns):
    rng = np.random.default_rng(1)
    column, row, z = rng.normal(size=rows), rng.normal(size=columns), rng.normal(size=(columns, 2))
    row[0] = column[0]
    assert_close(toeplitz_matmul(column, row, z), scipy.linalg.toeplitz(column, row) @ z, 1e-13)


def test_solve_colour_and_whiten_have_the_right_derivatives():
    acf, z = fgn_acf(41, 0.8), np.random.default_rng(2).normal(size=41)

    def ours(acf, z):
        matrix = Toeplitz(acf)
        return jnp.sin(
            matrix.colour(z) + 2 * matrix.whiten(z) + 3 * matrix.solve(z) + z @ matrix
        ).sum()

    def plain(acf, z):
        matrix = jax.scipy.linalg.toeplitz(acf)
        lower = jnp.linalg.cholesky(matrix)
        solves = 2 * jnp.linalg.solve(lower, z) + 3 * jnp.linalg.solve(matrix, z)
        return jnp.sin(lower @ z + solves + z @ matrix).sum()

    found, expected = (jax.jit(jax.value_and_grad(f, (0, 1)))(acf, z) for f in (ours, plain))
    assert_close(found, expected, 1e-10)


@pytest.mark.parametrize("n", [1, 2, 7, 8])
def test_circulant_matches_dense_algebra(n):
    matrix = Circulant(0.6 ** np.arange(n // 2 + 1), size=n)
    dense, z = scipy.linalg.circulant(matrix.acf), np.random.default_rng(n).normal(size=(n, 2))
    assert_close(matrix.to_dense(), dense, 0)
    assert_close(matrix @ z, dense @ z, 1e-13)
    assert_close(matrix.solve(z), np.linalg.solve(dense, z), 1e-13)
    assert matrix.logdet() == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-13)
    if n == 7:
        assert_close(matrix.colour(z), np.linalg.cholesky(dense) @ z, 1e-13)
        assert_close(matrix.trace_solve(np.eye(n)[0]), np.trace(np.linalg.inv(dense)), 1e-13)
        assert_white(matrix.sample(KEY, (4001,)), dense)


@pytest.mark.parametrize("family", ["fgn", "exponential", "cosines", "smooth"])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_draws_have_the_right_covariance(family, transform):
    acf = FAMILIES[family](np.arange(43), 0.9)
    draws = transform(lambda acf: Toeplitz(acf).sample(KEY, (9001,)))(acf)
    assert_white(draws, scipy.linalg.toeplitz(acf))


def test_draws_are_normal():
    draws = np.ravel(Toeplitz([1.0, 0.0]).sample(KEY, (200_000,)))
    assert scipy.stats.kstest(draws, "norm").pvalue > 0.01
    assert abs(scipy.stats.kurtosis(draws)) < 4 * np.sqrt(24 / draws.size)


def test_draws_of_a_singular_matrix():
    acf = np.cos(0.7 * np.arange(43))
    assert_covariance(Toeplitz(acf).sample(KEY, (9001,)), scipy.linalg.toeplitz(acf))


@pytest.mark.parametrize("n", [1, 2])
def test_draws_of_tiny_matrices(n):
    assert_white(Toeplitz([2.0, 1.0][:n]).sample(KEY, (5000,)), np.array([[2, 1], [1, 2]])[:n, :n])


@pytest.mark.study
def test_long_draws_whiten_to_white_noise():
    acf = fgn_acf(20_011, 0.9)
    white = np.asarray(Toeplitz(acf).whiten(Toeplitz(acf).sample(KEY, (3,)).T))
    assert abs(white.var() - 1) < 5 * np.sqrt(2 / white.size)
    assert_covariance(np.hstack([white[1:], white[:-1]]), np.eye(6))


def test_memory_of_many_draws_follows_the_output():
    program = jax.jit(lambda acf: Toeplitz(acf).sample(KEY, (2000,))).lower(fgn_acf(5000, 0.7))
    usage = program.compile().memory_analysis()
    assert usage.temp_size_in_bytes < 5 * usage.output_size_in_bytes


@pytest.mark.parametrize("convert", [list, np.array, pd.Series, lambda v: np.array(v)[:, None]])
def test_everyday_inputs(convert):
    assert_close(Toeplitz(convert([2, 1])).solve([3, 3]), np.ones(2), 1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Toeplitz([]), "non-empty vector"),
        (lambda: Toeplitz(np.eye(2)), r"shape \(2, 2\)"),
        (lambda: Toeplitz([1, np.inf]), "infinite"),
        (lambda: Toeplitz(["a"]), "real numbers"),
        (lambda: Toeplitz([1], "fast"), "method must be one of"),
        (lambda: Toeplitz([2, 1]) @ [1, 2, 3], r"shape \(2,\)"),
        (lambda: Toeplitz([2, 1]).trace_solve([1]), "1 rows"),
        (lambda: Toeplitz([1, 2]).solve([1, 1]), "not positive definite"),
        (lambda: Toeplitz([-1, 0]).logdet(), "not positive definite"),
        (lambda: Toeplitz([1, 2]).whiten([1, 1]), "not positive definite"),
        (lambda: Toeplitz([1, 2]).sample(KEY), "not positive definite"),
        (lambda: Circulant([3, 1, 2]), "symmetric"),
        (lambda: Circulant([3, 1], size=8), "5 distinct"),
        (lambda: Circulant([1, 2]).logdet(), "not positive definite"),
        (lambda: toeplitz_matmul([1, 2], [3, 4], [1, 1]), "differ"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

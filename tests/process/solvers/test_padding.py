"""A padded solver gives what dense algebra gives without the padding, derivatives included."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gaussjax import kernels
from gaussjax.linalg._fft import fourier
from gaussjax.linalg._toeplitz.certified import certified
from gaussjax.linalg._toeplitz.factor import factorise
from gaussjax.process._solvers import limits
from tests.support import assert_close, fgn_acf

ROOM = 300
LENGTHS = (1, 2, 3, 64, 75, 76, 151, 299, 300)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["levinson", "schur", "certified"])
def test_one_factorisation_serves_every_length(method):
    random = np.random.default_rng(0)
    for n, hurst in itertools.product(LENGTHS, (0.2, 0.9)):
        # What lies beyond the length is no covariance at all.
        acf, rows = np.r_[fgn_acf(n, hurst), np.full(ROOM - n, 7.0)], random.normal(size=(2, ROOM))
        factor = factorise(acf, method, np.int32(n))
        inverse = np.linalg.inv(matrix := np.asarray(acf[abs(np.subtract.outer(*[range(n)] * 2))]))
        assert abs(factor.logdet - np.linalg.slogdet(matrix)[1]) < 1e-9
        assert_close(
            factor.solve(rows), np.pad(rows[:, :n] @ inverse, ((0, 0), (0, ROOM - n))), 1e-9
        )
        index = np.array([0, n // 2, n - 1])
        assert_close(factor.submatrix(index), inverse[np.ix_(index, index)], 1e-9)
        assert_close(factor.diagonal(index), inverse[index, index], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["levinson", "schur", "certified"])
def test_derivatives_of_a_padded_factorisation(method):
    rows, n = np.random.default_rng(1).normal(size=(1, 40)), 29

    def padded(hurst):
        factor = factorise(kernels.fgn(jnp.arange(40), hurst), method, np.int32(n))
        return factor.logdet + factor.gram(hurst * rows)[0, 0]

    def dense(hurst):
        matrix, row = jax.scipy.linalg.toeplitz(kernels.fgn(jnp.arange(n), hurst)), rows[0, :n]
        return jnp.linalg.slogdet(matrix)[1] + hurst**2 * row @ jnp.linalg.solve(matrix, row)

    found, wanted = (jax.jit(jax.value_and_grad(jax.grad(f)))(0.8) for f in (padded, dense))
    assert_close(found, wanted, 1e-8)


@pytest.mark.parametrize(("room", "n"), [(1024, 257), (1024, 663), (22_528, 20_481)])
def test_padding_keeps_the_certificate(room, n):
    """Without it the result would be right all the same, and slow."""

    def certify(acf, used):
        return certified(acf, fourier.Convolver(len(acf), used).eigenvalues(acf), used)

    column, logdet, trusted = jax.jit(certify)(fgn_acf(room, 0.8), np.int32(n))
    wanted = jax.jit(certify)(fgn_acf(n, 0.8), None)
    assert trusted and wanted[2]
    assert_close((column, logdet), (np.pad(wanted[0], (0, room - n)), wanted[1]), 1e-9)


def test_ladders_never_cut_and_waste_little_at_large_sizes():
    for n in np.unique(np.geomspace(1, 3e6, 500).astype(int)).tolist():
        length, side = limits.padded_length(n), limits.padded_side(n)
        assert n <= length == limits.padded_length(length) and n <= side < n + 128
        assert n < 2**15 or length <= 1.0625 * n
        assert all(limits.padded_gaps(k, n + 1) >= k for k in (1, n // 2 + 1, n))

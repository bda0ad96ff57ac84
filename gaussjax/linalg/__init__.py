"""Structured covariance matrices with one contract: multiply, solve, logdet, sample, to_dense."""

from gaussjax.linalg._operator import Operator
from gaussjax.linalg._sparse.cholesky import SparseCholesky
from gaussjax.linalg._sparse.matrix import SparseMatrix
from gaussjax.linalg._toeplitz.circulant import Circulant
from gaussjax.linalg._toeplitz.matrix import Toeplitz, toeplitz_matmul

__all__ = ["Circulant", "Operator", "SparseCholesky", "SparseMatrix", "Toeplitz", "toeplitz_matmul"]

"""Sparse matrices, and their multifrontal Cholesky factorisation."""

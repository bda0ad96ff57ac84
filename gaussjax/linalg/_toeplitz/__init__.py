"""Toeplitz, circulant and block Toeplitz matrices."""

"""Special functions that JAX lacks, differentiable to any order."""

from gaussjax.special._bessel import log_bessel_k

__all__ = ["log_bessel_k"]

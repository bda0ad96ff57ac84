"""Simulate fractional Brownian motion, fit it exactly, and print the estimates."""

import jax

import gaussjax as gj
from gaussjax import kernels

jax.config.update("jax_enable_x64", True)

x = gj.Grid(5000, step=1 / 60)
y = gj.GaussianProcess(kernels.FBM(hurst=0.3), x).sample(jax.random.key(0))
print("Simulated with hurst = 0.3 and sigma = 1.\n")
print(gj.fit(gj.GaussianProcess(kernels.FBM(), x), y, progress=False))

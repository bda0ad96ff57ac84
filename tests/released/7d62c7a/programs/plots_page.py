import jax
import matplotlib.pyplot as plt
import numpy as np

import gaussjax as gj
from gaussjax import kernels, latent, plot, spectral

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)

gp = gj.GaussianProcess(kernels.FGN(hurst=0.8), gj.Grid(100))
y = gp.sample(key)
ax = plot.prediction(np.arange(100, 120), gp.forecast(y, 20), data=(gp.x, y), level=0.9)
ax.set(xlabel="day", ylabel="flow")

_, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
plot.kernel(kernels.Exponential([2.0, 1.0]), gj.Grid((41, 41), step=0.2, start=-4), ax=axes[0])

mesh = latent.Mesh.lattice(np.linspace(0, 3, 10), np.linspace(0, 3, 10))
plot.field(mesh, np.sin(mesh.vertices).prod(axis=1), ax=axes[1])
plot.mesh(mesh, ax=axes[1])

for noise in (latent.Normal(), latent.NIG(mu=1.0, nu=0.5)):
    plot.noise(noise, ax=axes[2])

_, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for draw, ax in zip((plot.autocovariance, plot.msd, plot.spectrum), axes, strict=True):
    draw(gp, y, ax=ax)
plot.residuals(gp, y)

draws = {"hurst": np.random.default_rng(0).beta(80, 20, size=(2, 500))}
plot.trace(draws, truth=gp, window=10)
plot.posterior(draws, truth=gp, by_chain=True)

grid = gj.Grid((10, 10), step=0.1, start=0.1)
sheets = np.random.default_rng(0).normal(size=(100, 10, 10)).cumsum(axis=1).cumsum(axis=2)
f = spectral.lag_window(sheets[1:] + sheets[:-1], grid, q=10)
plot.spectral_norm(f, time_step=2.0)
plot.components(f.components(2), grid)

import jax

jax.config.update("jax_enable_x64", True)
import numpy as np

import gaussjax as gj
from gaussjax import kernels

key = jax.random.key(0)
gp = gj.GaussianProcess(kernels.Matern(), gj.Grid(100, 0.1), mean=0.0, noise=0.2, covariates=None)

import numpyro

y = gp.sample(key)  # one data set, with noise
gp.sample(key, (5,), include_noise=False)
gp.sample(key, marginal=numpyro.distributions.LogNormal())  # or a frozen scipy.stats law

p = gp.predict(y, np.array([2.05, 10.5]))  # or fit.predict(x_new), fit.forecast(steps)
p.mean, p.sd, p.median, p.mode, p.interval(0.9), p.quantile(0.99)
p.sample(key, (10,)), p.covariance()

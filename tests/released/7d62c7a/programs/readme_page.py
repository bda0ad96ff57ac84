import jax

jax.config.update("jax_enable_x64", True)
import gaussjax as gj
from gaussjax import kernels

key = jax.random.key(0)
gp = gj.GaussianProcess(kernels.FBM(hurst=0.3), gj.Grid(5000, step=1 / 60))
y = gp.sample(key)

fit = gj.fit(gp, y)  # exact maximum likelihood
print(fit)  # estimates, standard errors, intervals, AIC and the solver
low, high = fit.forecast(60).interval(0.9)
print(gj.hmc(gp, y, key=key))  # the posterior, by NUTS

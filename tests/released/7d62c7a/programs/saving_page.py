import jax

jax.config.update("jax_enable_x64", True)
import gaussjax as gj
from gaussjax import kernels

gp = gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(100))
gj.save(gj.fit(gp, gp.sample(jax.random.key(0))), "fit.npz")
print(gj.load("fit.npz").forecast(3).mean)

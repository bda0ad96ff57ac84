import jax

jax.config.update("jax_enable_x64", True)
import numpyro
import optax
from numpyro import distributions as dist

import gaussjax as gj
from gaussjax import kernels

key, grid = jax.random.key(0), gj.Grid(200)
gp = gj.GaussianProcess(kernels.FGN(0.7), grid)
y = gp.sample(key)

fit = gj.fit(gp, y)
fit = gj.fit(gp, y, method="reml")
fit = gj.fit(gp, y, priors={"hurst": dist.Beta(2, 2)})
fit = gj.fit(gp, y, optimizer=optax.adam(0.05))

post = gj.hmc(gp, y, key=key, num_warmup=500, num_samples=500, num_chains=2)
post.samples["hurst"], post.interval(0.9), post.r_hat, post.ess, post.divergences
post.predict([200, 201])  # averaged over 100 draws of the parameters
post.to_frame(), post.to_arviz()  # with the extras `formula` and `arviz`

def model(y):
    hurst = numpyro.sample("hurst", dist.Uniform(0, 1))
    numpyro.factor("y", gj.GaussianProcess(kernels.FBM(hurst), grid).log_prob(y))

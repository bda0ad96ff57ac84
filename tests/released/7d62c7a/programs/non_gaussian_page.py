import jax

jax.config.update("jax_enable_x64", True)
import numpy as np

import gaussjax as gj
from gaussjax import latent

key, steps = jax.random.key(0), np.arange(500)
time = latent.Field(latent.AR1(505, 0.7), steps, latent.NIG(mu=2.0, sigma=1.5, nu=0.8), "time")
model = latent.Model(time, noise=0.8)
y = model.sample(key)

fit = gj.fit(model, y, key=key)
print(fit)
ahead = fit.predict([500, 501])
ahead.mean, ahead.median, ahead.mode, ahead.quantile(0.99), ahead.draws
draws = fit.model.condition(y, key=key, num_draws=200).mixing_draws()["time"]

import optax

adam = optax.adam(gj.optim.polynomial_decay(0.05, offset=50))
plateau = optax.contrib.reduce_on_plateau(factor=0.5, patience=5, accumulation_size=20)
clipped = optax.chain(gj.optim.scale_by_information(), optax.sgd(0.2), optax.clip(0.1), plateau)
other = gj.fit(model, y, key=key, optimizer=clipped, start=fit.model, tolerance=0.3)

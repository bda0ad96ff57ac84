import jax

jax.config.update("jax_enable_x64", True)
import numpy as np

import gaussjax as gj
from gaussjax import kernels

gp = gj.GaussianProcess(kernels.FBM(0.4), gj.Grid(60, step=0.1))
paths = np.array(gp.sample(jax.random.key(0), (8,)))
tracks = [path[: 35 + 3 * k] for k, path in enumerate(paths)]
tracks[2][10:14] = np.nan

many = gj.fit_many(gp, tracks)  # each on its own
many.estimates["hurst"], many.stderr["hurst"], many.status, many.reason
joint = gj.fit(gp, tracks)  # as replicates, with common parameters
many[2].predict().mean, joint.replicate(2).predict().mean

import jax

jax.config.update("jax_enable_x64", True)
import numpy as np

import gaussjax as gj
from gaussjax.linalg import SparseCholesky, SparseMatrix

mesh = gj.latent.Mesh.lattice(np.arange(20), np.arange(20))
G, C = mesh.stiffness(), SparseMatrix.of(mesh.mass().to_scipy())
slope = jax.jit(jax.grad(lambda kappa: SparseCholesky(kappa**2 * C + G).logdet()))(0.5)

factor = SparseCholesky(C + G)
factor.solve(np.ones(400)), factor.selected_inverse(), factor.sample_precision(jax.random.key(0))

"""The Matérn operator's log-determinant, from the spectrum of its mesh or by factorising."""

import jax
import numpy as np
import pytest
from scipy.spatial import Delaunay

from gaussjax.latent import Matern, Mesh
from gaussjax.latent._meshes.elements import laplacian_spectrum

POINTS = np.random.default_rng(0).random((40, 2))
TRIANGLES = Delaunay(POINTS).simplices
MESHES = {
    "line": (Mesh(np.sort(POINTS[:, 0])), True),
    "plane": (Mesh(POINTS, TRIANGLES), True),
    "graded": (Mesh(np.geomspace(1e-5, 1, 40)), False),
    "pieces": (Mesh(np.r_[POINTS, POINTS + 2], np.r_[TRIANGLES, TRIANGLES + 40]), False),
}


@pytest.mark.parametrize("name", MESHES)
def test_the_log_determinant_and_its_slope_are_those_of_dense_algebra(name):
    mesh, has_spectrum = MESHES[name]
    assert (laplacian_spectrum(mesh) is not None) == has_spectrum
    mass, stiffness = (np.asarray(part.to_dense()) for part in (mesh.mass(), mesh.stiffness()))
    ours = jax.jit(jax.value_and_grad(lambda kappa: Matern(mesh, kappa).compute_logdet(None)))
    for kappa in (0.3, 5.0, 1e3):
        operator = kappa**2 * mass + stiffness
        slope = 2 * kappa * np.trace(np.linalg.solve(operator, mass))
        np.testing.assert_allclose(ours(kappa), (np.linalg.slogdet(operator)[1], slope), rtol=1e-8)

"""Data sets that ngme2 0.6.0 was run on. The simulated ones are stored with the tests."""

import numpy as np

import gaussjax as gj
from gaussjax import latent
from tests.support import ROOT, real_data

STORED = np.load(ROOT / "tests" / "reference" / "latent.npz")


def _spatial(mesh, sites, covariate, noise):
    field = latent.Field(latent.Matern(mesh), sites, noise or latent.Normal(), "space")
    return latent.Model(field, covariates=covariate)


def matern_data(name, noise=None):
    rows = STORED[name]
    mesh = latent.Mesh(STORED["matern_vertices"], STORED["matern_triangles"])
    return _spatial(mesh, rows[:, :2], rows[:, 2], noise), rows[:, 3]


def argo(noise=None):
    data = real_data("argo_float.csv")
    # The mesh has the floats' positions among its vertices, so it is not stored either.
    parts = (f"../reference/latent/argo_mesh_{part}.csv" for part in ("vertices", "triangles"))
    return _spatial(
        latent.Mesh(*map(real_data, parts)), data[["lon", "lat"]], data["sal"], noise
    ), data["temp"].to_numpy()


def ar1_data(n, noise=None):
    rows = STORED[f"ar1_nig_n{n}"]
    field = latent.Field(latent.AR1(n), np.arange(n), noise or latent.Normal(), "time")
    return latent.Model(field, gj.fixed(0.0), covariates=rows[:, :2]), rows[:, 2]

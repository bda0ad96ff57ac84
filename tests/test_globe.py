"""Points and meshes on the sphere, against the haversine formula and spherical harmonics."""

import numpy as np
import pandas as pd
import pytest

import gaussjax as gj
from gaussjax import GaussianProcess, LonLat, kernels, latent
from tests.support import KEY, assert_close, normal_log_density

RADIUS, RANDOM = 6371.0, np.random.default_rng(0)
WORLD = LonLat(RANDOM.uniform(-180, 180, 60), np.degrees(np.arcsin(RANDOM.uniform(-1, 1, 60))))
REGIONS = {
    "date line": LonLat(
        (RANDOM.uniform(170, 190, 60) + 180) % 360 - 180, RANDOM.uniform(-50, -35, 60)
    ),
    "pole": LonLat(RANDOM.uniform(0, 360, 60), RANDOM.uniform(75, 90, 60)),
    "town": LonLat(RANDOM.uniform(10, 10.01, 60), RANDOM.uniform(60, 60.01, 60)),
    "world": WORLD,
}


def chords(points):
    lon, lat = np.radians(points.lon)[:, None], np.radians(points.lat)[:, None]
    haversine = (
        np.sin((lat - lat.T) / 2) ** 2
        + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    )
    return 2 * RADIUS * np.sqrt(haversine)


@pytest.mark.parametrize("solver", ["auto", "vecchia"])
def test_distances_are_chords_in_km(solver, tmp_path):
    y, covariance = RANDOM.normal(size=60), np.exp(-chords(WORLD) / 3000) + 0.04 * np.eye(60)
    gp = GaussianProcess(
        kernels.Exponential(3000.0), WORLD[:59], noise=0.2, solver=solver, neighbours=60
    )
    gj.save(gp, tmp_path / "model.npz")
    gp = gj.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(gp.x.lon, WORLD.lon[:59])
    assert_close(gp.log_prob(y[:59]), normal_log_density(y[:59], covariance[:59, :59]), 1e-10)
    expected = covariance[59:, :59] @ np.linalg.solve(covariance[:59, :59], y[:59])
    assert_close(gp.predict(y[:59], WORLD[59:]).mean, expected, 1e-10)
    with pytest.raises(ValueError, match=r"on the globe.*gj.LonLat"):
        gp.predict(y[:59], [[10.0, 20.0]])


def test_one_place_has_one_position():
    first, second = (
        LonLat([180, 0, 12, -30], [5, 7, 90, -90]),
        LonLat([-180, 360, 99, 1], [5, 7, 90, -90]),
    )
    np.testing.assert_array_equal(first, second)


def test_bad_degrees_are_refused():
    frame = pd.DataFrame({"lat": [1.0], "lon": [2.0]})
    for message, lon, lat in [
        ("In row 1: lat must be in degrees", [0, 40], [0, 120]),
        ("In row 0: lon must be in degrees", [np.nan, 1], [0, 1]),
        ("one shape", [0, 1], [0]),
        ("longitude first", frame.lat, frame.lon),
    ]:
        with pytest.raises(ValueError, match=message):
            LonLat(lon, lat)


@pytest.mark.parametrize(
    "names", [("lon", "lat"), ("Latitude", "Longitude"), ("site_long", "LAT_DD")]
)
def test_degrees_taken_for_a_plane_get_one_warning(names):
    frame = pd.DataFrame(RANDOM.uniform(40, 60, (30, 2)), columns=names)

    def on_mesh(points, built_from):
        return latent.Model(latent.Field(latent.Matern(latent.Mesh.build(built_from)), points))

    builds = (
        lambda x: GaussianProcess(kernels.Exponential(), x),
        lambda x: on_mesh(x, x),
        lambda x: on_mesh(x, x.to_numpy()),
    )
    for build in builds:
        with pytest.warns(UserWarning, match="gj.LonLat") as caught:
            build(frame)
        assert len(caught) == 1
        # A town, a band on the equator, projected metres and other names are no cause.
        for harmless in (
            50 + frame / 1000,
            frame / 4 - 10,
            frame * 1000,
            frame.set_axis(["along", "plate"], axis=1),
        ):
            build(harmless)


@pytest.mark.parametrize("name", REGIONS)
def test_a_mesh_covers_its_points_with_good_triangles(name):
    points = REGIONS[name]
    edge = chords(points).max() / 10
    mesh = latent.Mesh.build(points, max_edge=edge)
    assert_close(np.linalg.norm(mesh.vertices, axis=1), np.full(mesh.size, RADIUS), 1e-12)
    weights = mesh.interpolation(points).to_scipy()
    read = weights @ mesh.vertices
    assert np.abs(RADIUS * read / np.linalg.norm(read, axis=1)[:, None] - points).max() < 1e-7
    corners = mesh.vertices[mesh.triangles]
    sides = np.sort(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2))
    cosines = (sides[:, 1] ** 2 + sides[:, 2] ** 2 - sides[:, 0] ** 2) / (
        2 * sides[:, 1] * sides[:, 2]
    )
    assert np.degrees(np.arccos(cosines)).min() > 20
    assert sides.max() <= edge * (1 if name == "world" else 3) * (1 + 1e-9)
    assert mesh.contains(LonLat(points.lon % 360 - 180, -points.lat)).all() == (name == "world")


def test_a_boundary_and_a_hole_across_the_date_line():
    shore, island = (
        LonLat([170, -170, -170, 170], [0, 0, 20, 20]),
        LonLat([178, -178, -178, 178], [8, 8, 12, 12]),
    )
    mesh = latent.Mesh.build(boundary=shore, holes=[island])
    assert mesh.contains(LonLat([180, 180, 160], [4, 10, 10])).tolist() == [True, False, False]
    with pytest.raises(ValueError, match=r"on the globe.*gj.LonLat"):
        mesh.interpolation([[175.0, 5.0]])


@pytest.mark.slow
def test_a_matern_field_on_the_globe_is_its_series_of_harmonics(tmp_path):
    mesh, kappa, degrees = latent.Mesh.build(WORLD, max_edge=700.0), 3 / RADIUS, np.arange(2000)
    assert_close(mesh.mass().values.sum(), 4 * np.pi * RADIUS**2, 2e-3)
    gj.save(latent.Model(latent.Field(latent.Matern(mesh, kappa), WORLD)), tmp_path / "model.npz")
    model = gj.load(tmp_path / "model.npz")
    spectrum = (
        (2 * degrees + 1)
        / (4 * np.pi * RADIUS**2)
        / (kappa**2 + degrees * (degrees + 1) / RADIUS**2) ** 2
    )
    expected = np.polynomial.legendre.legval(1 - chords(WORLD) ** 2 / (2 * RADIUS**2), spectrum)
    assert_close(model.covariance(), expected, 0.05)
    y = model.sample(KEY)
    assert_close(model.predict(y, WORLD[:5]).sd, model.predict(y).sd[:5], 1e-9)

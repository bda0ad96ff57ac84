"""From a NIfTI file, through detrending and scaling, to a norm curve."""

import os
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gaussjax import spectral
from tests.spectral import dense
from tests.support import KEY, ROOT, assert_close

AFFINE = np.array([[0, -2.0, 0, 90], [3, 0, 0, -120], [0, 0, 2.5, -70], [0, 0, 0, 1]])
VOLUMES = np.random.default_rng(0).integers(100, 200, (2, 3, 4, 9)).astype(np.int16)
TABLE = VOLUMES.reshape(24, 9).T


def save(path, volumes=VOLUMES, kind=nibabel.Nifti1Image, affine=AFFINE):
    nibabel.save(kind(volumes, affine), path)
    return path


@given(st.integers(0, 1000), st.integers(0, 5), st.booleans(), st.integers(-20, 20))
def test_preprocess_agrees_with_polyfit(seed, degree, scale, power):
    X, time = dense.drifting(seed), np.linspace(-1, 1, dense.TIMES)
    wanted = X - np.vander(time, degree + 1) @ np.polyfit(time, X, degree)
    wanted = wanted / wanted.std(axis=0) if scale else wanted * 10.0**power
    found = spectral.preprocess(X.reshape(-1, 3, 4) * 10.0**power, detrend=degree, scale=scale)
    assert_close(found, wanted.reshape(-1, 3, 4), 1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("slope", "degree"), [(0.0, 0), (0.0, 2), (0.37, 1)])
def test_a_constant_voxel_cannot_be_scaled(dtype, slope, degree):
    X = np.random.default_rng(0).normal(size=(30, 70, 70)).astype(dtype)
    X[:, 65, 2] = 1000.1 + slope * np.arange(30)
    with pytest.raises(ValueError, match=r"voxel \(65, 2\) is constant.*mask"):
        spectral.preprocess(X, detrend=degree, scale=True)
    mask = X[0] < 1000
    found = spectral.preprocess(X, detrend=degree, scale=True, mask=mask)
    assert found.dtype == dtype
    np.testing.assert_allclose(found.std(axis=0), mask, atol=1e-6)


def test_preprocess_refuses_gaps_and_too_high_a_degree():
    with pytest.raises(ValueError, match="NaN at time 0"):
        spectral.preprocess(TABLE * np.nan)
    with pytest.raises(ValueError, match="leaves nothing"):
        spectral.preprocess(TABLE, detrend=8)


@pytest.mark.parametrize(
    ("name", "volumes", "kind"),
    [
        ("a scan é.nii.gz", VOLUMES, nibabel.Nifti1Image),
        ("CAPITALS.NII", VOLUMES.astype(np.float64), nibabel.Nifti1Image),
        ("pair.img", VOLUMES.astype(np.uint8), nibabel.Nifti1Pair),
        ("version2.nii", VOLUMES.astype(np.float32), nibabel.Nifti2Image),
        ("five_axes.nii", VOLUMES[..., None], nibabel.Nifti1Image),
    ],
)
def test_reads_every_form_of_file(tmp_path, name, volumes, kind):
    scans = spectral.read_nifti(save(tmp_path / name, volumes, kind), skip=2)
    np.testing.assert_array_equal(scans.values, TABLE[2:])
    assert_close(scans.points, nibabel.affines.apply_affine(AFFINE, np.argwhere(scans.mask)), 1e-15)
    assert scans.time_step is None


def test_applies_the_headers_byte_order_scaling_and_units(tmp_path):
    image = nibabel.Nifti1Image(VOLUMES, AFFINE, nibabel.Nifti1Header(endianness=">"), dtype="i2")
    image.header.set_slope_inter(0.5, 1e9)
    image.header.set_xyzt_units("mm", "msec")
    image.header.set_zooms((3, 2, 2.5, 720))
    nibabel.save(image, tmp_path / "a.nii")
    scans = spectral.read_nifti(str(tmp_path / "a.nii"))
    np.testing.assert_array_equal(scans.values, 0.5 * TABLE + 1e9)
    assert scans.time_step == pytest.approx(0.72)


def test_masks(tmp_path):
    mask, volumes = VOLUMES[..., 0] > 130, VOLUMES.astype(np.float32)
    volumes[~mask] = np.where(np.arange((~mask).sum()) % 2, 7, np.nan)[:, None]
    path = save(tmp_path / "a.nii", volumes)
    stored = save(tmp_path / "mask.nii", np.where(mask, 255, np.nan)[..., None])
    for given_mask in (None, mask, stored):
        scans = spectral.read_nifti(path, mask=given_mask)
        np.testing.assert_array_equal(scans.mask, mask)
        np.testing.assert_array_equal(scans.values, VOLUMES[mask].T)
    flipped = save(tmp_path / "flipped.nii", VOLUMES[..., 0], affine=AFFINE * [-1, 1, 1, 1])
    with pytest.raises(ValueError, match="Resample"):
        spectral.read_nifti(path, mask=flipped)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kept", [0, 60, -60])
def test_a_file_cut_short_is_refused(tmp_path, name, kept):
    path = save(tmp_path / name)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="cannot be read as NIfTI"):
        spectral.read_nifti(path)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nii.bz2", "a.img.gz"])
def test_damage_to_a_compressed_file_is_found_or_harmless(tmp_path, name):
    # Too long for nibabel's first look at the file to reach the checksum.
    volumes = np.random.default_rng(0).random((16, 16, 16, 3), np.float32)
    scans = save(tmp_path / name, volumes)
    mask = save(tmp_path / f"mask-{name}", volumes[..., 0].astype(float))
    for path in (scans, mask):
        good, refused = path.read_bytes(), 0
        for at in [*range(20, len(good), len(good) // 12), -6]:
            data = bytearray(good)
            data[at] ^= 4
            path.write_bytes(data)
            try:
                found = spectral.read_nifti(scans, mask=mask)
            except ValueError as error:
                refused += str(error).startswith(f"{path} cannot be read")
            else:
                np.testing.assert_array_equal(found.values, volumes.reshape(-1, 3).T)
        assert refused >= 12
        path.write_bytes(good)


def with_header(path, **fields):
    data = save(path).read_bytes()
    header = nibabel.Nifti1Header(data[:348])
    for name, value in fields.items():
        header[name] = value
    path.write_bytes(header.binaryblock + data[348:])
    return path


@pytest.mark.parametrize(
    "fields",
    [
        {"dim": [4, 30000, 30000, 30000, 9, 1, 1, 1]},
        {"dim": [4, 2, 2, 4, 9, 1, 1, 1]},
        {"dim": [4, -2, -3, 4, 9, 1, 1, 1]},
        {"dim": [4, 2, 0, 4, 9, 1, 1, 1]},
        {"datatype": 2, "bitpix": 8},
        {"datatype": 3},
        {"vox_offset": 0},
        {"vox_offset": np.inf},
        {"srow_x": [np.nan, 0, 0, 0]},
        {"srow_x": 0},
        {"sform_code": 0, "qform_code": 1, "quatern_b": 3},
        {"scl_slope": 2, "scl_inter": np.inf},
    ],
)
def test_a_header_that_does_not_describe_the_file_is_refused(tmp_path, fields):
    with pytest.raises(ValueError, match="cannot be read as NIfTI"):
        spectral.read_nifti(with_header(tmp_path / "a.nii", **fields))


@pytest.mark.parametrize(
    ("units", "step", "seconds"),
    [(64 + 10, 2, 2), (16 + 7, 500, 0.5), (32, 2, None), (56, 2, None), (8, np.inf, None)],
)
def test_odd_units_and_padding_do_no_harm(tmp_path, units, step, seconds):
    path = with_header(tmp_path / "a.nii", xyzt_units=units, pixdim=[1, 3, 2, 2.5, step, 1, 1, 1])
    path.write_bytes(path.read_bytes() + bytes(16))
    scans = spectral.read_nifti(path)
    np.testing.assert_array_equal(scans.values, TABLE)
    assert scans.time_step == seconds


def test_a_mask_must_match_at_the_far_corner_too(tmp_path):
    volumes = np.arange(400.0).reshape(100, 2, 1, 2)
    path = save(tmp_path / "a.nii", volumes, affine=np.diag([2, 2, 6, 1]))
    rounded, stretched = (
        save(tmp_path / f"{size}.nii", volumes[..., 1], affine=np.diag([size, 2, 6, 1]))
        for size in (2.00001, 2.01)
    )
    assert spectral.read_nifti(path, mask=rounded).mask.all()
    with pytest.raises(ValueError, match="Resample"):
        spectral.read_nifti(path, mask=stretched)


@pytest.mark.parametrize(
    ("volumes", "skip", "message"),
    [
        (VOLUMES[..., 0], 0, r"\(x, y, z, times\)"),
        (VOLUMES, 8, "fewer than 2"),
        (0 * VOLUMES, 0, "No voxel"),
        (VOLUMES.astype(np.complex64), 0, "real numbers"),
    ],
)
def test_other_images_are_refused(tmp_path, volumes, skip, message):
    with pytest.raises(ValueError, match=message):
        spectral.read_nifti(save(tmp_path / "a.nii", volumes), skip=skip)


def test_a_missing_file_or_extra_is_named(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError):
        spectral.read_nifti(tmp_path / "a.nii")
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(ImportError, match="nifti"):
        spectral.read_nifti(tmp_path / "a.nii")


@pytest.fixture
def fmri():
    path = Path(os.environ.get("GAUSSJAX_DATA", ROOT.parent / "shared" / "data")) / "fmri1.nii.gz"
    if not path.exists():
        pytest.skip("fmri1.nii.gz is not distributed with gaussjax; set GAUSSJAX_DATA")
    scans = spectral.read_nifti(path, skip=1)
    assert scans.values.shape == (39, 1800)
    assert scans.time_step == pytest.approx(1.35)
    return spectral.preprocess(scans.values, detrend=2, scale=True), scans.points


def test_real_scan_from_file_to_norm_curve(fmri):
    X, points = fmri
    found = spectral.lag_window(X, points, q=4).norm(dense.THETA)
    for value, theta in zip(np.asarray(found), dense.THETA, strict=True):
        lags = np.subtract.outer(np.arange(39), np.arange(39))
        weights = np.vectorize(lambda h: dense.weight("parzen", min(abs(h) / 4, 1)), "d")(lags)
        matrix = X.T @ (weights * np.exp(-1j * lags * theta)) @ X / (2 * np.pi * 39)
        assert value == pytest.approx(np.linalg.norm(matrix) / 1800, rel=1e-5)


@pytest.mark.study
def test_network_on_a_real_scan(fmri):
    theta = np.linspace(0, np.pi, 20)
    f = spectral.fit_network(*fmri, key=KEY, q=4, progress=False)
    curve, noisy = f.norm(theta), spectral.lag_window(*fmri, q=4).norm(theta)
    assert np.all((curve > 0) & (curve < noisy))
    assert f.holdout_losses.min() < f.holdout_losses[0] < 1

"""Reading a series of scans from a NIfTI file."""

import contextlib
import os
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gaussjax._checks import as_count, import_extra
from gaussjax.spectral._fields import read_mask

_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


class Scans(NamedTuple):
    """What `read_nifti` returns.

    Attributes:
        values: one row for each scan, and one column for each voxel in use.
        points: those voxels' world coordinates, in the file's unit of length.
        mask: True at those voxels, so that `volume[mask] = row` puts a row back on the grid.
        time_step: the seconds between scans, or None if the file does not say.
    """

    values: Float[np.ndarray, "times D"]
    points: Float[np.ndarray, "D 3"]
    mask: Bool[np.ndarray, "x y z"]
    time_step: float | None


def read_nifti(path: str | os.PathLike, *, mask: Any = None, skip: int = 0) -> Scans:
    """Read a 4-D NIfTI file a scan at a time, so that only the voxels in use take up memory.

    Values are float64 if they are stored so, and otherwise float32 unless that would lose digits.

    Args:
        path: of a .nii or .nii.gz file, or of a .hdr and .img pair.
        mask: a boolean array of the shape of one scan, or the path of an image on the same grid
            that is zero or NaN at the voxels to leave out. By default the voxels that never
            change are left out, as is a background of NaN.
        skip: how many scans to drop from the start.
    """
    image = _load(path)
    shape = image.shape
    if len(shape) < 4 or any(size != 1 for size in shape[4:]):
        raise ValueError(
            f"{path} has shape {shape}, but a series of scans has shape (x, y, z, times). Join "
            "single scans with nibabel.concat_images."
        )
    if as_count(skip, "skip", 0) > shape[3] - 2:
        raise ValueError(f"{path} has {shape[3]} scan(s), so skip={skip} leaves fewer than 2.")
    if mask is None:
        used = _changing(_scans(image, path, skip))
        if not used.any():
            raise ValueError(f"No voxel of {path} changes over time. Is it a series of scans?")
    else:
        is_file = isinstance(mask, str | os.PathLike)
        used = read_mask(_mask_image(mask, image) if is_file else mask, shape[:3])
    is_rescaled = (image.dataobj.slope, image.dataobj.inter) != (1, 0)
    dtype = np.float64 if is_rescaled else np.result_type(image.get_data_dtype(), np.float32)
    values = np.empty((shape[3] - skip, used.sum()), dtype)
    for row, scan in zip(values, _scans(image, path, skip), strict=True):
        row[:] = scan[used]
    points = np.argwhere(used) @ image.affine[:3, :3].T + image.affine[:3, 3]
    step = float(image.header.get_zooms()[3]) * _SECONDS.get(image.header.get_xyzt_units()[1], 0)
    return Scans(values, points, used, step if step > 0 else None)


@contextlib.contextmanager
def _reading(path: Any) -> Iterator[None]:
    """Turns the many errors of a damaged file into one."""
    nibabel = import_extra("nibabel", "nifti")
    damage = (nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError)
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except (*damage, EOFError, OSError, ValueError, zlib.error) as error:
        raise ValueError(
            f"{path} cannot be read as NIfTI: {error}. Check that it is complete, and that its "
            "name ends in .nii.gz if it is compressed and in .nii if it is not."
        ) from error


def _load(path: Any) -> Any:
    nibabel = import_extra("nibabel", "nifti")
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, but is a {type(path).__name__}.")
    with _reading(path):
        image = nibabel.load(path)
        if isinstance(image, nibabel.Nifti1Pair):
            # A compressed file would otherwise be unpacked from its start for every scan.
            image = nibabel.load(path, keep_file_open=True)
    if not isinstance(image, nibabel.Nifti1Pair):
        raise ValueError(f"{path} holds a {type(image).__name__}. Convert it to a NIfTI volume.")
    if image.get_data_dtype().kind not in "iuf":
        raise ValueError(
            f"{path} holds values of type {image.get_data_dtype()}. Convert them to real numbers."
        )
    return image


def _scans(image: Any, path: Any, skip: int) -> Iterator[np.ndarray]:
    for time in range(skip, image.shape[3]):
        with _reading(path):
            scan = np.asarray(image.dataobj[:, :, :, time])
        yield scan.reshape(image.shape[:3])


def _changing(scans: Iterator[np.ndarray]) -> Bool[np.ndarray, "x y z"]:
    """A voxel that is NaN only at times counts, so that it is reported rather than dropped."""
    first = next(scans)
    changes = np.zeros(first.shape, bool)
    for scan in scans:
        changes |= (scan != first) & ~(np.isnan(scan) & np.isnan(first))
    return changes


def _mask_image(path: Any, scans: Any) -> Bool[np.ndarray, "x y z"]:
    image = _load(path)
    is_one_volume = image.shape[:3] == scans.shape[:3] and all(n == 1 for n in image.shape[3:])
    tolerance = 0.01 * np.abs(scans.affine[:3, :3]).max()
    if not is_one_volume or not np.allclose(image.affine, scans.affine, rtol=0, atol=tolerance):
        raise ValueError(
            f"The mask {path}, of shape {image.shape}, is not one volume on the scans' grid, of "
            f"shape {scans.shape[:3]}: the shapes or the affines differ. Resample it to that grid."
        )
    with _reading(path):
        return np.nan_to_num(image.get_fdata()).reshape(scans.shape[:3]) != 0

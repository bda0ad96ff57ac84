"""Reading a series of scans from a NIfTI file."""

import contextlib
import gzip
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gaussjax._core.checks import as_count, import_extra
from gaussjax._data.types import Data
from gaussjax.spectral._fields import read_mask

# By the code of the unit of time, which is these three bits of xyzt_units.
_TIME_BITS, _SECONDS = 0x38, {8: 1.0, 16: 1e-3, 24: 1e-6}
# A mask's voxels may lie this share of a voxel from those of the scans. Affines are rounded.
_SLACK = 0.05


class Scans(NamedTuple):
    """What `read_nifti` returns.

    Attributes:
        values: one row for each scan, and one column for each voxel in use.
        points: those voxels' world coordinates, in the file's unit of length.
        mask: True at those voxels, so that `volume[mask] = row` puts a row back on the grid.
        time_step: the seconds between scans, or None if the file does not say.

    Example:
        scans = spectral.read_nifti("rest.nii.gz")
        scans.values.shape, scans.time_step
    """

    values: Float[np.ndarray, "times D"]
    points: Float[np.ndarray, "D 3"]
    mask: Bool[np.ndarray, "x y z"]
    time_step: float | None


def read_nifti(
    path: str | os.PathLike, *, mask: Data | str | os.PathLike | None = None, skip: int = 0
) -> Scans:
    """Read a 4-D NIfTI file a scan at a time, so that only the voxels in use take up memory.

    Values are float64 if they are stored so, and otherwise float32 unless that would lose digits.

    Args:
        path: of a .nii or .nii.gz file, or of a .hdr and .img pair.
        mask: a boolean array of the shape of one scan, or the path of an image on the same grid
            that is zero or NaN at the voxels to leave out. By default the voxels that never
            change are left out, as is a background of NaN.
        skip: how many scans to drop from the start.

    Returns:
        `Scans`, with the values of shape (times, voxels) and the voxels' coordinates.

    Raises:
        ValueError: for a damaged file, or a mask on another grid.

    Example:
        spectral.read_nifti("rest.nii.gz", skip=5).values.shape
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
        mask = _mask_image(mask, image) if isinstance(mask, str | os.PathLike) else mask
        used = read_mask(mask, shape[:3])
    is_rescaled = (image.dataobj.slope, image.dataobj.inter) != (1, 0)
    dtype = np.float64 if is_rescaled else np.result_type(image.get_data_dtype(), np.float32)
    values = np.empty((shape[3] - skip, used.sum()), dtype)
    for row, scan in zip(values, _scans(image, path, skip), strict=True):
        row[:] = scan[used]
    points = np.argwhere(used) @ image.affine[:3, :3].T + image.affine[:3, 3]
    unit = _SECONDS.get(int(image.header["xyzt_units"]) & _TIME_BITS, 0)
    step = float(image.header.get_zooms()[3]) * unit
    return Scans(values, points, used, step if 0 < step < math.inf else None)


@contextlib.contextmanager
def _reading(path: str | os.PathLike) -> Iterator[None]:
    """Turns the many errors of a damaged file into one."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} cannot be read as NIfTI: {error}. Check that it is complete, and that its "
            "name ends in .nii.gz if it is compressed and in .nii if it is not."
        ) from error


def _load(path: str | os.PathLike) -> Any:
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
    with _reading(path):
        sizes = {part: _verified_size(file.filename) for part, file in image.file_map.items()}
        _check_header(image, sizes["image"], is_single="header" not in sizes)
    return image


def _verified_size(name: str) -> int:
    """Its bytes once unpacked. A checksum is tested at the end, which nibabel never reads."""
    openers = import_extra("nibabel.openers", "nifti")
    suffix = os.path.splitext(name)[1].lower()
    if suffix not in openers.Opener.compress_ext_map:
        return os.path.getsize(name)
    with gzip.open(name) if suffix == ".gz" else openers.Opener(name) as file:
        return sum(map(len, iter(lambda: file.read(2**20), b"")))


def _check_header(image: Any, size: int, *, is_single: bool) -> None:
    """An uncompressed file has no checksum, but its header must at least describe it."""
    shape, start, width = image.shape, image.dataobj.offset, image.get_data_dtype().itemsize
    if min(shape, default=0) < 1 or start < is_single * image.header.sizeof_hdr:
        raise ValueError(f"its header puts values of shape {shape} at byte {start}")
    needed = math.prod(shape) * width
    spare = size - start - needed
    # Padding is harmless. Room for whole slices shows that the shape or the type is wrong.
    if spare < 0 or (spare and any(spare % (needed // n) == 0 for n in (*shape, width))):
        raise ValueError(
            f"its header describes {needed:,} bytes of values, of shape {shape}, but it holds "
            f"{size - start:,}"
        )
    if not np.isfinite(image.affine).all() or not (_voxel_sizes(image) > 0).all():
        raise ValueError("its affine does not give each voxel a place of its own")


def _voxel_sizes(image: Any) -> np.ndarray:
    """Along the axes that have more than one voxel."""
    axes = [axis for axis, n in enumerate(image.shape[:3]) if n > 1]
    return np.linalg.norm(image.affine[:3, axes], axis=0)


def _scans(image: Any, path: str | os.PathLike, skip: int) -> Iterator[np.ndarray]:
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


def _mask_image(path: str | os.PathLike, scans: Any) -> Bool[np.ndarray, "x y z"]:
    image = _load(path)
    is_one_volume = image.shape[:3] == scans.shape[:3] and all(n == 1 for n in image.shape[3:])
    # A small difference in the voxels' size or direction adds up towards the far corners.
    corners = np.array(list(itertools.product(*((0, n - 1) for n in scans.shape[:3]), [1])))
    apart = np.linalg.norm(corners @ (image.affine - scans.affine).T, axis=1).max()
    if not is_one_volume or apart > _SLACK * _voxel_sizes(scans).min(initial=np.inf):
        raise ValueError(
            f"The mask {path}, of shape {image.shape}, is not one volume on the scans' grid, of "
            f"shape {scans.shape[:3]}: the shapes or the affines differ. Resample it to that grid."
        )
    with _reading(path):
        return np.nan_to_num(image.get_fdata()).reshape(scans.shape[:3]) != 0

"""Linear finite elements on segments and triangles."""

import abc
import functools
import hashlib
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from gaussjax._core.checks import as_finite
from gaussjax._data.rows import name_rows
from gaussjax._data.types import Data
from gaussjax.linalg import SparseMatrix
from gaussjax.linalg._indexing import fresh_views, take

# Up to this many nodes, all the eigenvalues take less time than compiling one factorisation.
_SPECTRUM_UP_TO = 1500
# Each has the rounding error of the largest. This ratio leaves the least of them nine digits.
_WIDEST_SPECTRUM = 1e7


class Elements(abc.ABC):
    """A domain cut into cells. Equal by content, so that it can be static under `jit`."""

    # The corners of each cell, its length or area, and the gradient of each corner's hat function.
    _cells: Int[np.ndarray, "cells corners"]
    _measures: Float[np.ndarray, " cells"]
    _gradients: Float[np.ndarray, "cells corners d"]
    vertices: Float[np.ndarray, "n *d"]

    __getattribute__ = fresh_views("_measures", "_gradients", "_lumped")

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.vertices)

    @property
    def dimension(self) -> int:
        return self._cells.shape[1] - 1

    def mass(self, *, lumped: bool = True) -> SparseMatrix:
        """The mass matrix ∫ φᵢ φⱼ of the linear elements φ.

        Args:
            lumped: whether to give the diagonal matrix of its row sums, as the operators use.

        Returns:
            A square `linalg.SparseMatrix`.

        Example:
            mesh.mass().values.sum()  # the area
        """
        if lumped:
            return SparseMatrix.diagonal(self._lumped)
        corners = self.dimension + 1
        local = (1 + np.eye(corners)) / (corners * (corners + 1))
        return self._assemble(self._measures[:, None, None] * local)

    def stiffness(self, tensor: Data | None = None) -> SparseMatrix:
        """The stiffness matrix ∫ ∇φᵢ · H ∇φⱼ of the linear elements φ.

        Args:
            tensor: H, as one d x d matrix or one for each cell. The identity by default.

        Returns:
            A square `linalg.SparseMatrix`.

        Example:
            mesh.stiffness(np.diag([4.0, 1.0]))
        """
        if tensor is None:
            return self._laplacian
        d, tensor = self._gradients.shape[-1], as_finite(tensor, "tensor")
        if np.shape(tensor) not in ((d, d), (len(self._cells), d, d)):
            raise ValueError(
                f"tensor must have shape ({d}, {d}) or ({len(self._cells)}, {d}, {d}), but has "
                f"{np.shape(tensor)}."
            )
        weighted = self._measures[:, None, None] * self._gradients
        return self._assemble(weighted @ tensor @ self._gradients.swapaxes(1, 2))

    def advection(self, velocity: Data) -> SparseMatrix:
        """∫ φᵢ v · ∇φⱼ, for one velocity of shape (d,), or one at each node.

        Args:
            velocity: shape (d,), or (nodes, d).

        Returns:
            A square `linalg.SparseMatrix`.

        Example:
            mesh.advection([1.0, 0.0])
        """
        d, at_corners = self.dimension, self._at_corners(velocity)
        moments = (at_corners.sum(axis=1, keepdims=True) + at_corners) / ((d + 1) * (d + 2))
        slopes = (moments[:, :, None, :] * self._gradients[:, None]).sum(axis=-1)
        return self._assemble(self._measures[:, None, None] * slopes)

    @abc.abstractmethod
    def interpolation(self, points: Data) -> SparseMatrix:
        """The matrix that takes values at the nodes to values at these points.

        Args:
            points: shape (m,) on a line, (m, 2) in a plane, or a `LonLat`.

        Returns:
            A `linalg.SparseMatrix`, with a row for each point and a column for each node.

        Raises:
            ValueError: naming the rows, for points outside the mesh.

        Example:
            mesh.interpolation(sites) @ mesh.vertices[:, 0]
        """

    @property
    def _width(self) -> int:
        """The number of columns that give a point."""
        return self.dimension

    @property
    def _extent(self) -> float:
        return float(self._measures.sum() ** (1 / self.dimension))

    @property
    def _spacing(self) -> float:
        return float(np.median(self._lumped) ** (1 / self.dimension))

    @functools.cached_property
    def _lumped(self) -> Float[np.ndarray, " n"]:
        corners = self.dimension + 1
        return np.bincount(self._cells.ravel(), self._measures.repeat(corners) / corners, self.size)

    @functools.cached_property
    def _laplacian(self) -> SparseMatrix:
        return self.stiffness(np.eye(self._gradients.shape[-1]))

    def _at_corners(self, velocity: Any) -> Any:
        d, velocity = self._gradients.shape[-1], as_finite(velocity, "velocity")
        if d == 1 and velocity.shape in ((), (self.size,)):
            velocity = velocity[..., None]
        if velocity.shape not in ((d,), (self.size, d)):
            raise ValueError(
                f"velocity must have shape ({d},) or ({self.size}, {d}), but has {velocity.shape}."
            )
        if velocity.ndim == 2:
            return take(velocity, self._cells)
        return velocity[None, None] * np.ones((1, self.dimension + 1, 1))

    def _assemble(self, local: Float[Any, "cells corners corners"]) -> SparseMatrix:
        rows, columns = np.broadcast_arrays(self._cells[:, :, None], self._cells[:, None, :])
        return SparseMatrix.from_entries(local, rows, columns, (self.size, self.size))

    def _from_corners(self, cells: Any, weights: Float[Any, "m corners"]) -> SparseMatrix:
        """One row for each of these cells. Zeros stay, so that the pattern has a steady size."""
        columns = self._cells[cells]
        rows = np.arange(len(columns))[:, None] + 0 * columns
        return SparseMatrix.from_entries(weights, rows, columns, (len(columns), self.size))

    @functools.cached_property
    def _digest(self) -> bytes:
        parts = (self.vertices, self._cells, self._measures)
        return hashlib.sha1(b"".join(p.tobytes() for p in parts), usedforsecurity=False).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._digest == other._digest


def segment_gradients(lengths: Float[np.ndarray, " cells"]) -> Float[np.ndarray, "cells 2 1"]:
    return np.array([[-1.0], [1.0]]) / lengths[:, None, None]


def read_cells(cells: Data, name: str, corners: int, size: int) -> Int[np.ndarray, "cells corners"]:
    """Indices of vertices, which must use them all."""
    array = as_finite(cells, name)
    if array.ndim != 2 or array.shape[1] != corners or not len(array):
        raise ValueError(f"{name} must have shape (m, {corners}), but has {array.shape}.")
    bad = ((array != np.round(array)) | (array < 0) | (array >= size)).any(axis=1)
    if bad.any():
        raise ValueError(
            f"{name} must hold vertex numbers from 0 to {size - 1}, but does not in "
            f"{name_rows(np.flatnonzero(bad))}. Numbers from R or MATLAB need 1 subtracted."
        )
    if len(unused := np.setdiff1d(np.arange(size), array)):
        raise ValueError(f"No cell of {name} uses vertices in {name_rows(unused)}. Drop them.")
    return array.astype(int)


@functools.lru_cache(maxsize=8)
def laplacian_spectrum(mesh: Elements) -> Float[np.ndarray, " n"] | None:
    """The eigenvalues of C⁻¹G. None for a mesh that is large, very uneven, or in several pieces."""
    if mesh.size > _SPECTRUM_UP_TO:
        return None
    corners, scale = mesh._cells, mesh._lumped**-0.5
    local = mesh._measures[:, None, None] * mesh._gradients @ mesh._gradients.swapaxes(1, 2)
    # From the cells, so that it has double precision whatever JAX has.
    stiffness = np.zeros((mesh.size, mesh.size))
    np.add.at(stiffness, (corners[:, :, None], corners[:, None]), local)
    values = np.linalg.eigvalsh(stiffness * np.outer(scale, scale))
    values[0] = 0  # That of a constant.
    return values if values[-1] < _WIDEST_SPECTRUM * values[1] else None

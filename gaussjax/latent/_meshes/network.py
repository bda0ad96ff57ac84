"""Networks of edges, such as roads and rivers."""

from typing import Any

import numpy as np
from jaxtyping import Float

from gaussjax._core.checks import as_numbers
from gaussjax._data.rows import refuse
from gaussjax._data.types import Data
from gaussjax.latent._meshes.elements import Elements, read_cells, segment_gradients
from gaussjax.latent._places import read_known, read_points
from gaussjax.linalg import SparseMatrix
from gaussjax.linalg._sparse.pattern import ranges

_PAIRS_AT_ONCE = 2**21
_MOST_NODES = 50_000_000


class Network(Elements):
    """A metric graph. A field on it is continuous, and its slopes at a junction add up to zero.

    These Kirchhoff conditions give the Matérn fields of Bolin, Simas and Wallin (2024).

    A point is a row (edge, fraction): the number of an edge, and the share of the way from its
    first vertex to its second. `locate` finds these for coordinates.

    Args:
        vertices: coordinates, of shape (n, d).
        edges: shape (m, 2), with vertices counted from 0.
        lengths: those of the edges, if they are not straight.
        max_edge: longer edges are divided evenly. The new nodes follow the given vertices.

    Example:
        rivers = latent.Network([[0, 0], [1, 0], [2, 1], [2, -1]], [[0, 1], [1, 2], [1, 3]])
        latent.Field(latent.Matern(rivers), at=rivers.locate([[0.5, 0.0]]))
    """

    def __init__(
        self,
        vertices: Data,
        edges: Data,
        *,
        lengths: Data | None = None,
        max_edge: float | None = None,
    ):
        corners = read_known(vertices, "vertices")
        corners = read_points(corners, (*corners.shape, 1, 1)[1], "vertices")
        self.edges = read_cells(edges, "edges", 2, len(corners))
        starts, sides = corners[self.edges[:, 0]], np.diff(corners[self.edges], axis=1)[:, 0]
        straight = np.linalg.norm(sides, axis=1)
        self.lengths = straight if lengths is None else read_points(lengths, 1, "lengths")[:, 0]
        if len(self.lengths) != len(sides):
            raise ValueError(f"lengths has {len(self.lengths)} entries, for {len(sides)} edges.")
        refuse(self.lengths <= 0, "an edge has no length.")
        longest = np.inf if max_edge is None else _read_distance(max_edge, "max_edge")
        if longest == 0 or self.lengths.sum() > _MOST_NODES * longest:
            raise ValueError(
                f"max_edge={longest:g} would need over {_MOST_NODES:,} nodes. It must be a "
                "positive length, in the units of the edges."
            )

        self._max_edge = None if max_edge is None else longest
        self._pieces = np.maximum(np.ceil(self.lengths / longest - 1e-9), 1).astype(int)
        piece, edge = ranges(0 * self._pieces, self._pieces)
        inner = piece > 0
        first = np.where(inner, len(corners) + np.cumsum(inner) - 1, self.edges[edge, 0])
        second = np.where(piece == self._pieces[edge] - 1, self.edges[edge, 1], np.roll(first, -1))
        between = starts[edge] + (piece / self._pieces[edge])[:, None] * sides[edge]
        self.vertices = np.concatenate([corners, between[inner]])
        self._cells = np.stack([first, second], axis=1)
        self._measures = (self.lengths / self._pieces)[edge]
        self._gradients = segment_gradients(self._measures)

    def interpolation(self, points: Data) -> SparseMatrix:
        edge, fraction = read_points(points, 2, "points").T
        refuse(
            ~np.isin(edge, np.arange(len(self.edges))) | (fraction < 0) | (fraction > 1),
            "the point is outside the network. A point is (edge, fraction), with an edge from 0 to "
            f"{len(self.edges) - 1} and a fraction from 0 to 1. locate converts coordinates.",
        )
        pieces = self._pieces[edge.astype(int)]
        piece = np.minimum((fraction * pieces).astype(int), pieces - 1)
        cells = np.cumsum(self._pieces)[edge.astype(int)] - pieces + piece
        along = fraction * pieces - piece
        return self._from_corners(cells, np.stack([1 - along, along], axis=1))

    def locate(self, coordinates: Data, within: float | None = None) -> Float[np.ndarray, "n 2"]:
        """The nearest point of the network to each of some coordinates, taking edges as straight.

        Args:
            coordinates: shape (m, d).
            within: the furthest that one may lie from it. By default 1% of the mean edge.

        Returns:
            Shape (m, 2): the edge, and the fraction of the way along it.

        Raises:
            ValueError: naming the rows that lie too far away.

        Example:
            latent.Network([[0, 0], [1, 0], [1, 1]], [[0, 1], [1, 2]]).locate([[1.0, 0.25]])
        """
        points = read_points(coordinates, self.vertices.shape[1], "coordinates")
        starts, ends = self.vertices[self.edges.T]
        sides, found = ends - starts, []
        at_once = max(_PAIRS_AT_ONCE // len(sides), 1)
        for piece in np.split(points, range(at_once, len(points), at_once)):
            offsets = piece[:, None] - starts
            along = (offsets * sides).sum(axis=-1) / np.maximum((sides**2).sum(axis=1), 1e-300)
            along = np.clip(along, 0, 1)
            distance = np.linalg.norm(offsets - along[..., None] * sides, axis=-1)
            edge = distance.argmin(axis=1)
            found.append([edge, along[np.arange(len(edge)), edge], distance.min(axis=1)])
        edge, fraction, distance = np.concatenate(found, axis=1)
        usual = 0.01 * np.linalg.norm(sides, axis=1).mean()
        within = usual if within is None else _read_distance(within, "within")
        refuse(distance > within, f"the point is over {within:g} from the network. Raise within.")
        return np.stack([edge, fraction], axis=1)

    def _arguments(self) -> dict[str, Any]:
        graph = {"vertices": self.vertices[: self.edges.max() + 1], "edges": self.edges}
        return graph | {"lengths": self.lengths, "max_edge": self._max_edge}

    _width = 2

    @property
    def _extent(self) -> float:
        return float(np.sqrt(self.lengths.sum() * self.lengths.mean()))

    def __repr__(self) -> str:
        return f"Network({len(self.edges):,} edges, {self.size:,} nodes)"


def _read_distance(value: object, name: str) -> float:
    distance = as_numbers(value, name)
    if distance.ndim or not distance >= 0:
        raise ValueError(f"{name} must be a positive length, but is {value!r}.")
    return float(distance)

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

from gaussjax.latent import Mesh, Network
from gaussjax.latent._meshes import triangulation
from tests.support import assert_close, real_data, reference

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.random((40, 2)) * [3, 1]
PLANE = Mesh(POINTS, Delaunay(POINTS).simplices)
LINE = Mesh(np.sort(RANDOM.random(9)))
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


def dense(matrix):
    return matrix.to_scipy().toarray()


def lengths_and_angles(mesh):
    corners = mesh.vertices[mesh.triangles]
    sides = np.roll(corners, 1, axis=1) - corners
    lengths = np.linalg.norm(sides, axis=-1)
    units = sides / lengths[..., None]
    return lengths, np.degrees(np.arccos(-np.sum(units * np.roll(units, 1, axis=1), axis=-1)))


def area(ring):
    x, y = (ring - ring[0]).T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


@pytest.mark.parametrize("mesh", [LINE, PLANE, Mesh.lattice([0, 1, 3], [0, 0.5, 1, 2])])
def test_matrices_agree_with_scikit_fem(mesh):
    if mesh.dimension == 1:
        basis = skfem.Basis(skfem.MeshLine(mesh.vertices.copy()), skfem.ElementLineP1(), intorder=3)
    else:
        peer = skfem.MeshTri(mesh.vertices.T.copy(), mesh.triangles.T.copy())
        basis = skfem.Basis(peer, skfem.ElementTriP1(), intorder=3)

    def assembled(form):
        return skfem.BilinearForm(form).assemble(basis).toarray()

    mass, nodes = assembled(lambda u, v, w: u * v), mesh.vertices.reshape(mesh.size, -1)
    assert_close(dense(mesh.mass(lumped=False)), mass, 1e-12)
    assert_close(dense(mesh.mass()), np.diag(mass.sum(axis=1)), 1e-12)
    assert_close(dense(mesh.stiffness()), assembled(lambda u, v, w: dot(grad(u), grad(v))), 1e-12)
    flow = assembled(lambda u, v, w: dot(1 - 2 * w.x[::-1], grad(u)) * v)
    assert_close(dense(mesh.advection(1 - 2 * nodes[:, ::-1])), flow, 1e-12)
    inside = nodes[mesh._cells[::3]].swapaxes(1, 2) @ RANDOM.dirichlet(np.ones(mesh.dimension + 1))
    assert_close(dense(mesh.interpolation(inside)), basis.probes(inside.T).toarray(), 1e-11)


def test_matrices_agree_with_fmesher():
    line, plane = reference("operators")["meshes"].values()
    mesh = Mesh(plane["vertices"], plane["triangles"])
    for own, known in ((Mesh(line["loc"]), line), (mesh, plane)):
        found = own.mass(), own.mass(lumped=False), own.stiffness()
        for matrix, name in zip(found, ("C", "C_consistent", "G"), strict=True):
            assert_close(dense(matrix), known[name], 1e-10)
    for x, first in zip("xy", np.eye(2), strict=True):
        # There the derivative is on the row's function.
        assert_close(dense(mesh.advection(first)).T, plane[f"B{x}"], 1e-10)
        for y, second in zip("xy", np.eye(2), strict=True):
            assert_close(dense(mesh.stiffness(np.outer(first, second))), plane[f"H{x}{y}"], 1e-10)


def test_vertices_and_edges_count_as_inside():
    far = Mesh(1e6 + 100 * POINTS, PLANE.triangles)
    assert_close(dense(far.interpolation(far.vertices)), np.eye(40), 1e-9)
    assert far.contains(far.vertices[far.triangles[:, :2]].mean(axis=1)).all()
    assert_close(dense(LINE.interpolation(LINE.vertices)), np.eye(9), 1e-12)


@settings(max_examples=12)
@given(
    st.integers(0, 2**31), st.integers(2, 200), st.floats(15, 30), st.sampled_from([1e-4, 1, 1e5])
)
def test_a_mesh_around_points_keeps_its_promises(seed, n, angle, unit):
    points = unit * (50 + np.random.default_rng(seed).normal(size=(n, 2)))
    mesh = Mesh.build(
        points, max_edge=0.5 * unit, min_angle=angle, merge=0.1 * unit, extension=unit
    )
    lengths, angles = lengths_and_angles(mesh)
    assert angles.min() >= angle - 1e-6
    assert lengths.max() <= 1.5 * unit * (1 + 1e-6)
    assert lengths[mesh._locate(points)[0]].min(axis=1).max() <= 0.5 * unit * (1 + 1e-6)
    assert mesh.contains(points + unit * np.array([0.7, -0.7])).all()
    nearest = np.linalg.norm(points[:, None] - mesh.vertices, axis=-1).min(axis=1)
    assert nearest.max() <= 0.1 * unit


def test_a_mesh_inside_a_polygon_with_a_hole():
    shore = np.array([[0.0, 0], [4, 0], [4, 1], [1.5, 1.5], [1, 4], [0, 4], [0, 0]])
    mesh = Mesh.build(
        [[2, 0.5], [2.01, 0.5], [0, 1]], boundary=shore, holes=[0.3 + SQUARE / 2], max_edge=0.3
    )
    lengths, angles = lengths_and_angles(mesh)
    assert lengths.max() <= 0.3 * (1 + 1e-6)
    assert angles.min() >= 21
    assert mesh.mass().values.sum() == pytest.approx(area(shore) - 0.25)
    assert mesh.contains([[0.5, 0.5], [3, 3], [0.1, 3.9]]).tolist() == [False, False, True]
    assert [2, 0.5] in mesh.vertices.tolist()
    assert [2.01, 0.5] not in mesh.vertices.tolist()
    assert mesh.size < 3 * area(shore) / 0.3**2
    assert Mesh.build(boundary=shore, extension=1.0).contains([[3, 3], [-0.9, 2]]).all()


def block(left, bottom, right, top):
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]], float)


def within(points, convex):
    sides, offsets = np.roll(convex, -1, axis=0) - convex, points[:, None] - convex
    turns = sides[:, 0] * offsets[..., 1] - sides[:, 1] * offsets[..., 0]
    return (turns > 0).all(axis=1) | (turns < 0).all(axis=1)


SEEDS = [range(60), pytest.param(range(60, 1500), marks=pytest.mark.study)]


@pytest.mark.parametrize("seeds", SEEDS)
def test_holes_that_touch_overlap_and_reach_outside(seeds):
    """Blocks on a lattice, whose cells give the area. Once turned, their sides only nearly meet."""
    cells = np.indices((8, 8)).reshape(2, -1).T - 0.5
    for seed in seeds:
        random = np.random.default_rng(seed)
        corners = random.integers(-1, 5, (random.integers(1, 5), 2))
        holes = [block(*low, *low + random.integers(1, 4, 2)) for low in corners]
        margin = random.choice([0, 0, 3])
        is_land = within(cells, block(0, 0, 6, 6)) | (margin > 0)
        covers = np.array([within(cells, hole) for hole in holes])
        angle, unit = random.choice([0, 0.3, np.pi / 2]), random.choice([1e-3, 1, 1e3])
        turn = unit * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        origin, blur = unit * random.choice([0, 1e3, 5e6]), random.choice([0, 1e-15, 1e-10])
        shore, *islands = (
            (ring + blur * random.uniform(-1, 1, (4, 2)))[:: random.choice([1, -1])] @ turn + origin
            for ring in (block(0, 0, 6, 6), *holes)
        )
        options = {"boundary": shore, "max_edge": 0.9 * unit, "extension": margin * unit}
        if not (covers & is_land & (covers.sum(axis=0) == 1)).any(axis=1).all():
            with pytest.raises(ValueError, match="leaves nothing out"):
                Mesh.build(holes=islands, **options)
            continue
        mesh, is_cut = Mesh.build(holes=islands, **options), covers.any(axis=0)
        whole = Mesh.build(**options)._measures.sum() / unit**2 if margin else 36
        assert mesh._measures.sum() / unit**2 == pytest.approx(whole - (is_cut & is_land).sum())
        np.testing.assert_array_equal(mesh.contains(cells @ turn + origin), is_land & ~is_cut)
        assert lengths_and_angles(mesh)[1].min() >= 21 - 1e-3, seed


@pytest.mark.parametrize("seeds", SEEDS)
def test_holes_that_cross_at_any_angle(seeds):
    for seed in seeds:
        random = np.random.default_rng(seed)
        holes = random.uniform(-0.2, 1.2, (3, 3, 2))
        points = random.uniform(-0.1, 1.1, (500, 2))
        covers = np.array([within(points, hole) for hole in holes])
        try:
            mesh = Mesh.build(boundary=SQUARE, holes=holes, max_edge=0.2)
        except ValueError as error:
            idle = int(str(error).removeprefix("holes[")[0])
            assert not (covers[idle] & within(points, SQUARE) & (covers.sum(axis=0) == 1)).any()
            continue
        wanted = within(points, SQUARE) & ~covers.any(axis=0)
        np.testing.assert_array_equal(mesh.contains(points), wanted)


@pytest.mark.parametrize(
    ("shore", "size", "outside"),
    [
        ([[0, 0], [2, 0], [1, 1], [2, 2], [0, 2], [1, 1]], 2, [0.2, 1]),  # An hourglass.
        ([[0, 0], [4, 0], [4, 2], [2, 0], [0, 2]], 4, [2, 1]),  # A corner on a side.
        ([[0, 0], [2, 0], [3, 0], [2, 0], [2, 2], [0, 2]], 4, [2.5, 0]),  # A spike of no width.
        ([*3 * SQUARE, [0, 0], *1 + SQUARE[[0, 3, 2, 1, 0]]], 8, [1.5, 1.5]),  # A keyhole.
    ],
)
def test_a_boundary_that_touches_itself(shore, size, outside):
    mesh = Mesh.build(boundary=shore, max_edge=0.5)
    assert mesh.mass().values.sum() == pytest.approx(size)
    assert not mesh.contains([outside])[0]


def test_a_narrow_gap_is_meshed_until_it_needs_too_many_vertices(monkeypatch):
    def build(gap):
        holes = [block(0.2, 0.4, 0.5, 0.6), block(0.5 + gap, 0.45, 0.8, 0.65)]
        return Mesh.build(boundary=SQUARE, holes=holes)

    assert build(1e-4).contains([[0.50005, 0.5], [0.5002, 0.5]]).tolist() == [True, False]
    monkeypatch.setattr(triangulation, "_MOST_FOR_ANGLES", 1000)
    with pytest.raises(ValueError, match=r"near \(0.5.*almost touch"):
        build(1e-8)


def test_the_shore_of_a_lagoon():
    shore = real_data("cienaga_border.csv").to_numpy()
    mesh = Mesh.build(boundary=shore, max_edge=1500)
    assert mesh.mass().values.sum() == pytest.approx(area(shore))
    assert lengths_and_angles(mesh)[0].max() <= 1500.01


def test_a_network_without_junctions_is_a_line():
    network = Network([[0, 0], [3, 4], [3, 6]], [[0, 1], [2, 1]], max_edge=2)
    line = Mesh([0, 5 / 3, 10 / 3, 5, 7])
    order = np.ix_([0, 3, 4, 1, 2], [0, 3, 4, 1, 2])
    assert_close(dense(network.stiffness())[order], dense(line.stiffness()), 1e-12)
    assert_close(dense(network.mass())[order], dense(line.mass()), 1e-12)
    at = network.locate([[1.5, 2], [3.001, 5.5], [3, 6]])
    assert_close(at, [[0, 0.5], [1, 0.25], [1, 0]], 1e-12)
    assert_close(
        dense(network.interpolation(at))[:, order[1][0]],
        dense(line.interpolation([2.5, 6.5, 7])),
        1e-12,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: PLANE.interpolation([POINTS[0], [9, 9], [-1, 0]]),
            "rows 1, 2: the point is outside",
        ),
        (lambda: LINE.interpolation([0.5, 2]), "row 1: the point is outside"),
        (lambda: PLANE.interpolation([[np.nan, 0]]), "row 0: points is NaN"),
        (lambda: PLANE.interpolation([0.5, 0.5, 0.5]), r"shape \(n, 2\)"),
        (
            lambda: Mesh([[0, 0], [1, 1], [2, 2], [0, 1]], [[0, 1, 3], [0, 1, 2]]),
            "degenerate.* row 1",
        ),
        (lambda: Mesh(SQUARE, [[1, 2, 3], [1, 3, 4]]), "row 1. Numbers from R"),
        (lambda: Mesh(SQUARE, [[0, 1, 2]]), "uses vertices in row 3"),
        (lambda: Mesh(SQUARE, [[0, 1, 2], [0, 2, 3], [2, 1, 0]]), "row 2: triangles repeats"),
        (lambda: Mesh(SQUARE), "needs triangles"),
        (lambda: Mesh([0, 2, 2, 3]), "row 2: vertices must increase"),
        (lambda: Mesh.build(), "points, a boundary"),
        (
            lambda: Mesh.build([[0.5, 0.5], [2, 2]], boundary=SQUARE),
            "row 1: .* outside the boundary",
        ),
        (
            lambda: Mesh.build(boundary=SQUARE[[0, 2, 1, 3]] + [[0, 0], [0.13, 0], [0, 0], [0, 0]]),
            "crosses",
        ),
        (lambda: Mesh.build(1e5 * POINTS, max_edge=0.1), "units"),
        (lambda: Mesh.build(POINTS, min_angle=45), "min_angle"),
        (lambda: Mesh.build(POINTS, min_angle=None), "min_angle"),
        (lambda: Mesh.build(POINTS, max_edge=(0.1, 0.5)), "max_edge must be a positive length"),
        (lambda: Mesh.build(POINTS, extension=1e6), "millions"),
        (lambda: Mesh.build(POINTS + 1e14), "Subtract an origin"),
        (lambda: Mesh.build(POINTS, holes=3), "list of polygons"),
        (lambda: Mesh.build(boundary=SQUARE, holes=[SQUARE]), "no area"),
        (lambda: Mesh.build(POINTS, holes=[SQUARE / 2, SQUARE + 9]), r"holes\[1\] leaves nothing"),
        (lambda: Mesh([[0, 1], [2]]), "vertices must be an array"),
        (lambda: Network(SQUARE, [[0, 1], [2, 3]], max_edge=1e-12), "units"),
        (lambda: Network(SQUARE, [[0, 1], [2, 3]], max_edge=[1, 2]), "positive length"),
        (lambda: Network(SQUARE, [[0, 1], [2, 3]]).locate(SQUARE, np.nan), "within must be"),
        (lambda: Network(SQUARE, [[0, 1], [2, 3], [1, 1]]), "row 2: an edge has no length"),
        (
            lambda: Network(SQUARE, [[0, 1], [2, 3]]).interpolation([[2, 0.5]]),
            "outside the network",
        ),
        (
            lambda: Network(SQUARE, [[0, 1], [2, 3]]).locate([[0.5, 0.5]]),
            "row 0: .* from the network",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

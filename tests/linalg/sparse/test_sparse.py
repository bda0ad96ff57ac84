import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from gaussjax.linalg import SparseCholesky, SparseMatrix
from gaussjax.linalg._sparse import ordering
from gaussjax.linalg._sparse.symbolic import analyse
from tests.support import KEY, assert_close, assert_white


def definite(links):
    links = sparse.csr_array(abs(links) + abs(links.T))
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1) + 0.3) - links)


def weights(pattern, seed=0):
    matrix = sparse.csr_array(pattern, dtype=float)
    matrix.data = np.random.default_rng(seed).uniform(0.5, 1.5, matrix.nnz)
    return matrix


def line(n):
    return sparse.eye_array(n, k=1)


def lattice(rows, columns):
    along = sparse.kron(line(rows), sparse.eye_array(columns))
    return along + sparse.kron(sparse.eye_array(rows), line(columns))


def with_hub(links):
    n = links.shape[0]
    return sparse.block_array([[links, np.ones((n, 1))], [None, sparse.csr_array((1, 1))]])


# Each graph, and the shape of the order that it must get: (steps > 1, batch > 1) for each stage.
GRAPHS = {
    "one node": (sparse.csr_array((1, 1)), [(False, False)]),
    "sweep": (lattice(9, 14), [(True, False)]),
    "segments": (with_hub(line(450) + sparse.eye_array(450, k=2)), [(True, True), (True, False)]),
    "dissection": (
        with_hub(sparse.block_diag([lattice(19, 21), sparse.csr_array((7, 7)), line(20)])),
        [(False, True)] * 3 + [(False, False)],
    ),
}


@pytest.fixture
def dissect_always(monkeypatch):
    orders = ordering._orders
    monkeypatch.setattr(ordering, "_CHEAP", 0)
    monkeypatch.setattr(ordering, "_orders", lambda *given: list(orders(*given))[-1:])
    yield
    analyse.cache_clear()


@pytest.mark.parametrize("name", GRAPHS)
def test_every_order_agrees_with_dense_algebra(name, dissect_always):
    links, kind = GRAPHS[name]
    matrix = SparseMatrix.of(definite(weights(links)))
    dense, right = (
        matrix.to_scipy().toarray(),
        np.cos(np.arange(matrix.shape[0] * 2)).reshape(-1, 2),
    )

    @jax.jit
    def everything(values):
        factor = SparseCholesky(matrix.with_values(values))
        return factor, factor.logdet(), factor.solve(right), factor.selected_inverse().values

    factor, logdet, solved, selected = everything(matrix.values)
    stages = factor._factor().elimination.stages
    assert [(stage.own.shape[0] > 1, stage.own.shape[1] > 1) for stage in stages] == kind
    inverse = np.linalg.inv(dense)
    assert_close(logdet, np.linalg.slogdet(dense)[1], 1e-12)
    assert_close(solved, inverse @ right, 1e-12)
    assert_close(selected, inverse[matrix.rows, matrix.columns], 1e-12)


@pytest.mark.sole_check
@pytest.mark.parametrize("name", ["sweep", pytest.param("dissection", marks=pytest.mark.study)])
def test_derivatives_of_two_orders_under_vmap_and_scan(name, dissect_always):
    first, second = (definite(weights(GRAPHS[name][0], seed)) for seed in (1, 2))
    right = np.cos(np.arange(first.shape[0]))

    def loss(scales):
        def step(total, _):
            factor = SparseCholesky(
                scales[0] * SparseMatrix.of(first) + scales[1] * SparseMatrix.of(second)
            )
            return total + factor.logdet() + right @ factor.solve(right), None

        return jax.lax.scan(step, 0.0, length=1)[0]

    points = np.array([[1.0, 0.5], [0.2, 3.0]])
    both = jax.jacfwd(lambda scales: (jax.grad(loss)(scales),) * 2, has_aux=True)
    hessians, gradients = jax.jit(jax.vmap(both))(points)
    for (a, b), gradient, hessian in zip(points, gradients, hessians, strict=True):
        inverse = np.linalg.inv((a * first + b * second).toarray())
        moves, x = [inverse @ first, inverse @ second], inverse @ right
        assert_close(gradient, [np.trace(m) - right @ m @ x for m in moves], 1e-11)
        exact = [[2 * right @ m @ n @ x - np.trace(m @ n) for m in moves] for n in moves]
        assert_close(hessian, exact, 1e-11)


def test_samples_and_their_derivative():
    matrix = definite(weights(lattice(7, 8)))
    factor, dense = SparseCholesky(matrix), matrix.toarray()
    assert_white(factor.sample_precision(KEY, (4000,)), np.linalg.inv(dense))
    assert_white(factor.sample(KEY, (4000,)), dense)
    assert_close(factor.to_dense(), dense, 1e-15)

    def size(scale):
        return jnp.sum(SparseCholesky(scale * SparseMatrix.of(matrix)).sample_precision(KEY) ** 2)

    value, slope = jax.jit(jax.value_and_grad(size))(2.0)
    assert_close(slope, -value / 2, 1e-12)


def test_bad_matrices():
    matrix = definite(weights(lattice(7, 8)))
    with pytest.raises(ValueError, match="not positive definite"):
        SparseCholesky(-matrix).logdet()
    with pytest.raises(ValueError, match="not positive definite"):
        SparseCholesky(np.ones((2, 2))).logdet()
    assert np.isnan(jax.jit(lambda s: SparseCholesky(s * SparseMatrix.of(matrix)).logdet())(-1.0))
    with pytest.raises(ValueError, match="both triangles"):
        SparseCholesky(sparse.tril(matrix))
    with pytest.raises(ValueError, match="square"):
        SparseCholesky(matrix[:3])
    with pytest.raises(ValueError, match="rows must hold integers from 0 to 1"):
        SparseMatrix.from_entries([1.0], [2], [0], (2, 2))
    with pytest.raises(ValueError, match="takes a scalar"):
        SparseMatrix.of(matrix) * np.ones(56)


@given(st.integers(0, 2**31), st.tuples(*[st.integers(1, 7)] * 3), st.floats(0, 1))
def test_algebra_agrees_with_dense_algebra(seed, sizes, density):
    random, (m, n, k) = np.random.default_rng(seed), sizes
    a, b, c = (
        random.normal(size=s) * (random.random(s) < density) for s in ((m, n), (m, n), (n, k))
    )
    first, second, third = map(SparseMatrix.of, (a, b, c))
    found = ((2 * first - second / 3) @ third).T.kron(first)
    np.testing.assert_allclose(
        found.to_scipy().toarray(), np.kron(((2 * a - b / 3) @ c).T, a), atol=1e-12
    )


@given(st.integers(0, 2**31), st.integers(49, 700), st.floats(0.2, 3))
def test_every_order_eliminates_each_node_once_and_separates_its_groups(seed, n, degree):
    links = sparse.random_array((n, n), density=degree / n, rng=seed)
    graph = sparse.csr_array((definite(links) != 0).astype(float))
    orders = [*ordering.candidate_orders(graph, np.arange(5)), ordering._dissect(graph)]
    for levels in orders:
        assert sorted(np.concatenate([level.nodes for level in levels])) == list(range(n))
        for nodes, group, _, _ in levels:
            rows, columns = graph[nodes][:, nodes].nonzero()
            assert np.array_equal(group[rows], group[columns])

"""Every operator x noise x Varying x groups x replicates, against dense algebra."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_lyapunov
from scipy.stats import multivariate_normal

from gaussjax import latent
from gaussjax.linalg._sparse import cholesky
from tests.latent.cases import MESH as PLANE
from tests.latent.cases import custom, dense
from tests.latent.dense import krige
from tests.process.products import check_all, seeded_sample, shared_programs
from tests.support import KEY, assert_close, assert_white

ROWS, MEAN, BETA = 24, 0.3, 0.5
RANDOM = np.random.default_rng(0)
TIMES = np.array([0, 0.4, 1.5, 1.7, 3])
STEPS, EARLY = RANDOM.permutation(ROWS) % 5, RANDOM.permutation(ROWS) % 3
SITES = RANDOM.random((ROWS, 2)) * [1.5, 1]
SLOPES = np.column_stack([np.ones(ROWS), RANDOM.normal(size=ROWS)])
GROUP, REPLICATE = np.arange(ROWS) % 2, RANDOM.permutation(ROWS) % 3
Y = np.where(np.arange(ROWS) % 7 == 3, np.nan, RANDOM.normal(size=ROWS))


class Known(NamedTuple):
    """An operator, and how the field at `at` responds to the noise of each row of K."""

    operator: Any
    at: Any
    # A function of the components' variances, on which a stationary start may depend.
    response: Any
    mass: Any
    # Where each row of K acts, as the manual says.
    node: Any
    nodes: int
    component: Any = 0
    needs_groups: bool = False
    # The covariance that a start adds, for noise of unit variance.
    start: Any = 0.0


def plain(operator, at, design, node=None, nodes=None, sums=()):
    matrix, smoother = dense(operator.matrix()), operator.filter()
    design = design if smoother is None else design @ dense(smoother)
    response = design @ np.linalg.inv(np.vstack([matrix, *sums]))[:, : len(matrix)]
    node = np.arange(len(matrix)) if node is None else np.array(node)
    return Known(operator, at, lambda _: response, operator.mass, node, nodes or len(node))


def walk(kind, node, period=None, constrained=True):
    gaps, order = np.diff(TIMES), 1 + (kind is latent.RW2)
    ends = (gaps[0], gaps[-1]) if period is None else (period - TIMES[-1],) * 2
    widths = np.convolve([ends[0], *gaps, ends[1]], [0.5, 0.5], "valid")
    # A cycle has one more unknown, its drift. A pinned walk lacks its first.
    sums = [np.append(widths, 0)] if period else [widths, widths * TIMES][:order]
    design = np.eye(5, 5 + bool(period))[STEPS, 0 if constrained else order :]
    operator = kind(TIMES, period=period, constrained=constrained)
    return plain(operator, TIMES[STEPS], design, node, 5, sums if constrained else ())


def ar1(rho, steps=STEPS):
    n = steps.max() + 1
    return plain(latent.AR1(int(n), rho), steps, np.eye(n)[steps])


def on_plane(operator):
    return plain(operator, SITES, dense(PLANE.interpolation(SITES)))


def by_group(operator, at, whole, n):
    """`whole` takes the noise of both components to both fields."""
    node, component = np.tile(np.arange(n), 2), np.arange(2).repeat(n)
    return Known(
        operator, at, lambda v: whole(v)[GROUP * n + at], np.ones(2 * n), node, n, component, True
    )


def bivariate(steps):
    parts, rho = [ar1(0.6, steps).operator, ar1(-0.3, steps).operator], 0.7
    n = parts[0].n
    mixing = np.kron([[1, 0], [-rho, np.hypot(1, rho)]], np.eye(n))
    inverse = np.linalg.inv(mixing @ block_diag(*(dense(part.matrix()) for part in parts)))
    return by_group(latent.Multivariate(parts, rho), steps, lambda _: inverse, n)


def var1(steps):
    transition, n = np.array([[0.5, 0.8], [-0.2, 0.3]]), steps.max() + 1

    def whole(variances):
        start = np.linalg.cholesky(solve_discrete_lyapunov(transition, np.diag(variances)))
        blocks = np.zeros((2, n, 2, n))
        for t, s in zip(*np.tril_indices(n), strict=True):
            first = start / np.sqrt(variances) if s == 0 else np.eye(2)
            blocks[:, t, :, s] = np.linalg.matrix_power(transition, t - s) @ first
        return blocks.reshape(2 * n, 2 * n)

    return by_group(latent.VAR1(int(n), transition), steps, whole, n)


def effects():
    sd, correlation = np.array([1.5, 0.6]), np.array([[1, 0.4], [0.4, 1]])
    loads = SLOPES * sd @ np.linalg.cholesky(correlation)
    response = (np.eye(3)[EARLY, :, None] * loads[:, None]).reshape(ROWS, -1)
    operator, (node, component) = latent.RandomEffects(3, sd, correlation), np.divmod(range(6), 2)
    return Known(operator, (EARLY, SLOPES), lambda _: response, np.ones(6), node, 3, component)


def advection():
    times, n = TIMES[:3], PLANE.size
    operator = latent.AdvectionDiffusion(times, PLANE, 1.5, [2.0, -1.0], 0.8)
    matrix = dense(operator.matrix())
    design = np.eye(3)[EARLY, :, None] * dense(PLANE.interpolation(SITES))[:, None]
    loads = design.reshape(ROWS, -1) @ np.linalg.inv(np.vstack([np.eye(n, 3 * n), matrix]))
    first = (dense(operator.precision()) - matrix.T / operator.mass @ matrix)[:n, :n]
    start = loads[:, :n] @ np.linalg.solve(first, loads[:, :n].T)
    at, node = (times[EARLY], SITES), np.arange(n, 3 * n)
    return Known(operator, at, lambda _: loads[:, n:], operator.mass, node, 3 * n, start=start)


def tensor(a, b):
    def pairs(first, second):
        return (np.zeros((len(a.mass), len(b.mass)), int) + np.c_[first] + second).ravel()

    return Known(
        latent.Tensor(a.operator, b.operator),
        (a.at, b.at),
        lambda v: (a.response(v)[:, :, None] * b.response(v)[:, None]).reshape(ROWS, -1),
        np.outer(a.mass, b.mass).ravel(),
        pairs(a.node * b.nodes, b.node),
        a.nodes * b.nodes,
        pairs(a.component, b.component),
        a.needs_groups or b.needs_groups,
    )


AT_STEPS = STEPS, np.eye(5)[STEPS]
OPERATORS = {
    "AR": lambda: plain(latent.AR(5, [0.5, -0.3]), *AT_STEPS),
    "AR1": lambda: ar1(0.6),
    "ARMA": lambda: plain(latent.ARMA(5, [0.5], [0.4]), *AT_STEPS, [0, 0, 1, 2, 3, 4], 5),
    "AdvectionDiffusion": advection,
    "Custom": lambda: on_plane(latent.Custom(custom, {"scale": 2.0, "drift": 0.5}, mesh=PLANE)),
    "IID": lambda: plain(latent.IID(5), *AT_STEPS),
    "Matern": lambda: on_plane(latent.Matern(PLANE, 2.5)),
    "Multivariate": lambda: bivariate(STEPS),
    "OU": lambda: plain(latent.OU(TIMES, 0.7), TIMES[STEPS], AT_STEPS[1]),
    "RW1": lambda: walk(latent.RW1, [1, 2, 3, 4]),
    "RW1 cyclic": lambda: walk(latent.RW1, range(5), period=4.0),
    "RW2": lambda: walk(latent.RW2, [1, 2, 3]),
    "RW2 pinned": lambda: walk(latent.RW2, [1, 2, 3], constrained=False),
    "RandomEffects": effects,
    "VAR1": lambda: var1(STEPS),
    "Tensor": lambda: tensor(ar1(0.5), bivariate(EARLY)),
    "VAR1 x RW1": lambda: tensor(var1(EARLY), walk(latent.RW1, [1, 2, 3, 4])),
    "RW1 x RandomEffects": lambda: tensor(walk(latent.RW1, [1, 2, 3, 4]), effects()),
}
# With its V held, a noise is Gaussian and all is exact. Otherwise its covariance is.
NOISES = ["Normal", "NormalNIG held", "SkewT held", "NIG", "GAL", "StudentT"]
# What a basis has a row for. With the last, that of the measurements varies too.
BASES = ["nothing", "node", "node of each replicate", "row"]


class Case(NamedTuple):
    operator: str
    noise: str
    basis: str
    groups: bool
    replicates: bool


PRODUCT = [
    case
    for case in itertools.starmap(Case, itertools.product(OPERATORS, NOISES, BASES, *[(0, 1)] * 2))
    if case.replicates or case.basis != "node of each replicate"
]


@functools.cache
def known_of(operator):
    return OPERATORS[operator]()


def noise_and_moments(case, known, copies):
    """The noise, its variance in each component, and the mean and variance of each row of K."""
    mass, node = np.tile(known.mass, copies), np.tile(known.node, copies)
    component = np.tile(np.broadcast_to(known.component, known.mass.shape), copies)
    copy = np.arange(copies).repeat(len(known.mass))
    length, index = {
        "nothing": (1, 0 * node),
        "node": (known.nodes, node),
        "node of each replicate": (copies * known.nodes, copy * known.nodes + node),
        "row": (len(mass), np.arange(len(mass))),
    }[case.basis]
    basis = np.sin(2.0 * np.arange(length))
    name, _, held = case.noise.partition(" ")
    sigmas = np.array([0.8, 1.3])[: component.max() + 1]
    given = {"sigma": sigmas if len(sigmas) > 1 else sigmas[0]}
    given |= {} if name == "Normal" else {"nu": 5.0}
    given |= {} if name in ("Normal", "StudentT") else {"mu": 0.4}
    given |= {"sigma_normal": 0.5} if name == "NormalNIG" else {}
    change = BETA * basis[index]
    sigma, nu, floor = (
        value * np.exp(change) for value in (sigmas[component], 5.0, given.get("sigma_normal", 0))
    )
    mu, typical = (0.4 + change) * ("mu" in given), sigmas**2 + given.get("sigma_normal", 0) ** 2
    if case.basis != "nothing":
        given = {key: latent.Varying(basis, value, [BETA]) for key, value in given.items()}
    mean, variance = 0 * mass, sigma**2 * mass
    if held:
        given["mixing"] = mixing = mass * (1.2 + np.cos(np.arange(len(mass))))
        # The nu of SkewT varies above its lower bound of 2.
        expected = mass * (1 + 2 / (3 * np.exp(change)) if name == "SkewT" else 1)
        mean, variance = mu * (mixing - expected), sigma**2 * mixing + floor**2 * mass
    elif name == "StudentT":
        variance *= nu / (nu - 2)
    elif name != "Normal":
        variance = variance * (1 + 1e-6 * (name == "GAL")) + mu**2 * mass / nu
        typical = typical + 0.4**2 / 5
    start = np.mean(typical) * np.mean(np.exp(2 * change))
    return getattr(latent, name)(**given), typical, start, mean, variance


def check(case):
    known, copies = known_of(case.operator), 3 if case.replicates else 1
    noise, typical, start, mean, variance = noise_and_moments(case, known, copies)
    replicate = REPLICATE * case.replicates
    own = known.response(typical)
    response = (np.eye(copies)[replicate, :, None] * own[:, None]).reshape(ROWS, -1)
    prior = response * variance @ response.T
    prior += start * known.start * (replicate[:, None] == replicate)
    mean = MEAN + response @ mean

    sigma = np.array([0.4, 0.7]) if case.groups else 0.4
    errors = np.resize(sigma, ROWS)
    if case.basis == "row":
        sigma, errors = (
            latent.Varying(SITES[:, 0], sigma, [BETA]),
            errors * np.exp(BETA * SITES[:, 0]),
        )
    covariance = prior + np.diag(errors**2)

    def build():
        return latent.Model(
            latent.Field(known.operator, known.at, noise),
            MEAN,
            latent.Normal(sigma),
            groups=np.array(["u", "v"])[GROUP] if case.groups else None,
            replicates=REPLICATE if case.replicates else None,
        )

    if known.needs_groups and not case.groups:
        with pytest.raises(ValueError, match="Pass groups= to the model"):
            build()
        return
    model = build()
    assert_close(model.covariance(include_noise=True), covariance, 1e-9)
    if case.noise in ("NIG", "GAL", "StudentT"):
        with pytest.raises(ValueError, match="no closed form"):
            model.log_prob(Y)
        return
    seen = ~np.isnan(Y)
    density = multivariate_normal.logpdf((Y - mean)[seen], cov=covariance[np.ix_(seen, seen)])
    assert_close(model.log_prob(Y), density, 1e-9)
    shift, posterior = krige(Y, mean, covariance, prior, prior)
    prediction = model.predict(Y)
    assert_close(prediction.mean, mean + shift, 1e-9)
    assert_close(prediction.variance, np.diag(posterior), 1e-9)
    # Draws read the noise through the same rows, so one kind of basis tests them.
    if (
        case.basis == "node"
        and case.noise == "NormalNIG held"
        and case.groups == case.replicates == 1
    ):
        assert_white(np.asarray(model.sample(KEY, (4000,))) - mean, covariance)


def label(case):
    flags = [*["groups"] * case.groups, *["replicates"] * case.replicates]
    return ", ".join([case.operator, case.noise, f"by {case.basis}", *flags])


def test_every_public_operator_and_noise_takes_part():
    public = {name: getattr(latent, name) for name in latent.__all__}
    classes = {name: value for name, value in public.items() if isinstance(value, type)}
    operators = {name for name, value in classes.items() if issubclass(value, latent.Operator)}
    noises = {name for name, value in classes.items() if issubclass(value, latent.Noise)}
    assert operators - {"Operator"} <= OPERATORS.keys()
    assert noises - {"Noise", "Mixture"} <= {name.split()[0] for name in NOISES}


@pytest.mark.parametrize("case", seeded_sample(PRODUCT, 4), ids=label)
def test_a_sample_of_combinations(case):
    check(case)


@pytest.mark.study
@pytest.mark.parametrize("operator", OPERATORS)
def test_all_combinations(operator):
    inner = [(cholesky.SparseFactor, "solve"), (cholesky, "_logdet")]
    hooks = "build_matrices", "compute_logdet"
    inner += [(type(known_of(operator).operator), name) for name in hooks]
    with shared_programs(latent.Noise, inner):
        check_all(check, [case for case in PRODUCT if case.operator == operator], label)


def sigma_by(basis):
    return latent.Normal(latent.Varying(basis, beta=[1.0]))


def test_a_basis_by_level_serves_every_coefficient():
    at = np.arange(4).repeat(2), np.tile(np.eye(2), (4, 1))
    field = latent.Field(latent.RandomEffects(4), at, sigma_by(np.log([1, 2, 3, 4])))
    assert_close(latent.Model(field).covariance(), np.diag([1, 1, 4, 4, 9, 9, 16, 16]), 1e-12)


@pytest.mark.parametrize("sigmas", [[2, 3, 4], [7, 2, 3, 4]], ids=["steps", "nodes"])
def test_a_walk_takes_a_basis_by_step_or_by_node(sigmas):
    field = latent.Field(latent.RW1(4, constrained=False), np.arange(4), sigma_by(np.log(sigmas)))
    assert_close(np.diag(latent.Model(field).covariance()), [0, 4, 13, 29], 1e-12)


def test_a_basis_that_fits_no_rows_is_refused():
    noise = sigma_by([0.0, 1.0, 3.0])
    field = latent.Field(latent.IID(3), [0, 0, 1, 1, 2, 2])
    latent.Model(field, noise=noise, replicates=[1, 1, 1, 0, 0, 0])
    for replicates in ([0, 1, 0, 1, 0, 1], [0, 0, 1, 1, 1, 1]):
        with pytest.raises(ValueError, match=r"shape \(6, k\), with a row for each observation"):
            latent.Model(field, noise=noise, replicates=replicates)
    unequal = latent.Field([latent.AR1(2), latent.AR1(4)], [0, 1, 0, 1], noise)
    with pytest.raises(ValueError, match=r"shape \(6, k\), with a row for each node"):
        latent.Model(unequal, replicates=[0, 0, 1, 1])

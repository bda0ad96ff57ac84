"""A small example of each operator, beside its covariance written out in dense algebra."""

from typing import Any, NamedTuple

import numpy as np
from numpyro.distributions import constraints
from scipy.linalg import block_diag, solve_discrete_lyapunov
from scipy.signal import lfilter

import gaussjax as gj
from gaussjax import latent
from gaussjax.linalg import SparseMatrix

ROWS = 24
RANDOM = np.random.default_rng(1)
TIMES = np.array([0, 0.4, 1.5, 1.7, 3, 4.1, 4.5, 6])
MESH = latent.Mesh.lattice([0, 0.4, 1, 1.5], [0, 0.6, 1])
LINE = latent.Mesh(TIMES)
NETWORK = latent.Network(
    [[0, 0], [1, 0], [1, 1], [2, 0]], [[0, 1], [1, 2], [2, 0], [1, 3]], max_edge=0.6
)
STEPS = RANDOM.integers(0, 8, ROWS)
SITES = RANDOM.random((ROWS, 2)) * [1.5, 1]
SLOPES = np.column_stack([np.ones(ROWS), RANDOM.normal(size=ROWS)])
TWO, THREE = np.arange(ROWS) % 2, np.arange(ROWS) % 3
KAPPA_BASIS = MESH.vertices[:, :1]
FLOW_BASIS = RANDOM.normal(size=(2, MESH.size, 2, 1))


class Case(NamedTuple):
    operator: Any
    at: Any
    # From the field's parameters, sigma included, to the covariance at `at`.
    covariance: Any
    groups: Any = None


def dense(matrix):
    return matrix.to_scipy().toarray()


def read(mesh, at, covariance):
    design = dense(mesh.interpolation(at))
    return design @ covariance @ design.T


def driven(operator, variances):
    inverse = np.linalg.inv(operator)
    return inverse * variances @ inverse.T


def arma(phi, theta, steps=STEPS):
    response = lfilter(np.append(1, theta), np.append(1, -np.asarray(phi)), np.eye(1, 2000)[0])
    acf = np.array([response[lag:] @ response[: 2000 - lag] for lag in range(8)])
    return acf[np.abs(steps[:, None] - steps)]


def var1(p):
    powers = [np.linalg.matrix_power(p["transition"], lag) for lag in range(8)]
    start = solve_discrete_lyapunov(p["transition"], np.diag(p["sigma"] ** 2))
    rows = list(zip(STEPS, TWO, strict=True))
    return np.array(
        [
            [
                (powers[s - t] @ start)[i, j] if s >= t else (powers[t - s] @ start)[j, i]
                for t, j in rows
            ]
            for s, i in rows
        ]
    )


def walk(order, constrained=True, period=None):
    """The intrinsic precision, inverted on the subspace that the constraints leave."""
    n, gaps = len(TIMES), np.diff(TIMES if period is None else np.append(TIMES, period))
    steps = (np.roll(np.eye(n), 1, axis=1) - np.eye(n))[: len(gaps)]
    stiffness = steps.T / gaps @ steps
    widths = np.abs(steps).T @ gaps / np.abs(steps).sum(axis=0)
    inner = slice(None) if period else slice(1, -1)
    precision = stiffness if order == 1 else stiffness[inner].T / widths[inner] @ stiffness[inner]
    count = 1 if period else order
    sums = np.array([widths, widths * TIMES])[:count] if constrained else np.eye(n)[:count]
    basis = np.linalg.svd(sums)[2][count:].T
    return (basis @ np.linalg.inv(basis.T @ precision @ basis) @ basis.T)[np.ix_(STEPS, STEPS)]


def helmholtz(mesh, kappa):
    return dense(mesh.mass()) * kappa**2 + dense(mesh.stiffness())


def matern(mesh, at, kappa, alpha=2):
    operator, mass = helmholtz(mesh, kappa), mesh.mass().values
    return read(mesh, at, driven(operator if alpha == 2 else operator / mass @ operator, mass))


def fractional(p):
    operator = FRACTIONAL.replace(kappa=p["kappa"], alpha=p["alpha"])
    smoother = dense(operator.filter())
    return read(
        MESH, SITES, smoother @ driven(dense(operator.matrix()), operator.mass) @ smoother.T
    )


def advection(p, times, alpha=2, flows=None, stabilise=False):
    mass, c = MESH.mass().values, p["c"]
    base = dense(MESH.mass()) * p["kappa"] ** 2 + p["diffusion"] * dense(MESH.stiffness())
    base = base if alpha == 2 else base / mass @ base
    if stabilise:
        squares, speed = 2 * MESH._measures, np.linalg.norm(p["gamma"])
        weights = (
            np.sqrt(squares)
            / (2 * speed)
            / np.sqrt(1 + 36 * p["diffusion"] ** 2 / (squares * speed**2))
        )
        base = base + dense(
            MESH.stiffness(weights[:, None, None] * np.outer(p["gamma"], p["gamma"]))
        )
    flows = [p["gamma"]] * 2 if flows is None else flows
    generators, taus = [base + dense(MESH.advection(flow)) for flow in flows], np.diff(times) / c
    start = np.linalg.inv(2 * base + taus[0] * generators[0].T / mass @ generators[0])
    # Each time is a linear map of the start and of the noise of the steps so far.
    maps = [np.eye(MESH.size, 3 * MESH.size)]
    for k, (generator, tau) in enumerate(zip(generators, taus, strict=True)):
        pushed = mass[:, None] * maps[-1] + np.eye(MESH.size, 3 * MESH.size, (k + 1) * MESH.size)
        maps.append(np.linalg.solve(np.diag(mass) + tau * generator, pushed))
    design = np.einsum("rn,rnk->rk", dense(MESH.interpolation(SITES)), np.array(maps)[THREE])
    return design @ block_diag(start, *(np.diag(tau * mass) for tau in taus)) @ design.T


def multivariate(operators, mass, designs, groups, rho, variances):
    p = len(operators)
    lower = np.eye(p)
    lower[np.tril_indices(p, -1)] = rho
    mixing = np.linalg.inv(lower) * np.linalg.norm(lower, axis=1)
    whole = np.kron(mixing, np.eye(len(mass))) @ block_diag(*operators)
    design = np.concatenate([designs * (groups == k)[:, None] for k in range(p)], axis=1)
    return design @ driven(whole, np.kron(variances, mass)) @ design.T


def ar1_matrix(rho):
    return np.diag([np.sqrt(1 - rho**2), *np.ones(7)]) - rho * np.eye(8, k=-1)


def bivariate_matern(p):
    pairs = zip((p["u.kappa"], p["v.kappa"]), p["sd"], strict=True)
    operators = [helmholtz(MESH, kappa) / (np.sqrt(4 * np.pi) * kappa * sd) for kappa, sd in pairs]
    return multivariate(
        operators, MESH.mass().values, dense(MESH.interpolation(SITES)), TWO, p["rho"], [1, 1]
    )


def custom(scale, drift):
    diagonal = SparseMatrix.diagonal(scale * (1 + MESH.vertices[:, 0]))
    return diagonal @ MESH.mass() + MESH.stiffness() + drift * MESH.advection([1.0, 0.0])


def scaled(covariance):
    return lambda p: p["sigma"] ** 2 * covariance(p)


FRACTIONAL = latent.Matern(MESH, 2.0, gj.free(1.6))
ON_EDGES = np.column_stack([STEPS % 4, SITES[:, 1]])
AT_TIMES = TIMES[STEPS]
EVEN, UNEVEN = np.array([0, 0.5, 1]), np.array([0, 0.3, 1])

CASES = {
    "iid": Case(
        latent.IID(list("abcdefgh")),
        np.array(list("abcdefgh"))[STEPS],
        scaled(lambda p: STEPS[:, None] == STEPS),
    ),
    "ar1": Case(latent.AR1(8, 0.6), STEPS, scaled(lambda p: arma([p["rho"]], []))),
    "ar3": Case(latent.AR(8, [0.5, -0.3, 0.2]), STEPS, scaled(lambda p: arma(p["phi"], []))),
    "arma": Case(
        latent.ARMA(8, [0.5, -0.3], [0.4, 0.2]), STEPS, scaled(lambda p: arma(p["phi"], p["theta"]))
    ),
    "var1": Case(latent.VAR1(8, [[0.5, 1.2], [-0.2, 0.3]]), STEPS, var1, TWO),
    "ou": Case(
        latent.OU(TIMES, 0.7),
        AT_TIMES,
        scaled(
            lambda p: np.exp(-p["theta"] * np.abs(AT_TIMES[:, None] - AT_TIMES)) / (2 * p["theta"])
        ),
    ),
    "rw1": Case(latent.RW1(TIMES, constrained=True), AT_TIMES, scaled(lambda p: walk(1))),
    "rw1 pinned": Case(
        latent.RW1(TIMES, constrained=False),
        AT_TIMES,
        scaled(lambda p: np.minimum(AT_TIMES[:, None], AT_TIMES)),
    ),
    "rw1 cyclic": Case(
        latent.RW1(TIMES, period=7.0, constrained=True),
        AT_TIMES + 7 * THREE,
        scaled(lambda p: walk(1, period=7)),
    ),
    "rw2": Case(latent.RW2(TIMES, constrained=True), AT_TIMES, scaled(lambda p: walk(2))),
    "rw2 pinned": Case(
        latent.RW2(TIMES, constrained=False), AT_TIMES, scaled(lambda p: walk(2, False))
    ),
    "rw2 cyclic": Case(
        latent.RW2(TIMES, period=7.0, constrained=True),
        AT_TIMES,
        scaled(lambda p: walk(2, period=7)),
    ),
    "rw2 cyclic pinned": Case(
        latent.RW2(TIMES, period=7.0, constrained=False),
        AT_TIMES,
        scaled(lambda p: walk(2, False, 7)),
    ),
    "matern line": Case(
        latent.Matern(LINE, 0.9),
        4 * SITES[:, 0],
        scaled(lambda p: matern(LINE, 4 * SITES[:, 0], p["kappa"])),
    ),
    "matern": Case(
        latent.Matern(MESH, 2.5), SITES, scaled(lambda p: matern(MESH, SITES, p["kappa"]))
    ),
    "matern network": Case(
        latent.Matern(NETWORK, 2.0),
        ON_EDGES,
        scaled(lambda p: matern(NETWORK, ON_EDGES, p["kappa"])),
    ),
    "matern varying 4": Case(
        latent.Matern(MESH, latent.Varying(KAPPA_BASIS, 1.5, [0.3]), 4),
        SITES,
        scaled(
            lambda p: matern(MESH, SITES, p["kappa"] * np.exp(KAPPA_BASIS @ p["kappa_beta"]), 4)
        ),
    ),
    "matern fractional": Case(FRACTIONAL, SITES, scaled(fractional)),
    "tensor": Case(
        latent.Tensor(latent.AR1(8, 0.6), latent.Matern(MESH, 2.5)),
        (STEPS, SITES),
        scaled(lambda p: arma([p["first.rho"]], []) * matern(MESH, SITES, p["second.kappa"])),
    ),
    "tensor of a walk": Case(
        latent.Tensor(latent.ARMA(8, [0.5], [0.3]), latent.RW2(TIMES, constrained=True)),
        np.column_stack([THREE, AT_TIMES]),
        scaled(lambda p: arma(p["first.phi"], p["first.theta"], THREE) * walk(2)),
    ),
    "advection": Case(
        latent.AdvectionDiffusion(EVEN, MESH, 1.5, [6.0, -2.0], 0.8, gj.free(0.7)),
        (EVEN[THREE], SITES),
        scaled(lambda p: advection(p, EVEN, stabilise=True)),
    ),
    "advection varying 4": Case(
        latent.AdvectionDiffusion(
            UNEVEN,
            MESH,
            1.5,
            latent.Varying(FLOW_BASIS, [1.0, 2.0], [0.5]),
            alpha=4,
            stabilise=False,
        ),
        (UNEVEN[THREE], SITES),
        scaled(lambda p: advection(p, UNEVEN, 4, p["gamma"] + FLOW_BASIS @ p["gamma_beta"])),
    ),
    "trivariate": Case(
        latent.Multivariate([latent.AR1(8, rho) for rho in (0.6, -0.3, 0.1)], rho=[0.7, -0.4, 0.2]),
        STEPS,
        lambda p: multivariate(
            [ar1_matrix(p[f"{k}.rho"]) for k in range(3)],
            np.ones(8),
            np.eye(8)[STEPS],
            THREE,
            p["rho"],
            p["sigma"] ** 2,
        ),
        THREE,
    ),
    "bivariate matern": Case(
        latent.Multivariate(
            {"u": latent.Matern(MESH, 2.5), "v": latent.Matern(MESH, 1.2)}, 0.7, sd=[1.5, 0.6]
        ),
        SITES,
        bivariate_matern,
        np.array(["u", "v"])[TWO],
    ),
    "random effects": Case(
        latent.RandomEffects(8, [1.5, 0.6], [[1, 0.4], [0.4, 1]]),
        (STEPS, SLOPES),
        lambda p: (
            (STEPS[:, None] == STEPS) * (SLOPES * p["sd"] @ p["correlation"] @ (SLOPES * p["sd"]).T)
        ),
    ),
    "custom": Case(
        latent.Custom(
            custom, {"scale": 2.0, "drift": 0.5}, {"scale": constraints.positive}, mesh=MESH
        ),
        SITES,
        scaled(
            lambda p: read(
                MESH, SITES, driven(dense(custom(p["scale"], p["drift"])), MESH.mass().values)
            )
        ),
    ),
}


def model_of(name, noise=None, /, **options):
    case = CASES[name]
    field = latent.Field(case.operator, case.at, noise or latent.Normal(), "f")
    return latent.Model(field, **{"mean": 0.3, "noise": 0.4, "groups": case.groups} | options)


def field_values(model, name="f"):
    prefix = f"{name}."
    return {
        k.removeprefix(prefix): np.asarray(v)
        for k, v in model.parameters.items()
        if k.startswith(prefix)
    }

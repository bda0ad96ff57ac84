"""Every pair of operators as components, with a family of noise for each, against dense algebra."""

import calendar
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag, null_space

import gaussjax as gj
from gaussjax import latent
from gaussjax.latent import Field, Model, Multivariate
from tests.latent.cases import dense
from tests.latent.dense import krige
from tests.process.products import seeded_sample
from tests.support import KEY, assert_close, assert_white

N, ROWS, RHO, THETA, SCALE = 6, 30, 0.7, 0.3, np.array([1.5, 0.5])
NODES, RANDOM = np.arange(1.0 * N), np.random.default_rng(0)
AT, GROUP = np.resize(np.arange(N).repeat(2), ROWS), np.arange(ROWS) % 2
REPLICATE, Y = (
    np.arange(ROWS) // 15,
    np.where(np.arange(ROWS) == 4, np.nan, RANDOM.normal(size=ROWS)),
)
# An operator, and the node of each row of K. Rows before the first step count down from it.
PARTS = {
    "AR1": (lambda: latent.AR1(N, 0.6), range(N)),
    "ARMA": (lambda: latent.ARMA(N, [0.5], [0.4, 0.2]), range(-2, N)),
    "OU": (lambda: latent.OU(NODES, 0.7), range(N)),
    "Matern": (lambda: latent.Matern(NODES, 0.9), range(N)),
    "pinned RW1": (lambda: latent.RW1(N, constrained=False), range(1, N)),
    "RW1": (lambda: latent.RW1(N), range(1, N)),
    "RW2": (lambda: latent.RW2(N), range(1, N - 1)),
}
NOISES = ["one family", "list", "dict"]
PRODUCT = list(itertools.product(PARTS, PARTS, NOISES, (1, 2)))


def noise_and_moments(kind, masses, copies):
    """The noise, its variance for unit mass, and the moments of the rows of each replicate."""
    mass = [np.tile(own, (copies, 1)) for own in masses]
    if kind == "one family":
        variance = np.hstack([0.64 * mass[0], 4 * mass[1]])
        return latent.Normal([0.8, 2.0]), 0 * variance, variance
    mixing = mass[0] * (1.2 + np.cos(np.arange(mass[0].size))).reshape(copies, -1)
    parts = [latent.NIG(0.4, 0.8, mixing=mixing.ravel()), latent.Normal(2.0)]
    mean, variance = (
        np.hstack([0.4 * (mixing - mass[0]), 0 * mass[1]]),
        np.hstack([0.64 * mixing, 4 * mass[1]]),
    )
    return parts if kind == "list" else {"v": parts[1], "u": parts[0]}, mean, variance


def check(first, second, kind, copies):
    parts, nodes = zip(*((PARTS[k][0](), list(PARTS[k][1])) for k in (first, second)), strict=True)
    cos, sin = np.cos(THETA), np.sin(THETA)
    mixing = np.array([[cos, -sin], [sin, cos]]) @ [[1, 0], [-RHO, np.hypot(1, RHO)]] * SCALE
    rows, variances = [(k, node) for k in (0, 1) for node in nodes[k]], np.array([0.64, 4])
    alone = np.sqrt(variances / (np.linalg.inv(mixing) ** 2 @ variances))
    is_mixed = set(nodes[0]) & set(nodes[1])
    across = [
        [(s == t) * (mixing[j, k] if s in is_mixed else alone[j] * (j == k)) for k, t in rows]
        for j, s in rows
    ]
    operator = across @ block_diag(*(dense(part.matrix()) for part in parts))
    reads = [
        dense(part.build_design(AT, None)) * (k == GROUP)[:, None] for k, part in enumerate(parts)
    ]
    reads = np.hstack(
        [
            own if p.filter() is None else own @ dense(p.filter())
            for own, p in zip(reads, parts, strict=True)
        ]
    )
    noise, mean, variance = noise_and_moments(kind, [part.mass for part in parts], copies)
    copy = np.eye(copies)[REPLICATE % copies]

    def by_replicate(matrix):
        return (copy[:, :, None] * matrix[:, None]).reshape(ROWS, -1)

    response = by_replicate(reads @ np.linalg.pinv(operator))
    flat = by_replicate(reads @ null_space(operator))
    mean, prior = 0.3 + response @ mean.ravel(), response * variance.ravel() @ response.T
    field = Field(Multivariate(list(parts), RHO, THETA, SCALE), AT, noise)
    labels = {
        "groups": np.array(["u", "v"])[GROUP],
        "replicates": REPLICATE if copies > 1 else None,
    }
    model = Model(field, 0.3, 0.5, **labels)
    if not flat.size:
        assert_close(model.covariance(), prior, 1e-9)
        if first == "ARMA":
            assert_white(np.asarray(model.sample(KEY, (3000,))) - mean, prior + np.eye(ROWS) / 4)

    # An unknown level and slope are the limit of a wide prior on those polynomials.
    powers = [
        by_replicate((k == GROUP)[:, None] * np.vander(AT, int(name[-1]), True))
        for k, name in enumerate((first, second))
        if name.startswith("RW")
    ]
    powers, wide = np.hstack([np.zeros((ROWS, 0)), *powers]), 1e7
    assert powers.shape == flat.shape
    prior, seen = prior + wide * powers @ powers.T, ~np.isnan(Y)
    covariance = (prior + np.eye(ROWS) / 4)[np.ix_(seen, seen)]
    squares = (Y - mean)[seen] @ np.linalg.solve(covariance, (Y - mean)[seen])
    density = -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    assert_close(model.log_prob(Y), density + powers.shape[1] * np.log(2 * np.pi * wide) / 2, 1e-6)
    shift, posterior = krige(Y, mean, prior + np.eye(ROWS) / 4, prior, prior)
    found = model.predict(Y)
    assert_close((found.mean, found.variance), (mean + shift, np.diag(posterior)), 1e-5)


QUICK = [("ARMA", "Matern", "dict", 2), ("RW2", "AR1", "list", 1)]


@pytest.mark.parametrize(
    "case",
    QUICK + [pytest.param(case, marks=pytest.mark.slow) for case in seeded_sample(PRODUCT, 8)],
    ids=str,
)
def test_a_sample_of_pairs(case):
    check(*case)


@pytest.mark.study
@pytest.mark.parametrize("case", PRODUCT, ids=str)
def test_all_pairs(case):
    check(*case)


def test_a_rotation_takes_the_place_of_the_angles():
    parts, turn = (
        [latent.AR1(4, rho) for rho in (0.2, 0.5, -0.3, 0.7)],
        np.linalg.qr(RANDOM.normal(size=(4, 4)))[0],
    )
    plain, turned = (
        Multivariate(parts, np.linspace(-1, 1, 6), rotation=own) for own in (None, turn)
    )
    assert_close(dense(turned.matrix()), np.kron(turn, np.eye(4)) @ dense(plain.matrix()), 1e-12)
    assert "theta" not in turned.parameters
    with pytest.raises(ValueError, match="orthogonal"):
        Multivariate(parts, rotation=2 * turn)


@pytest.mark.parametrize(
    ("parts", "noise", "message"),
    [
        (lambda: [latent.AR1(N + 1), latent.Matern(NODES)], 1.0, "same nodes"),
        (lambda: [latent.OU(2 * NODES), latent.Matern(NODES)], 1.0, "same nodes"),
        (lambda: [latent.RW1(N), latent.RW1(N, constrained=True)], 1.0, "all must"),
        (lambda: [latent.AR1(N)] * 2, [latent.Normal()] * 3, "3 noise"),
        (lambda: [latent.AR1(N)] * 2, {0: 1.0, 2: 1.0}, "has the keys"),
        (lambda: [latent.AR1(N)] * 2, [latent.NIG(shared=True), 1.0], "cannot share"),
    ],
)
def test_components_that_do_not_belong_together_are_refused(parts, noise, message):
    with pytest.raises(ValueError, match=message):
        Model(Field(Multivariate(parts()), AT, noise), groups=GROUP)


LABELS = {
    "years": np.arange(1990, 2050, 5),
    "tenths": 0.3 + np.arange(12) / 10,
    "months": pd.date_range("2020-01-31", periods=12, freq="ME"),
    "zoned days": pd.date_range("2020-03-24", periods=12, tz="Europe/Oslo"),
    "quarters": pd.period_range("2020Q1", periods=12, freq="Q"),
    "names": np.array(calendar.month_abbr[1:]),
}


@pytest.mark.parametrize("name", LABELS)
def test_an_autoregression_takes_labels_for_its_steps(name, tmp_path):
    labels, steps = LABELS[name], np.array([8, 0, 1, 2, 2, 5, 7, 4])
    y = RANDOM.normal(size=len(steps))
    known = labels if name == "names" else labels[steps]
    model = Model(Field(latent.AR1(known, 0.6), labels[steps]), noise=0.3)
    gj.save(model, tmp_path / "model")
    model = gj.load(tmp_path / "model")
    plain = Model(Field(latent.AR1(12, 0.6), steps), noise=0.3)
    assert_close(model.log_prob(y), plain.log_prob(y), 1e-12)
    assert_close(model.residuals(y), plain.residuals(y), 1e-12)
    assert_close(model.predict(y, labels[[3, 6]]).mean, plain.predict(y, [3, 6]).mean, 1e-12)
    found = model.forecast(y, 3).to_frame()
    assert_close(found["mean"].to_numpy(), plain.forecast(y, 3).mean, 1e-12)
    assert list(found.index) == (
        pytest.approx(labels[9:]) if name == "tenths" else list(labels[9:])
    )
    with pytest.raises(ValueError, match=r"even steps|dates|names no step"):
        model.predict(y, [1991])


def test_labels_that_give_no_even_steps_are_refused():
    with pytest.raises(ValueError, match=r"latent\.OU"):
        latent.AR1([0.0, 1.0, 2.7])
    with pytest.raises(ValueError, match="no clear order"):
        latent.AR1(["b", "a", "b"])


def test_zero_trace_changes_no_gradient_and_is_checked():
    def lower(rho, diagonal=1.0):
        return gj.linalg.SparseMatrix.of(np.eye(N)) * diagonal - rho * gj.linalg.SparseMatrix.of(
            np.eye(N, k=-1)
        )

    fits = [
        gj.fit(
            Model(
                Field(latent.Custom(lower, {"rho": 0.5}, zero_trace=flag), AT), noise=gj.fixed(0.3)
            ),
            Y,
        )
        for flag in (False, True)
    ]
    assert_close(fits[1].estimates, fits[0].estimates, 1e-6)
    with pytest.raises(ValueError, match="changes with diagonal"):
        latent.Custom(lower, {"rho": 0.5, "diagonal": 1.0}, zero_trace=True)

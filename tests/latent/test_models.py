import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import gaussjax as gj
from gaussjax import latent
from gaussjax.latent import AR1, Field, Matern, Model
from tests.latent.cases import (
    AT_TIMES,
    LINE,
    MESH,
    ROWS,
    SITES,
    SLOPES,
    STEPS,
    THREE,
    TIMES,
    TWO,
    arma,
    field_values,
    matern,
    walk,
)
from tests.latent.dense import check_likelihood, krige
from tests.support import KEY, assert_close, assert_covariance

RANDOM = np.random.default_rng(3)
Y = np.where(np.isin(np.arange(ROWS), [2, 7, 13]), np.nan, RANDOM.normal(size=ROWS))
X = RANDOM.normal(size=(ROWS, 2))
ROW = np.arange(ROWS)
PAIRS = np.where(ROW < 18, ROW // 2, ROW)
SUBSET = ROW % 4 > 0


def same(labels):
    return labels[:, None] == labels


def crowded():
    """Every way of building a model at once."""
    fields = [
        Field(
            Matern(MESH, 2.0), np.where(SUBSET[:, None], SITES, np.nan), 1.5, "space", subset=SUBSET
        ),
        Field(AR1(8, 0.5), STEPS, latent.Normal(0.7), "time", group=1, replicates=False),
        Field(latent.RW1(TIMES, constrained=True), AT_TIMES, 0.5, "trend", replicates=ROW < 10),
    ]
    noise = latent.Normal(latent.Varying(SITES[:, 0], [0.3, 0.6], [0.4]))
    options = {"groups": TWO, "replicates": THREE, "pairs": PAIRS, "pair_correlation": 0.6}
    return Model(fields, 0.3, noise, X, beta=[1.0, -1.0], **options)


def crowded_parts(model):
    space, time, trend, noise = (
        field_values(model, n) for n in ("space", "time", "trend", "noise")
    )
    sd = noise["sigma"][TWO] * np.exp(SITES[:, 0] * noise["sigma_beta"])
    return float(model.mean) + X @ np.asarray(model.beta), {
        "space": space["sigma"] ** 2
        * matern(MESH, SITES, space["kappa"])
        * same(THREE)
        * np.outer(SUBSET, SUBSET),
        "time": time["sigma"] ** 2 * arma([time["rho"]], []) * np.outer(TWO, TWO),
        "trend": trend["sigma"] ** 2 * walk(1) * same(ROW < 10),
        "noise": np.outer(sd, sd) * np.where(same(ROW), 1, noise["rho"] * same(PAIRS)),
    }


@pytest.mark.slow
def test_likelihood_of_a_crowded_model():
    def moments(model):
        mean, parts = crowded_parts(model)
        return mean, sum(parts.values())

    check_likelihood(crowded(), Y, moments)


@pytest.mark.slow
def test_every_part_of_a_crowded_model():
    model = crowded()
    (mean, parts), given = crowded_parts(model), model.condition(Y)
    total = sum(parts.values())
    linear = total - parts["noise"]
    change, covariance = krige(Y, mean, total, linear, linear)
    response = given.predict(include_noise=True)
    assert_close(response.mean, mean + change, 1e-9)
    assert_close(response.variance, np.diagonal(covariance + parts["noise"]), 1e-9)
    assert_close(response.covariance(), covariance + parts["noise"], 1e-9)
    assert_covariance(response.sample(KEY, (5000,)), covariance + parts["noise"], mean + change)
    assert_covariance(model.sample(KEY, (5000,)), total, mean)
    change, covariance = krige(Y, mean, total, parts["time"], parts["time"])
    time = given.predict(STEPS[TWO == 1], part="time", groups=1)
    assert_close(time.mean, change[TWO == 1], 1e-9)
    assert_close(time.variance, np.diagonal(covariance)[TWO == 1], 1e-9)
    fixed = given.predict(covariates=X[:3], part="fixed")
    assert_close(fixed.mean, mean[:3], 1e-12)
    assert not np.any(fixed.sd)


def test_new_combinations_of_crossed_fields():
    fields = [
        Field(Matern(MESH, 2.0), SITES[:6], name="space"),
        Field(AR1(8, 0.5), STEPS[:6], name="time"),
    ]
    y, prior = RANDOM.normal(size=6), matern(MESH, SITES, 2.0) + arma([0.5], [])
    found = Model(fields, noise=0.5).predict(y, {"space": SITES, "time": STEPS})
    change, covariance = krige(y, 0, prior[:6, :6] + 0.25 * np.eye(6), prior[:, :6], prior)
    assert_close(found.mean, change, 1e-9)
    assert_close(found.variance, np.diagonal(covariance), 1e-9)


def test_replicates_on_their_own_meshes_and_a_matrix_of_ones_own():
    other, at = latent.Mesh(np.linspace(-1, 5, 5)), 4 * SITES[:, 0] / 1.5
    averages = sparse.random_array((ROWS, 8), density=0.3, rng=0)
    fields = [
        Field({"b": Matern(LINE, 0.9), "a": Matern(other, 5.0)}, at, name="line"),
        Field(AR1(8, 0.5), averages, name="mean of", replicates=False),
    ]
    model = Model(fields, noise=0.5, replicates=np.where(ROW < 9, "a", "b"))
    covariance = block_diag(matern(other, at[:9], 0.9), matern(LINE, at[9:], 0.9))
    covariance += averages @ arma([0.5], [], np.arange(8)) @ averages.T + 0.25 * np.eye(ROWS)
    batch = np.stack([Y, np.roll(Y, 1)])
    exact = [
        multivariate_normal.logpdf(y[y == y], cov=covariance[np.ix_(y == y, y == y)]) for y in batch
    ]
    assert_close(model.log_prob(batch), exact, 1e-10)
    assert model.fields["line"].operator["a"].kappa == 0.9


def test_a_held_field_and_a_held_mixing_variable():
    values, mixing = RANDOM.normal(size=8), RANDOM.uniform(0.5, 2, 8)
    fields = [
        Field(AR1(8, 0.5), STEPS, name="held", values=values),
        Field(latent.IID(8), THREE + 3 * TWO, latent.NIG(0.8, 1.5, mixing=mixing), "skewed"),
    ]
    model, y = Model(fields, noise=0.5), RANDOM.normal(size=ROWS)
    mean = values[STEPS] + 0.8 * (mixing - 1)[THREE + 3 * TWO]
    prior = 2.25 * mixing[THREE + 3 * TWO] * same(THREE + 3 * TWO)
    covariance = prior + 0.25 * np.eye(ROWS)
    exact = multivariate_normal.logpdf(y, mean, covariance)
    exact += multivariate_normal.logpdf(values, cov=arma([0.5], [], np.arange(8)))
    assert_close(model.log_prob(y), exact, 1e-10)
    change, posterior = krige(y, mean, covariance, prior, prior)
    found = model.predict(y)
    assert_close(found.mean, mean + change, 1e-9)
    assert_close(found.variance, np.diagonal(posterior), 1e-9)
    assert "skewed.nu" not in gj.unconstrain(model)[0]


@pytest.mark.slow
def test_a_model_is_built_under_a_trace_and_passed_through_jit():
    def density(rho):
        return Model(Field(AR1(8, rho), STEPS), noise=0.5).log_prob(Y)

    seen = Y == Y

    def exact(rho):
        covariance = arma([rho], []) + 0.25 * np.eye(ROWS)
        return multivariate_normal.logpdf(Y[seen], cov=covariance[np.ix_(seen, seen)])

    found = jax.jit(jax.vmap(density))(np.array([0.5, 1.5]))
    assert_close(found[0], exact(0.5), 1e-10)
    assert found[1] == -np.inf
    curvature = (exact(0.501) - 2 * exact(0.5) + exact(0.499)) / 1e-6
    assert_close(jax.jit(jax.hessian(density))(0.5), curvature, 1e-5)
    model = Model(Field(AR1(8, 0.5), STEPS), noise=0.5)
    assert_close(jax.jit(lambda model: model.log_prob(Y))(model), exact(0.5), 1e-10)


FRAME = pd.DataFrame(
    {
        "y": Y,
        "x": X[:, 0],
        "kind": np.array(list("abc"))[THREE],
        "east": SITES[:, 0],
        "north": SITES[:, 1],
        "step": STEPS,
        "round": TWO,
        "one": 1.0,
        "slope": SLOPES[:, 1],
    }
)


def test_a_formula_gives_the_model_of_the_arrays():
    def fields(sites, effects):
        return [
            Field(Matern(MESH), sites, name="space"),
            Field(latent.RandomEffects(8), effects, name="unit"),
        ]

    named = fields(["east", "north"], ("step", ["one", "slope"]))
    model, y = Model.from_formula("y ~ center(x) + C(kind)", FRAME, named, replicates="round")
    covariates = np.column_stack([X[:, 0] - X[:, 0].mean(), THREE == 1, THREE == 2])
    plain = Model(fields(SITES, (STEPS, SLOPES)), covariates=covariates, replicates=TWO)
    np.testing.assert_array_equal(y, Y)
    found = model.replace(beta=[1.0, 2, 3]).predict(y, FRAME.iloc[5:9]).mean
    assert_close(found, plain.replace(beta=[1.0, 2, 3]).predict(Y).mean[5:9], 1e-10)
    with pytest.raises(ValueError, match="does not fit"):
        model.predict(y, FRAME.assign(kind="z"))
    assert "mean" not in gj.unconstrain(Model.from_formula("y ~ 0 + x", FRAME, named)[0])[0]


def test_pairs_by_distance():
    points = [[0, 0], [5, 5], [0.08, 0], [0.1, 0], [5, 5.05], [9, 9]]
    assert latent.pairs_by_distance(points, 0.1).tolist() == [0, 1, 2, 2, 1, 5]


TIME = Field(AR1(8), STEPS, name="time")


def outside():
    return np.where(ROW[:, None] == 5, 9, SITES)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Model(Field(Matern(MESH), outside(), name="s", subset=SUBSET)),
            "row 5: for the field 's', .*outside the mesh",
        ),
        (lambda: Model(Field([Matern(MESH)] * 2, outside()), replicates=TWO), "row 5: .*outside"),
        (lambda: Model(Field(AR1(3), [0, 1, 3, 0.5])), "rows 2, 3: .*whole numbers from 0 to 2"),
        (lambda: Model(Field(latent.IID(["a"]), ["a", "b"])), "row 1: .*'b'"),
        (
            lambda: Model(TIME, covariates=np.where(ROW[:, None] == 4, [1, np.nan], X)),
            "row 4, column 1",
        ),
        (
            lambda: gj.fit(Model(TIME, covariates=np.column_stack([X, X @ [1, 2]])), Y),
            r"collinear.*beta\[2\]",
        ),
        (
            lambda: gj.fit(*Model.from_formula("y ~ x + one", FRAME, TIME)),
            r"collinear.*beta\[one\]",
        ),
        (
            lambda: Model([TIME, Field(AR1(8), STEPS[:5])]),
            "'field' has 5 rows, but the first field has 24",
        ),
        (lambda: Model(TIME, covariates=X[:5]), "covariates has 5 rows"),
        (lambda: Model(TIME, replicates=TWO[:5]), "replicates has 5 rows"),
        (lambda: Model(TIME, groups=np.where(ROW == 3, np.nan, TWO)), "row 3: groups is missing"),
        (lambda: Model(TIME).log_prob(Y[:5]), r"y has shape \(5,\)"),
        (lambda: Model([TIME, TIME]), "'time' is repeated, in fields 0, 1"),
        (lambda: Model(AR1(8)), "latent.Field"),
        (lambda: Field(AR1(8), STEPS, name="noise"), "name must be"),
        (lambda: Model(Field(latent.VAR1(8), STEPS)), "2 components, but its rows have 0 groups"),
        (lambda: Model(Field(AR1(8), sparse.eye_array(5))), "5 columns, but the field has 8"),
        (lambda: Model(TIME, noise=[1.0, 2.0]), "no components or groups"),
        (lambda: Model(TIME, pairs=THREE), "more than two rows"),
        (lambda: Model(Field(AR1(8), STEPS, values=np.ones(3))), "must hold 8 finite"),
        (lambda: Model.from_formula("x ~ y", FRAME, TIME), "rows 2, 7, 13: the covariate 'y'"),
        (lambda: Model.from_formula("y ~ z", FRAME, TIME), "cannot be evaluated"),
        (lambda: Model.from_formula("y ~ x", FRAME, Field(AR1(8), "t")), "no column 't'"),
        (lambda: Model(TIME).predict(Y, {"space": SITES}), "no field 'space'"),
        (lambda: Model(TIME).predict(Y, STEPS, X), "the model has none"),
        (lambda: Model(TIME).predict(Y, part="all"), "part must be"),
        (lambda: Model(TIME, replicates=TWO).sample(KEY, at=STEPS), "pass replicates="),
        (lambda: gj.fit(Model(TIME), np.ones(ROWS)), "constant"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

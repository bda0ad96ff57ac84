import jax
import numpy as np
import pytest
from numpyro.distributions import LogNormal
from scipy.optimize import minimize

import gaussjax as gj
from gaussjax import latent
from gaussjax.latent import Field, Model
from gaussjax.latent._gaussian import patch
from tests.latent.datasets import argo, matern_data
from tests.support import KEY, assert_close, compilations, real_data

N = 150
STEPS = np.arange(N)
X = np.column_stack([np.cos(STEPS), 100 + 1e-2 * np.sin(2 * STEPS)])


def series(seed, rho=0.8):
    random = np.random.default_rng(seed)
    covariance = rho ** np.abs(STEPS[:, None] - STEPS) + 0.3 * np.eye(N)
    return 2 + X @ [1, 30] + np.linalg.cholesky(covariance) @ random.normal(size=N)


def ar1_model(covariates=X):
    return Model(Field(latent.AR1(N), STEPS, name="time"), covariates=covariates)


def test_estimates_and_errors_agree_with_a_dense_fit():
    y = series(0)
    fit = gj.fit(ar1_model(), y)
    design = np.column_stack([np.ones(N), X])

    def loss(p):
        covariance = p[1] ** 2 / (1 - p[0] ** 2) * p[0] ** np.abs(STEPS[:, None] - STEPS) + p[
            5
        ] ** 2 * np.eye(N)
        residual = y - design @ p[2:5]
        return (
            np.linalg.slogdet(2 * np.pi * covariance)[1]
            + residual @ np.linalg.solve(covariance, residual)
        ) / 2

    found = np.concatenate([np.ravel(value) for value in fit.estimates.values()])
    assert list(fit.estimates) == ["time.rho", "time.sigma", "mean", "beta", "noise.sigma"]
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-loss(found), abs=1e-7)
    # In these coordinates the maximum is at 0, and the Hessian is the identity.
    root, steps = np.linalg.cholesky(fit.covariance), 1e-2 * np.eye(6)
    assert (
        np.abs(
            minimize(
                lambda z: loss(found + root @ z), np.zeros(6), options={"eps": 1e-5, "gtol": 1e-4}
            ).x
        ).max()
        < 1e-3
    )
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [
            sum(s * t * loss(found + root @ (s * a + t * b)) for s, t in corners) / 4e-4
            for a in steps
        ]
        for b in steps
    ]
    assert_close(np.array(hessian), np.eye(6), 1e-3)
    assert "sparse Cholesky" in repr(fit)
    with pytest.raises(ValueError, match="pass their values"):
        fit.forecast(3)


def test_new_data_compile_nothing_and_units_do_not_matter():
    gj.fit(ar1_model(), series(0))
    y = series(2)
    with compilations() as events:
        fit, scaled = gj.fit(ar1_model(), y), gj.fit(ar1_model(X * [1e-4, 1e3]), 1e6 * y)
    assert not events
    factors = {"time.rho": 1, "beta": np.array([1e10, 1e3])}
    for name, value in fit.estimates.items():
        np.testing.assert_allclose(
            scaled.estimates[name], factors.get(name, 1e6) * value, rtol=1e-4
        )
        np.testing.assert_allclose(
            scaled.stderr[name], factors.get(name, 1e6) * fit.stderr[name], rtol=1e-3
        )


@pytest.mark.slow
def test_hmc_and_priors():
    y, model = series(0), ar1_model(None)
    y = y - X @ [1, 30]
    priors = {"noise.sigma": LogNormal(-0.6, 0.2)}
    fit = gj.fit(model, y, priors=priors)
    post = gj.hmc(
        model,
        y,
        key=KEY,
        priors=priors,
        num_warmup=100,
        num_samples=200,
        num_chains=1,
        progress=False,
    )
    for name, draws in post.samples.items():
        assert abs(draws.mean() - fit.estimates[name]) < 0.6 * fit.stderr[name]
        assert 0.7 < draws.std() / fit.stderr[name] < 1.5
    assert_close(post.predict(STEPS[:5], num_draws=10).mean, fit.predict(STEPS[:5]).mean, 0.05)


@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (
            lambda: matern_data("matern_gauss"),
            (-180.9168612, 1.1792839, 2.6228426, 1.1745781, -0.4972356, 0.2005747),
        ),
        pytest.param(
            argo,
            (-259.9657944, 1.7052935, 3.5342067, -0.0080433, 7.4313067, 0.3851792),
            marks=pytest.mark.study,
        ),
    ],
)
def test_known_maxima(make, exact):
    fit = gj.fit(*make(), progress=False)
    assert fit.log_likelihood == pytest.approx(exact[0], abs=1e-6)
    np.testing.assert_allclose(np.hstack(list(fit.estimates.values())), exact[1:], atol=1e-4)
    kappa, error = fit.estimates["space.kappa"], fit.stderr["space.kappa"]
    assert fit.derived["space.range"] == pytest.approx(8**0.5 / kappa)
    assert fit.derived_stderr["space.range"] == pytest.approx(8**0.5 / kappa**2 * error)


@pytest.mark.study
def test_two_rounds_in_a_lagoon():
    data, shore = real_data("cienaga.csv"), real_data("cienaga_border.csv")
    mesh = latent.Mesh.build(data[["East", "North"]], boundary=shore, max_edge=1500)
    space = Field(latent.Matern(mesh), ["East", "North"], name="space")
    model, y = Model.from_formula("depth ~ 1", data, space, replicates="measurement")
    fit = gj.fit(model, y, progress=False)
    assert fit.converged
    assert 2e3 < fit.derived["space.range"] < 1e5
    covariance = np.asarray(fit.model.covariance(include_noise=True))
    assert not covariance[np.ix_(data.measurement == 1, data.measurement == 2)].any()
    seen = y == y
    residual, covariance = y[seen] - fit.estimates["mean"], covariance[np.ix_(seen, seen)]
    exact = np.linalg.slogdet(2 * np.pi * covariance)[1] + residual @ np.linalg.solve(
        covariance, residual
    )
    assert fit.log_likelihood == pytest.approx(-exact / 2, abs=1e-6)


RANDOM = np.random.default_rng(0)
ROWS = 2400
SQUARE = latent.Mesh.lattice(*[np.linspace(0, 10, 21)] * 2)
SMALL = latent.Mesh.lattice(*[np.linspace(0, 10, 9)] * 2)
SITES, DAYS = 10 * RANDOM.random((ROWS, 2)), RANDOM.integers(0, 600, ROWS)
TIMES = np.cumsum(RANDOM.exponential(size=600))
ROADS = latent.Network(
    SMALL.vertices,
    [[0, 1], *np.unique(np.sort(SMALL.triangles[:, 1:]), axis=0)],
    max_edge=0.3,
)
TWO = np.arange(ROWS) % 2
TRUTHS = {
    "iid": (lambda: latent.IID(600), DAYS),
    "ar1": (lambda: latent.AR1(600, -0.7), DAYS),
    "ar2": (lambda: latent.AR(600, [0.9, -0.5]), DAYS),
    "arma": (lambda: latent.ARMA(600, [0.7], [0.5]), DAYS),
    "var1": (lambda: latent.VAR1(600, [[0.5, 0.6], [-0.3, 0.4]]), DAYS),
    "ou": (lambda: latent.OU(TIMES, 0.2), TIMES[DAYS]),
    "rw1": (lambda: latent.RW1(TIMES), TIMES[DAYS]),
    "rw2": (lambda: latent.RW2(TIMES / 10), TIMES[DAYS] / 10),
    "rw2 cyclic": (lambda: latent.RW2(50, period=50), DAYS),
    "matern line": (lambda: latent.Matern(TIMES, 0.3), TIMES[DAYS]),
    "matern 4": (lambda: latent.Matern(SQUARE, 1.0, 4), SITES),
    "matern fractional": (lambda: latent.Matern(SQUARE, 0.8, gj.free(2.6)), SITES),
    "matern varying": (
        lambda: latent.Matern(SQUARE, latent.Varying(SQUARE.vertices[:, 0], 0.5, [0.15])),
        SITES,
    ),
    "matern network": (
        lambda: latent.Matern(ROADS, 0.7),
        np.column_stack([DAYS % len(ROADS.edges), SITES[:, 0] / 10]),
    ),
    "tensor": (
        lambda: latent.Tensor(latent.AR1(8, 0.6), latent.Matern(SMALL, 0.6)),
        (DAYS % 8, SITES),
    ),
    "advection": (
        lambda: latent.AdvectionDiffusion(30, SMALL, 0.5, [1.5, -1.0], 1.5),
        (DAYS % 30, SITES),
    ),
    "bivariate": (
        lambda: latent.Multivariate([latent.AR1(600, 0.7), latent.AR1(600, 0.2)], 0.8),
        DAYS,
    ),
    "bivariate matern": (
        lambda: latent.Multivariate([latent.Matern(SQUARE, 1.0)] * 2, -0.6, sd=[1.0, 2.0]),
        SITES,
    ),
    "random effects": (
        lambda: latent.RandomEffects(200, [1.0, 0.1], [[1, -0.5], [-0.5, 1]]),
        (DAYS % 200, SITES ** [0, 1]),
    ),
    "custom": (
        lambda: latent.Custom(
            lambda s, d: s * SQUARE.mass() + SQUARE.stiffness() + d * SQUARE.advection([1.0, 0.0]),
            {"s": 1.0, "d": 0.3},
            mesh=SQUARE,
        ),
        SITES,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n if n == "var1" else pytest.param(n, marks=pytest.mark.study) for n in TRUTHS]
)
def test_parameters_are_recovered(name):
    make, at = TRUTHS[name]
    operator = make()
    groups = None if operator._groups is None else TWO
    truth = Model(Field(operator, at), 1.0, 0.1, groups=groups)
    y = truth.sample(jax.random.key(1))
    values, rebuild = gj.unconstrain(truth)
    fit = gj.fit(
        rebuild({name: 0 * value + 0.1 for name, value in values.items()}), y, progress=False
    )
    assert fit.converged
    for key, estimate in fit.estimates.items():
        assert np.all(np.abs(estimate - truth.parameters[key]) <= 3.5 * fit.stderr[key] + 1e-9), key
    if name == "advection":
        assert np.all(
            fit.derived["field.velocity"] * [1, -1] > 3 * fit.derived_stderr["field.velocity"]
        )


@pytest.mark.slow
def test_a_fit_that_starts_on_a_patch_ends_at_the_same_maximum(monkeypatch):
    axis, sites = np.linspace(0, 1, 20), np.random.default_rng(0).random((600, 2))
    field = latent.Field(latent.Matern(latent.Mesh.lattice(axis, axis), 15.0), sites, 50.0)
    model = latent.Model(field, noise=0.3, covariates=sites)
    expected = gj.fit(model, y := model.sample(jax.random.key(0)))
    for name, size in {
        "_FROM": 400,
        "_NODES": 200,
        "_INNER_NODES": 150,
        "_FEWEST_ROWS": 50,
    }.items():
        monkeypatch.setattr(patch, name, size)
    assert 50 < model._adapter.problem(y).surrogate.count < 300
    assert_close(gj.fit(model, y).estimates, expected.estimates, 1e-4)

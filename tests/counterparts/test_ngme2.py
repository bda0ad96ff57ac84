"""A version of each example in the manual of ngme2 0.9.8, under the name of its help page."""

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import constraints
from scipy import integrate, stats
from scipy.linalg import block_diag
from statsmodels.tsa.arima_process import arma_acovf

import gaussjax as gj
from gaussjax import distributions, latent, validation
from gaussjax.latent import GAL, NIG, Field, Model
from gaussjax.linalg import SparseMatrix
from tests.latent.cases import dense
from tests.support import KEY, assert_close

slow = pytest.mark.slow
STEPS = np.arange(1, 11)
LINE = latent.Mesh(np.linspace(0, 1, 10))


@pytest.mark.parametrize(
    ("build", "phi", "theta"),
    [
        (lambda: latent.AR(STEPS, [0.5, -0.3]), [0.5, -0.3], []),
        (lambda: latent.AR(STEPS, [0.4, 0.2, -0.1], order=3), [0.4, 0.2, -0.1], []),
        (lambda: latent.AR(STEPS, order=2), [0, 0], []),
        (lambda: latent.ARMA(STEPS, [0.5, 0.3], [0.6, 0.4]), [0.5, 0.3], [0.6, 0.4]),
    ],
)
def test_ar_and_arma(build, phi, theta):
    expected = arma_acovf(np.append(1, np.negative(phi)), np.append(1, theta), 10)
    assert_close(Model(Field(build(), STEPS)).covariance()[0], expected, 1e-10)


@slow
def test_compare_noise_kld():
    found = distributions.kl_divergence(NIG().distribution(), NIG(0.5, 1.2, 0.8).distribution())
    delta, beta = 1.2 * 0.8**0.5, 0.5 / 1.2**2
    alpha = np.hypot(0.8**0.5 / 1.2, beta)
    p, q = stats.norminvgauss(1, 0), stats.norminvgauss(alpha * delta, beta * delta, -0.5, delta)
    expected = integrate.quad(lambda x: p.pdf(x) * (p.logpdf(x) - q.logpdf(x)), -40, 40)[0]
    assert found == pytest.approx(expected, rel=1e-7)


def test_compute_index_corr_from_map():
    points = np.column_stack([[1.11, 1.12, 2, 1.3, 1.3], [2.11, 2.11, 2, 3.3, 3.3]])
    assert pd.factorize(latent.pairs_by_distance(points, 0.1))[0].tolist() == [0, 0, 1, 2, 2]


def test_create_paired_cv_splits():
    wind = pd.DataFrame({"lon": [1, 2, 3, 4] * 2, "lat": [1, 1, 2, 2] * 2})
    for split in validation.k_fold(wind, 2):
        assert len(split.test) == 4 and np.array_equal(split.test[:2] + 4, split.test[2:])


def gal_cdf(x):
    return integrate.quad(
        lambda v: np.exp(-v) * stats.norm.cdf(x, 5 * v, v**0.5), 0, 40, points=[0.1, 1]
    )[0]


@slow
@pytest.mark.parametrize(
    ("build", "cdf"),
    [
        (lambda: distributions.GAL(0, 5, 1, 1), gal_cdf),
        (lambda: distributions.GIG(1, 1, 1), stats.geninvgauss(1, 1).cdf),
        (lambda: distributions.InverseGaussian(1, 1), stats.invgauss(1).cdf),
        (lambda: distributions.InverseGamma(1, 1), stats.invgamma(1).cdf),
        (lambda: distributions.NIG(0, 5, 1, 1), stats.norminvgauss(26**0.5, 5).cdf),
    ],
    ids=["gal", "gig", "ig", "igam", "nig"],
)
def test_the_distributions(build, cdf):
    dist = build()
    assert dist.cdf(0.4) == pytest.approx(cdf(0.4), rel=1e-6)
    assert cdf(float(dist.icdf(0.8))) == pytest.approx(0.8, rel=1e-6)
    assert np.exp(dist.log_prob(2.0)) == pytest.approx((cdf(2.001) - cdf(1.999)) / 0.002, rel=1e-3)
    assert stats.kstest(np.asarray(dist.sample(KEY, (100,))), np.vectorize(cdf)).pvalue > 1e-3


def test_generic():
    lag, first = (
        SparseMatrix.of(own) for own in (np.eye(10, k=-1), np.diag([0.75**0.5] + [1] * 9))
    )
    ar1 = latent.Custom(
        lambda rho: first - rho * lag,
        {"rho": 0.5},
        {"rho": constraints.interval(-1, 1)},
        zero_trace=True,
    )
    assert_close(dense(ar1.matrix()), dense(latent.AR1(10, 0.5).matrix()), 1e-14)
    mesh = latent.Mesh.lattice([0, 0.4, 1], [0, 0.5, 0.7, 1])
    c, g = mesh.mass(), mesh.stiffness()
    twice = g @ SparseMatrix.diagonal(1 / c.values) @ g
    for alpha, function in (
        (2, lambda k: k**2 * c + g),
        (4, lambda k: k**4 * c + 2 * k**2 * g + twice),
    ):
        own = latent.Custom(function, {"k": 2.0}, {"k": constraints.positive}, mesh=mesh)
        assert_close(dense(own.matrix()), dense(latent.Matern(mesh, 2.0, alpha).matrix()), 1e-12)


def test_generic_ns():
    ones = SparseMatrix.of(np.ones((5, 5)))
    simple = latent.Custom(
        lambda a: SparseMatrix.diagonal(a * np.ones(5)) @ ones + 2 * ones, {"a": 0.4}
    )
    assert_close(dense(simple.matrix()), np.full((5, 5), 2.4), 1e-14)
    halves = np.eye(2).repeat(5, axis=0)
    varying = latent.Matern(LINE, latent.Varying(halves, gj.fixed(1.0), np.log([1, 2])))
    expected = np.diag(halves @ [1, 4]) @ dense(LINE.mass()) + dense(LINE.stiffness())
    assert_close(dense(varying.matrix()), expected, 1e-14)


def test_get_data_from_formula():
    cars = pd.DataFrame({"y": [1.0, 2, 4], "mpg": [21.0, 22.8, 18.7], "cyl": [6.0, 4, 8]})
    model, _ = Model.from_formula("y ~ 0 + mpg + cyl", cars)
    assert_close(model.covariates, cars[["mpg", "cyl"]].to_numpy(), 0)


@pytest.mark.parametrize(
    ("times", "options", "first", "count"),
    [
        (10, {"first": 1}, ([0], [1]), 9),
        (10, {"window": 3}, ([0, 1, 2], [3]), 7),
        (10, {"window": 3, "horizon": 2, "stride": 1}, ([0, 1, 2], [3, 4]), 6),
        ([1, 1, 1, 2, 2, 3, 3], {"first": 1}, ([0, 1, 2], [3, 4]), 2),
        (10, {"first": 1, "gap": 1}, ([0], [2]), 8),
    ],
)
def test_make_time_series_cv_index(times, options, first, count):
    splits = validation.time_series(times, **options)
    assert (tuple(part.tolist() for part in splits[0]), len(splits)) == (first, count)


def test_ngme():
    data = pd.DataFrame({"Y": range(1, 6), "x1": range(2, 7), "x2": range(3, 8)})
    fields = [
        Field(latent.AR1(data.x2, 0.5), "x2", NIG(), "ar"),
        Field(latent.RW1(data.x1, constrained=True), "x1", name="walk"),
    ]
    model, _ = Model.from_formula("Y ~ x1", data, fields, noise=0.5)
    assert model.covariance(part="ar")[0, 1] == pytest.approx(0.5 / 0.75)
    assert abs(model.sample(KEY, part="walk").sum()) < 1e-12


def test_ngme_noise_and_noise_moments():
    noises = (
        latent.Normal(2.0),
        NIG(1, 2, 1),
        GAL(1, 2, 1),
        latent.SkewT(0, 1, 5),
        latent.StudentT(nu=5),
    )
    variances = np.array([noise.distribution().variance for noise in noises])
    assert_close(variances, [4, 5, 5, 5 / 3, 5 / 3], 1e-14)
    for noise, third, fourth in ((NIG(1, 2, 3), 3 / 9, 15 / 27), (GAL(1, 2, 3), 2 / 9, 6 / 27)):
        dist, variance = noise.distribution(), 4 + 1 / 3
        assert dist.skewness == pytest.approx((4 + third) / variance**1.5)
        assert dist.kurtosis == pytest.approx(3 + (16 + 24 * third + fourth) / variance**2)


def test_ngme_result():
    data = pd.DataFrame({"Y": STEPS, "x1": np.cos(STEPS), "x2": np.sin(STEPS)})
    fields = [
        Field(latent.AR1(STEPS, 0.5), STEPS, NIG(2, 3, 1), "my_ar"),
        Field(latent.OU(STEPS), STEPS, 1.0, "my_ou"),
    ]
    model, _ = Model.from_formula("Y ~ x1 + x2", data, fields)
    assert [model.parameters[f"my_ar.{k}"] for k in ("rho", "mu", "sigma", "nu")] == [0.5, 2, 3, 1]
    assert gj.unconstrain(model)[0]["my_ar.rho"] == pytest.approx(1.099, abs=5e-4)
    assert model.fields["my_ou"].operator.parameters == {"theta": 1}


def test_ngme_ts_make_a():
    assert_close(
        dense(latent.AR1(range(1, 6)).build_design([1, 2, 2], None)), np.eye(5)[[0, 1, 1]], 0
    )
    model = Model(Field(latent.AR1([1, 2]), [1, 2, 2]), replicates=[1, 1, 2])
    assert_close(model.covariance(), np.eye(3), 1e-14)


@pytest.mark.parametrize(
    ("times", "theta"), [(np.arange(21) / 2, 0.5), (np.array([0, 1, 2.5, 3.5, 5, 8, 11]), 0.8)]
)
def test_ou(times, theta):
    expected = np.exp(-theta * np.abs(times[:, None] - times)) / (2 * theta)
    assert_close(Model(Field(latent.OU(times, theta), times)).covariance(), expected, 1e-12)


@slow
def test_plot_ngme_noise():
    ax = gj.plot.noise(NIG(0, 1, 1), label="n1")
    gj.plot.noise(NIG(1, 1.5, 0.5), label="n2", ax=ax)
    x, density = ax.lines[0].get_data()
    assert_close(np.asarray(density), stats.norminvgauss.pdf(x, 1, 0), 1e-10)
    assert [line.get_label() for line in ax.lines] == ["n1", "n2"]


def test_precision_matrix_multivariate():
    parts = [latent.AR1(5, rho) for rho in (0.4, 0.5, 0.6)]
    lower = np.array([[1, 0, 0], [-0.5, 1, 0], [0.5, -0.25, 1]])
    mixing = np.kron(np.linalg.inv(lower) * np.linalg.norm(lower, axis=1), np.eye(5))
    operator = mixing @ block_diag(*(dense(part.matrix()) for part in parts))
    found = latent.Multivariate(parts, [-0.5, 0.5, -0.25], [1, 2, 3]).precision()
    assert_close(dense(found), operator.T @ operator, 1e-12)


@slow
def test_precision_matrix_multivariate_spde():
    mesh = latent.Mesh.lattice(*[np.linspace(0, 1, 40)] * 2)
    field = latent.Multivariate(
        [latent.Matern(mesh, np.e**2)] * 3, [-0.5, 0.5, -0.25], sd=[1, 1, 1]
    )
    model = Model(Field(field, mesh.vertices[[820] * 3]), groups=[0, 1, 2])
    lower = np.array([[1, 0, 0], [-0.5, 1, 0], [0.5, -0.25, 1]])
    lower /= np.linalg.norm(lower, axis=1, keepdims=True)
    assert_close(model.covariance(), lower @ lower.T, 0.05)


def test_rw1_and_rw2():
    differences = np.diff(np.eye(5), axis=0)
    assert_close(dense(latent.RW1(range(1, 6), constrained=True).matrix()), differences, 0)
    assert_close(dense(latent.RW1(range(1, 6), constrained=False).matrix()), differences[:, 1:], 0)
    assert latent.RW1([0, 1, 3, 6, 10]).mass.tolist() == [1, 2, 3, 4]
    assert_close(dense(latent.RW2(range(1, 7)).matrix()), np.diff(np.eye(6), 2, axis=0), 0)
    times = np.array([0, 1, 3, 6, 10, 15])
    assert np.abs(dense(latent.RW2(times).matrix()) @ times).max() < 1e-14
    for order, walk in enumerate((latent.RW1, latent.RW2), 1):
        cycle = np.linalg.matrix_power(np.roll(np.eye(6), 1, 0) - np.eye(6), order)
        model = Model(Field(walk(range(1, 7), period=6, constrained=True), range(1, 7)))
        assert_close(model.covariance(), np.linalg.pinv(cycle.T @ cycle), 1e-10)


@slow
def test_simulate():
    for noise in (NIG(), latent.StudentT(nu=5)):
        f = np.asarray(
            Model(Field(latent.AR1(STEPS, 0.4), STEPS, noise)).sample(KEY, (300,), part="field")
        )
        uniform = noise.distribution().cdf((f[:, 1:] - 0.4 * f[:, :-1]).ravel())
        assert stats.kstest(np.asarray(uniform), "uniform").pvalue > 1e-3
    at = np.sort(np.random.default_rng(0).normal(size=10))
    f = np.asarray(Model(Field(latent.RW1(at), at)).sample(KEY, (300,), part="field"))
    assert stats.kstest((np.diff(f) / np.diff(at) ** 0.5).ravel(), "norm").pvalue > 1e-3


def test_var1():
    data = pd.DataFrame(
        {"y": np.cos(range(20)), "idx": [*STEPS] * 2, "group": ["y1"] * 10 + ["y2"] * 10}
    )
    field = Field(latent.VAR1(STEPS), "idx", NIG())
    model, _ = Model.from_formula("y ~ 0", data, field, groups="group", noise=gj.fixed(0.01))
    assert_close(model.covariance(include_noise=True), 1.0001 * np.eye(20), 1e-12)

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.special
from numpyro.distributions import constraints

import gaussjax as gj
from gaussjax import kernels
from tests.support import assert_close, fgn_acf

RNG = np.random.default_rng(0)
TIMES = np.array([0.0, 0.3, 0.3, 1.0, 1.7, 4.0])
POINTS = np.vstack([np.zeros(2), [1, 2], [1, 2], RNG.uniform(0, 3, (3, 2))])
DISTANCE = np.linalg.norm(POINTS[:, None] - POINTS, axis=-1)
S, T = TIMES[:, None], TIMES
LAG = np.abs(S - T)
ACROSS, ALONG = np.abs(POINTS[:, None] - POINTS).transpose(2, 0, 1)
LOW, HIGH = np.minimum(POINTS[:, None], POINTS), np.maximum(POINTS[:, None], POINTS)


def fbm(s, t, hurst):
    return (abs(s) ** (2 * hurst) + abs(t) ** (2 * hurst) - abs(s - t) ** (2 * hurst)) / 2


def matern(r, nu):
    z = np.sqrt(2 * nu) * np.where(r == 0, 1, r)
    return np.where(
        r == 0, 1, 2 ** (1 - nu) / scipy.special.gamma(nu) * z**nu * scipy.special.kv(nu, z)
    )


def cauchy(lag, scale):
    return 1 / (1 + (lag / scale) ** 2)


class Cauchy(kernels.Stationary):
    scale: float = gj.parameter(constraints.positive)

    def autocovariance(self, lag):
        return cauchy(lag, self.scale)


PSI = 1 + (ALONG / 3) ** 1.5
CASES = {
    "FBM": (kernels.FBM(0.3, 2), TIMES, 4 * fbm(S, T, 0.3)),
    "Exponential": (kernels.Exponential(2, 3), POINTS, 9 * np.exp(-DISTANCE / 2)),
    "per axis": (kernels.Exponential([2, 5]), POINTS, np.exp(-np.hypot(ACROSS / 2, ALONG / 5))),
    "PowerExponential": (
        kernels.PowerExponential(2, 1.5),
        POINTS,
        np.exp(-((DISTANCE / 2) ** 1.5)),
    ),
    "SquaredExponential": (kernels.SquaredExponential(2), POINTS, np.exp(-(DISTANCE**2) / 8)),
    "Spherical": (kernels.Spherical(2), TIMES, np.where(LAG < 2, 1 - 0.75 * LAG + LAG**3 / 16, 0)),
    "Cosine": (kernels.Cosine(3), TIMES, np.cos(2 * np.pi * LAG / 3)),
    "WhiteNoise": (kernels.WhiteNoise(2), POINTS, 4.0 * (DISTANCE == 0)),
    "Matern": (kernels.Matern(2.0, 3), POINTS, matern(DISTANCE / 3, 2.0)),
    **{
        f"Matern {nu}": (kernels.Matern(gj.fixed(nu), 3), POINTS, matern(DISTANCE / 3, nu))
        for nu in (0.5, 1.5, 2.5)
    },
    "OU": (kernels.OU(2, 3), TIMES, 9 / 4 * np.exp(-2 * LAG)),
    "FOU1": (kernels.FOU1(0.5, 2, 3), TIMES, 9 / 4 * np.exp(-2 * LAG)),
    "FOU2": (kernels.FOU2(0.5, 2, 3, timescale=4), TIMES, 9 / 4 * np.exp(-LAG / 2)),
    "started": (kernels.OU(2, initial=1), TIMES, (np.exp(-2 * LAG) - np.exp(-2 * (S + T))) / 4),
    "BrownianSheet": (kernels.BrownianSheet(2), POINTS, 4 * LOW.prod(-1)),
    "FractionalBrownianSheet": (
        kernels.FractionalBrownianSheet([0.2, 0.7]),
        POINTS,
        fbm(LOW, HIGH, np.array([0.2, 0.7])).prod(-1),
    ),
    "IntegratedBrownianSheet": (
        kernels.IntegratedBrownianSheet(),
        POINTS,
        (LOW**2 * HIGH / 2 - LOW**3 / 6).prod(-1),
    ),
    "Gneiting": (
        kernels.Gneiting(2, 3, 0.8, 1.2, 1.5, 0.3),
        POINTS,
        PSI**-0.7 * np.exp(-((ACROSS / 2) ** 1.2) / PSI**0.48),
    ),
    "SpaceTime": (
        kernels.SpaceTime(kernels.Exponential(2), kernels.OU(0.5)),
        POINTS,
        np.exp(-ACROSS / 2 - ALONG / 2),
    ),
    "algebra": (
        3 * kernels.FBM(0.7) + kernels.Cosine(3) * kernels.Exponential(2) * 2.0,
        TIMES,
        3 * fbm(S, T, 0.7) + 2 * np.cos(2 * np.pi * LAG / 3) * np.exp(-LAG / 2),
    ),
    "Custom": (kernels.Custom(cauchy, {"scale": 2}, sigma=3), TIMES, 9 * cauchy(LAG, 2)),
    "CustomMSD": (kernels.CustomMSD(lambda lag, a: lag**a, {"a": 0.6}), TIMES, fbm(S, T, 0.3)),
    "subclass": (Cauchy(2), POINTS, cauchy(DISTANCE, 2)),
}


@pytest.mark.parametrize("name", CASES)
def test_matrices_and_finite_gradients_at_zero_and_repeated_points(name):
    kernel, x, expected = CASES[name]

    def total(kernel, x):
        matrix = kernel.matrix(x)
        return matrix.sum(), matrix

    gradients, matrix = jax.jit(jax.grad(total, (0, 1), has_aux=True))(kernel, x)
    assert_close(matrix, expected, 1e-12)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


def test_cross_covariance_and_pure_functions():
    assert_close(
        kernels.FBM(0.3).matrix([-1, 2], gj.Grid(3)), fbm(np.c_[[-1, 2]], np.arange(3), 0.3), 1e-14
    )
    steps = kernels.FGN(0.8).matrix(gj.Grid(3, step=0.1))
    assert_close(steps[0], kernels.fgn([0, 1, 2], 0.8), 1e-15)
    assert_close(kernels.fbm(-S, T, 0.8), fbm(-S, T, 0.8), 1e-14)
    assert_close(kernels.squared_exponential(LAG, 2), np.exp(-(LAG**2) / 8), 1e-15)
    assert_close(kernels.matern(2, [0.5, 3.3], 1), matern(2, np.array([0.5, 3.3])), 1e-13)
    assert_close(kernels.fou1([0, 1], 0.5, [1, 2]), np.array([0.5, np.exp(-2) / 4]), 1e-13)


@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.5 + 1e-9, 0.7, 0.999])
def test_fgn_keeps_its_digits(hurst):
    lags = [1, 2, 7, 8, 9, 1000, 10**7]
    with mpmath.workdps(60):
        power = 2 * mpmath.mpf(hurst)
        expected = [float(((k + 1) ** power - 2 * k**power + (k - 1) ** power) / 2) for k in lags]
    np.testing.assert_allclose(kernels.fgn(lags, hurst), expected, rtol=2e-12)


@pytest.mark.parametrize(
    ("hurst", "theta"), [(0.1, 0.3), (0.35, 7.0), (0.6, 2.3333333333), (0.9, 40.0)]
)
def test_fou2_is_the_smoothed_lamperti_transform(hurst, theta):
    def lamperti(t):
        with mpmath.workdps(80):
            t, h = abs(mpmath.mpf(t)), mpmath.mpf(hurst)
            return float(
                h ** (2 * h) * (mpmath.cosh(t) - (2 * mpmath.sinh(t / (2 * h))) ** (2 * h) / 2)
            )

    for lag in hurst * np.array([0.03, 0.4, 0.8, 3.0]):
        ends = (-min(40 / theta, 25), 0, lag, lag + min(40 / theta, 25))
        integrand = lambda u, lag=lag: np.exp(-theta * abs(lag - u)) * lamperti(u)  # noqa: E731
        smoothed = sum(
            scipy.integrate.quad(integrand, *ends[k : k + 2], epsabs=1e-13, epsrel=1e-12)[0]
            for k in range(3)
        )
        expected = lamperti(lag) + (1 - theta**2) / (2 * theta) * smoothed
        assert float(kernels.fou2(lag, hurst, theta)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("kernel", "curvature"),
    [
        (kernels.Matern(3.0, 2), 1.5 / 4),
        (kernels.Matern(gj.fixed(1.5), 2), 3 / 4),
        (kernels.SquaredExponential(2), 1 / 4),
    ],
)
def test_smooth_kernels_have_their_curvature_at_distance_zero(kernel, curvature):
    hessian = jax.jit(jax.hessian(lambda x: kernel.matrix(x[None], np.ones((1, 2)))[0, 0]))(
        np.ones(2)
    )
    assert_close(hessian, -curvature * np.eye(2), 1e-13)


def test_a_closed_form_follows_a_new_nu():
    kernel = kernels.Matern(gj.fixed(1.5))
    assert_close(kernel.replace(nu=2.5).autocovariance(1), matern(1.0, 2.5), 1e-13)
    assert np.isnan(eqx.tree_at(lambda k: k.nu, kernel, jnp.array(2.0)).autocovariance(1))


def test_conversions_agree_with_kernels():
    path, lags = kernels.FBM(0.3, 2), np.arange(9)
    increments = path.increment_autocovariance(lags, step=0.1)
    assert_close(kernels.acf_to_msd(increments), path.msd(0.1 * (lags + 1)), 1e-13)
    assert_close(kernels.msd_to_acf(path.msd(0.1 * (lags + 1))), increments, 1e-13)
    stationary = kernels.Exponential(3)
    acf = stationary.autocovariance(lags)
    assert_close(
        kernels.acf_to_increment_acf(acf), stationary.increment_autocovariance(lags[:-1]), 1e-13
    )
    assert_close(stationary.msd(lags), 2 * (acf[0] - acf), 1e-14)


def test_parts_get_dotted_names_and_a_product_one_free_sigma():
    kernel = kernels.FBM() + kernels.Exponential() + kernels.Cosine() * kernels.Exponential()
    assert list(kernel.parameters)[:3] == ["fbm.hurst", "fbm.sigma", "exponential.lengthscale"]
    free, _ = gj.unconstrain(kernel)
    assert set(kernel.parameters) - set(free) == {"product.exponential.sigma"}
    assert list((kernels.OU() + kernels.OU()).parameters)[::2] == ["ou_1.theta", "ou_2.theta"]
    assert "trend.hurst" in kernels.Sum({"trend": kernels.FBM(), "fast": kernels.OU()}).parameters
    field, _ = gj.unconstrain(kernels.Separable([kernels.FOU2(sigma=gj.fixed(2)), kernels.FOU2()]))
    assert list(field) == [
        "axis0.hurst",
        "axis0.theta",
        "axis1.hurst",
        "axis1.theta",
        "axis1.sigma",
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kernels.FBM(1.0), r"hurst must be in \(0, 1\), but got 1.0"),
        (lambda: kernels.FGN(gj.fixed(-0.1)), "hurst must be in"),
        (lambda: kernels.FGN(np.nan), "hurst must be finite"),
        (lambda: kernels.FGN([0.3, 0.4]), "hurst must be a scalar"),
        (lambda: kernels.FGN(sigma=0), "sigma must be greater than 0"),
        (lambda: kernels.ARFIMA(0.5), "d must be in"),
        (lambda: kernels.PowerExponential(power=2.5), "power must be in"),
        (lambda: kernels.PowerExponential(power=0), "power must be in"),
        (lambda: kernels.fgn(1, [0.5, 2]), "hurst must be in"),
        (lambda: kernels.fou2(1, 0.5, -1), "theta must be greater"),
        (lambda: kernels.fgn([1, 2], [0.1, 0.2, 0.3]), "do not broadcast"),
        (lambda: kernels.arfima(0.5, 0.1), "whole number"),
        (lambda: kernels.Matern(lengthscale=[1, 2, 3]).matrix(POINTS), "3 entries"),
        (lambda: kernels.FOU2().matrix(POINTS), "Separable"),
        (lambda: kernels.Spherical().matrix(np.ones((2, 4))), "at most 3"),
        (lambda: kernels.Gneiting().matrix(TIMES), "space and then time"),
        (lambda: kernels.Separable([kernels.OU()] * 3).matrix(POINTS), "takes 3 coordinate"),
        (lambda: kernels.OU().matrix(TIMES, POINTS), "x1 has 1 coordinates"),
        (lambda: kernels.FBM().autocovariance(1), "not stationary"),
        (lambda: -1 * kernels.OU(), "greater than 0"),
        (lambda: kernels.Sum([1.0]), "list or a dict of kernels"),
        (lambda: kernels.Custom(lambda lag: lag.sum()), "one value for each lag"),
        (
            lambda: kernels.Custom(cauchy, {"scale": -1}, {"scale": constraints.positive}),
            "scale must be",
        ),
        (lambda: kernels.msd_to_acf([]), "at least 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_only_a_grid_sets_the_step_of_a_matrix():
    kernel, points, grid = kernels.FGN(0.7), range(0, 10, 2), gj.Grid(5, 2.0)
    lags = np.abs(np.subtract.outer(points, points))
    for x in (points, pd.RangeIndex(0, 10, 2), pd.DataFrame({"step": points})):
        assert_close(kernel.matrix(x), fgn_acf(9, 0.7)[lags], 1e-13)
    for pair in ((grid, points), (points, grid)):
        assert_close(kernel.matrix(*pair), fgn_acf(5, 0.7)[lags // 2], 1e-13)

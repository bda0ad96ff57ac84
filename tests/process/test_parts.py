"""The parts of a kernel sum, against dense algebra, and the Mauna Loa model."""

import jax
import numpy as np
import pytest

import gaussjax as gj
from gaussjax import kernels
from gaussjax.kernels import Sum
from tests.support import KEY, assert_close, assert_covariance, real_data

RANDOM = np.random.default_rng(0)
SEASON = kernels.Periodic(5.0, 1.2, 0.7)
TIMES, UNEVEN = 1.0 + np.arange(40), np.sort(RANDOM.uniform(1, 40, 40))
NEW = np.array([3.0, 17.0, 41.0, 55.0])
MARKOV = {"a": kernels.Exponential(3.0), "b": kernels.Cosine(6.0)}
CASES = {
    "grid": ({"a": kernels.FGN(0.8), "b": SEASON}, TIMES, "auto"),
    "path": ({"a": kernels.FBM(0.3), "b": SEASON}, TIMES, "auto"),
    "uneven path": ({"a": 2.0 * kernels.FBM(0.7), "b": SEASON}, UNEVEN, "auto"),
    "general": ({"a": kernels.Linear(0.1) + kernels.FBM(0.4), "b": SEASON}, UNEVEN, "auto"),
    "state space": (MARKOV, UNEVEN, "state_space"),
    "components": ({k: kernels.Independent(v, 2) for k, v in MARKOV.items()}, TIMES, "auto"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_part_is_kriged_as_dense_algebra_has_it(name):
    parts, x, solver = CASES[name]
    gp = gj.GaussianProcess(Sum(parts), x, mean=0.0, noise=0.3, solver=solver)
    y = RANDOM.normal(size=gp.shape)
    y[[4, 5, 20]] = np.nan
    seen = ~np.isnan(y.ravel())
    covariance = (np.array(gp.kernel.matrix(x)) + 0.09 * np.eye(y.size))[np.ix_(seen, seen)]
    # An unknown level is the limit of a wide prior, and belongs to the path.
    flat = 1e7 * ("path" in name)
    for label, part in parts.items():
        level = flat * (label == "a")
        cross, prior = np.array(part.matrix(NEW, x))[:, seen] + level, part.matrix(NEW) + level
        weights = np.linalg.solve(covariance + flat, cross.T).T
        found = gp.predict(y, NEW, part=label)
        assert_close(found.mean.ravel(), weights @ y.ravel()[seen], 1e-5)
        assert_close(found.covariance(), prior - weights @ cross.T, 1e-5)
        assert_close(found.variance.ravel(), np.diagonal(prior - weights @ cross.T), 1e-5)
    moments = np.asarray(found.covariance()), np.ravel(np.asarray(found.mean))
    assert_covariance(found.sample(KEY, (4000,)), *moments)


def test_the_parts_of_a_fit_add_up_and_allow_for_the_coefficients():
    kernel = Sum({"slow": Sum({"a": kernels.FGN(gj.fixed(0.8))}), "season": SEASON.replace()})
    gp = gj.GaussianProcess(kernel, TIMES, 3.0, gj.fixed(0.3), TIMES[:, None], beta=[0.2])
    y = gp.sample(KEY)
    fixed = Sum({"slow": kernel.parts[0], "season": kernels.Periodic(gj.fixed(5.0), gj.fixed(1.2))})
    fit = gj.fit(gj.GaussianProcess(fixed, TIMES, 0.0, gj.fixed(0.3), TIMES[:, None]), y)
    means = [fit.predict(NEW, NEW, part=name).mean for name in ("fixed", "slow.a", "season")]
    assert_close(sum(means), fit.predict(NEW, NEW).mean, 1e-10)
    inverse = np.linalg.inv(fit.model.kernel.matrix(TIMES) + 0.09 * np.eye(40))
    design, part = np.vander(TIMES, 2), fit.model.kernel.parts[0]
    inverse -= inverse @ design @ np.linalg.solve(design.T @ inverse @ design, design.T @ inverse)
    cross = np.array(part.matrix(TIMES[-1] + np.arange(1, 4), TIMES))
    expected = float(part.autocovariance(0)) - np.diagonal(cross @ inverse @ cross.T)
    assert_close(fit.forecast(3, part="slow").variance, expected, 1e-3)


@pytest.mark.parametrize(
    ("kernel", "solver", "part", "message"),
    [
        (Sum(MARKOV), "auto", "c", "one of the kernel's parts a, b; got 'c'"),
        (SEASON, "auto", "periodic", "a part of a sum"),
        (kernels.FBM(0.2) + kernels.FBM(0.8), "auto", "fbm_1", "cannot tell them apart"),
        (Sum(MARKOV), "vecchia", "a", "needs an exact solver"),
    ],
)
def test_a_part_that_cannot_be_predicted_is_refused(kernel, solver, part, message):
    with pytest.raises(ValueError, match=message):
        gj.GaussianProcess(kernel, TIMES, noise=0.3, solver=solver).predict(TIMES, part=part)


def test_the_formulas_of_the_new_kernels():
    a, b = RANDOM.normal(size=(2, 5, 2))
    square = (((a[:, None] - b[None]) / [1.0, 2.0]) ** 2).sum(axis=-1)
    rational = kernels.RationalQuadratic([1.0, 2.0], 0.7, 3.0)
    assert_close(rational.matrix(a, b), 9 * (1 + square / 1.4) ** -0.7, 1e-14)
    assert_close(kernels.rational_quadratic(square**0.5, 1, 0.7), rational.matrix(a, b) / 9, 1e-14)
    assert_close(kernels.Linear(2.0).matrix(a, b), 4 * a @ b.T, 1e-14)
    expected = 0.49 * np.exp(-2 * np.sin(np.pi * (a[:, :1] - b[:, 0]) / 5) ** 2 / 1.44)
    assert_close(SEASON.matrix(a[:, 0], b[:, 0]), expected, 1e-14)
    slopes = jax.grad(lambda x: (SEASON + kernels.RationalQuadratic()).matrix(x).sum())(np.zeros(2))
    assert not np.any(slopes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No standard error")
def test_mauna_loa():
    """The model of Rasmussen and Williams (2006, section 5.4.3), from their values, in years."""
    y, smooth = real_data("co2m.csv").y.to_numpy(), kernels.SquaredExponential
    kernel = Sum(
        {
            "trend": smooth(67.0, 66.0),
            "season": smooth(90.0, 2.4) * kernels.Periodic(gj.fixed(1.0), 1.3),
            "irregular": kernels.RationalQuadratic(1.2, 0.78, 0.66),
            "weather": smooth(1.6 / 12, 0.18),
        }
    )
    gp = gj.GaussianProcess(kernel, gj.Grid(len(y), 1 / 12, 1959), y.mean(), 0.19)
    fit = gj.fit(gp, y)
    assert fit.converged
    assert gp.log_prob(y) < fit.log_likelihood < gp.log_prob(y) + 25
    season = np.reshape(fit.predict(part="season").mean, (-1, 12)).mean(axis=0)
    assert (season.argmax(), 5.5 < np.ptp(season) < 6.8) == (4, True)  # It peaks in May.
    assert np.all(np.diff(fit.predict(part="trend").mean) > 0)

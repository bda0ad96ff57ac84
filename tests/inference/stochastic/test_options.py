"""The finer control of fits, and their trajectories."""

import numpy as np
import optax
import pytest

import gaussjax as gj
from gaussjax import kernels, latent
from tests.support import KEY, assert_close

N = 200
MODEL = latent.Model(
    latent.Field(latent.AR1(N, 0.6), np.arange(N), latent.NIG(1.5, 1.0, gj.fixed(0.5)), "f"),
    noise=gj.fixed(0.5),
)


@pytest.fixture(scope="module")
def usual():
    return gj.fit(MODEL, MODEL.sample(KEY))


@pytest.mark.slow
def test_options_change_the_run_and_not_the_maximum(usual, tmp_path):
    options = gj.StochasticOptions(
        burn_in=0,
        start_spread=0,
        sweeps=4,
        min_steps=300,
        discard=0.5,
        num_batch_means=12,
        initial_mixing={"f": 2.0},
    )
    fit = gj.fit(MODEL, usual.y, options=options, max_steps=300)
    assert fit.converged and fit.num_steps == 300
    assert np.ptp(fit.trajectories["f.rho"][:, 0]) == 0 < np.ptp(usual.trajectories["f.rho"][:, 0])
    for name, error in usual.stderr.items():
        assert abs(fit.estimates[name] - usual.estimates[name]) < 0.35 * error
        assert fit.stderr[name] == pytest.approx(error, rel=0.3)
    late = [np.diff(own.trajectories["f.rho"][:, 100:140]).std() for own in (fit, usual)]
    assert late[0] < 0.8 * late[1]
    gj.save(fit, tmp_path / "fit")
    assert gj.load(tmp_path / "fit")._recipe.arguments["options"].sweeps == 4


def test_the_limit_on_r_hat_decides(usual):
    strict = gj.StochasticOptions(max_r_hat=1 + 1e-9)
    with pytest.warns(UserWarning, match="did not converge"):
        gj.fit(MODEL, usual.y, options=strict, max_steps=usual.num_steps, num_chains=2)


def test_the_sampler_starts_from_given_values(usual):
    def first_sweep(**initial):
        given = MODEL.condition(usual.y, num_draws=10, num_warmup=0, **initial)
        return np.asarray(given.node_draws()["f"][0])

    # With next to no variance, W follows its recursion whatever the data.
    assert np.median(first_sweep(initial_mixing={"f": 1e-6})) == pytest.approx(-1.5 / 0.4, abs=0.01)
    wild = first_sweep(initial_nodes={"f": 1e3 * (-1.0) ** np.arange(N)})
    assert np.std(wild - first_sweep()) > 0.1
    with pytest.raises(ValueError, match=rf"shape \({N},\)"):
        first_sweep(initial_nodes={"f": np.zeros(3)})
    with pytest.raises(ValueError, match="keys f"):
        first_sweep(initial_mixing={"noise": 1.0})


@pytest.mark.slow
def test_cross_validation_takes_a_metric_for_each_model_and_averages_chains(usual):
    models, splits = {"a": usual, "b": usual}, [np.arange(20, 200, 10)]
    both = gj.cross_validate(models, splits=splits, metric={"b": lambda y: 2 * y, "a": None})
    assert both.scores["b"]["crps"] == pytest.approx(2 * both.scores["a"]["crps"])
    averaged = gj.cross_validate(usual, splits=splits, average_chains=True).scores["model"]["crps"]
    assert 0 < abs(averaged / both.scores["a"]["crps"] - 1) < 0.1
    with pytest.raises(ValueError, match="one for each of the models"):
        gj.cross_validate(models, metric=[np.abs])


@pytest.mark.parametrize(
    "given", [{"sweeps": 0}, {"max_r_hat": 1}, {"discard": 1.0}, {"start_spread": "a"}]
)
def test_bad_options_are_refused_by_name(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        gj.StochasticOptions(**given)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [gj.optim.natural_gradient(), optax.lbfgs()], ids=["natural", "lbfgs"]
)
def test_a_gaussian_fit_keeps_the_trajectory_of_its_optimiser(optimizer, tmp_path):
    gp = gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(N), 1.0)
    y = gp.sample(KEY)
    gj.save(gj.fit(gp, y, optimizer=optimizer), tmp_path / "fit")
    fit = gj.load(tmp_path / "fit")
    assert_close(fit.estimates, gj.fit(gp, y).estimates, 1e-4)
    assert {own.shape for own in fit.trajectories.values()} == {(1, fit.num_steps)}
    assert_close({k: own[0, -1] for k, own in fit.trajectories.items()}, fit.estimates, 1e-9)
    assert len(gj.plot.trace(fit)) == 3


def test_batch_means_follow_their_settings():
    iterates = np.random.default_rng(0).normal(size=(110, 1))
    settings = {"num_batches": 2, "scale": 3.0, "burn_in": 10, "drop_first": False}
    average, covariance = gj.optim.batch_means(iterates, 0.5, **settings)
    batches = np.split(iterates[10:91, 0], [9, 36])
    assert average == pytest.approx(iterates[10:91].mean())
    squares = sum(len(own) * (own.mean() - average[0]) ** 2 for own in batches)
    assert covariance[0, 0] == pytest.approx(squares / 2 / 81)


STEPS = np.arange(1500).repeat(2)
SKEWED = latent.NIG(1.0, 1.0, 0.7)


def bivariate(first, second, noise):
    field = latent.Field(
        latent.Multivariate([first, second], 0.6, gj.fixed(0.0)), STEPS, noise, "f"
    )
    return latent.Model(field, gj.fixed(0.0), gj.fixed(0.1), groups=np.arange(len(STEPS)) % 2)


STUDIES = {
    "AR1 with Matern": lambda: bivariate(latent.AR1(1500, 0.6), latent.Matern(1500, 0.7), SKEWED),
    "a walk with ARMA": lambda: bivariate(
        latent.RW1(1500), latent.ARMA(1500, [0.6], [0.3]), SKEWED
    ),
    "two families": lambda: bivariate(*[latent.AR1(1500, 0.6)] * 2, [SKEWED, latent.Normal(2.0)]),
    "no field": lambda: latent.Model([], 1.0, SKEWED, np.cos(STEPS), beta=[2.0]),
    "years, with a fixed entry": lambda: latent.Model(
        latent.Field(latent.AR(STEPS + 500, [0.5, gj.fixed(0.0), 0.2]), STEPS + 500, SKEWED),
        noise=0.5,
    ),
}


@pytest.mark.study
@pytest.mark.parametrize("name", STUDIES)
def test_a_fit_recovers_the_parameters(name):
    model = STUDIES[name]()
    fit = gj.fit(model, model.sample(KEY))
    assert fit.converged
    for parameter, error in fit.stderr.items():
        assert np.all(np.abs(fit.estimates[parameter] - model.parameters[parameter]) <= 3.5 * error)
        assert np.all(error < 0.35)

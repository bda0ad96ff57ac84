"""Advice names the true cause, and bad input never ends in one of Python's own errors."""

import contextlib
import functools
import inspect
import itertools

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import gaussjax as gj
from gaussjax import kernels, latent
from gaussjax.params import Parameterised
from tests.support import KEY, ROOT, assert_close

X = np.linspace(0, 10, 30)
RANDOM = np.random.default_rng(0)
Y = np.sin(X) + RANDOM.normal(size=30)
GP = gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(30))
ignoring_warnings = pytest.mark.filterwarnings("ignore::UserWarning")


@ignoring_warnings
def test_more_steps_are_advised_only_when_they_ran_out():
    assert "Raise max_steps" in gj.fit(GP, Y, optimizer=optax.sgd(1e-4), max_steps=10).warnings[0]
    (stalled,) = gj.fit(GP, Y, optimizer=optax.sgd(1e9)).warnings
    assert "learning rate" in stalled
    assert "max_steps" not in stalled


@pytest.mark.slow
@ignoring_warnings
def test_a_smooth_function_is_named_and_still_predicts():
    gp = gj.GaussianProcess(kernels.SquaredExponential(), X)
    fit, many = gj.fit(gp, np.sin(X)), gj.fit_many(gp, [np.sin(X)])
    for message in (*fit.warnings, many.reason[0]):
        assert "smooth function without noise" in message
        assert "max_steps" not in message
    assert_close(fit.predict(X[1:] - 0.17).mean, np.sin(X[1:] - 0.17), 1e-3)


@ignoring_warnings
@pytest.mark.parametrize("family", ["process", "latent"])
def test_repeated_rows_are_named(family):
    rows = np.r_[0:30, 0:12]
    model = {
        "process": gj.GaussianProcess(kernels.Exponential(), X[rows], noise=0.1),
        "latent": latent.Model(latent.Field(latent.AR1(30), rows)),
    }[family]
    message = " ".join(gj.fit(model, Y[rows]).warnings)
    assert "repeated rows" in message
    assert "rows 30, 31" in message
    assert "max_steps" not in message


def test_repeated_points_without_noise_are_named():
    with pytest.raises(ValueError, match=r"Repeated points.*row 29"):
        gj.fit(gj.GaussianProcess(kernels.Exponential(), np.r_[X[:-1], X[3]]), Y)


@pytest.mark.slow
def test_an_optimiser_gets_its_extra_arguments_or_is_refused():
    wrapped = gj.fit(GP, Y, optimizer=optax.MultiSteps(optax.lbfgs(), 1))
    assert_close(wrapped.estimates, gj.fit(GP, Y).estimates, 1e-3)
    with pytest.raises(ValueError, match="This optimiser needs more"):
        gj.fit(GP, Y, optimizer=optax.lookahead(optax.adam(0.05), 3, 0.5))


def test_the_modules_of_the_reference_can_be_imported():
    import gaussjax.optim
    from gaussjax.validation import k_fold

    assert gaussjax.optim is gj.inference.optim
    assert k_fold is gj.validation.k_fold


def test_each_solver_that_a_model_takes_has_a_name():
    gp = gj.GaussianProcess(kernels.Exponential(), gj.Grid((3, 3)), solver="cg")
    assert gp.solver == "conjugate gradients"


FOLDER = ROOT / "tests" / "io" / "version_1"
FRAME = pd.DataFrame({"y": Y, "x": X, "t": np.arange(30)})
MODEL = latent.Model(latent.Field(latent.AR1(30), np.arange(30)))
WRONG = [
    *(None, "text", -1.5, [], {}, {"a": 1}, [[1], [2, 3]], ["a"], object(), len),
    *(np.zeros((2, 2, 2)), FRAME[:2], kernels.FGN, GP),
]


def constructors():
    """Every public kernel, operator and noise, and what else their packages offer."""
    mesh, series = latent.Mesh(np.arange(4.0)), latent.AR1(3)
    one, matrix = kernels.Exponential(), mesh.mass()
    required = {
        **dict.fromkeys(("n", "levels", "times"), 4),
        **dict.fromkeys(("first", "second"), series),
        **dict.fromkeys(("kernel", "space", "time"), one),
        "mesh": mesh,
        "operators": [series, series],
        "parts": [one, one],
        "factors": [one, one],
        "function": lambda lag=None: matrix if lag is None else 1.0 * (lag == 0),
    }
    for package in (kernels, latent):
        for kind in (getattr(package, name) for name in package.__all__):
            if inspect.isclass(kind) and issubclass(kind, Parameterised):
                if inspect.isabstract(kind) or kind in (latent.Noise, latent.Mixture):
                    continue
                given = inspect.signature(kind.__init__).parameters.values()
                named = [p for p in given if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
                own = {
                    p.name: required.get(p.name) if p.default is p.empty else p.default
                    for p in named[1:]
                    if p.name[0] != "_" and "factory" not in repr(p.default)
                }
                # What a user's own function raises is the user's.
                function = {"function": own.pop("function")} if "function" in own else {}
                yield functools.partial(kind, **function), own
    yield one.matrix, {"x1": [0], "x2": None}
    yield one.autocovariance, {"lag": 1}
    yield one.increment_autocovariance, {"lag": 1, "step": 1}
    yield (lambda **own: latent.Normal(latent.Varying(**own))), {"basis": X, "beta": None}
    yield latent.pairs_by_distance, {"points": X, "within": 1}
    yield gj.linalg.Toeplitz, {"acf": [1.0, 0.5], "method": "auto"}
    yield gj.linalg.Circulant, {"acf": [1.0, 0.5], "size": None}
    yield gj.linalg.Toeplitz([1.0, 0.5]).solve, {"z": [1, 2]}
    yield gj.linalg.Toeplitz([1.0, 0.5]).sample, {"key": KEY, "sample_shape": ()}
    yield gj.linalg.SparseCholesky, {"matrix": matrix}
    entries = {"values": [1.0], "rows": [0], "columns": [0], "shape": (1, 1)}
    yield gj.linalg.SparseMatrix.from_entries, entries


def calls():
    """Each with arguments that are right, of which one at a time is spoiled."""
    fit, many = gj.load(FOLDER / "fit.npz"), gj.load(FOLDER / "many.npz")
    posterior, joint = gj.load(FOLDER / "posterior.npz"), gj.load(FOLDER / "replicates.npz")
    field, steps = latent.Field(latent.AR1(30), "t"), np.arange(30)
    prediction, given = fit.predict([1]), MODEL.condition(Y)
    both = dict.fromkeys(("noise", "covariates", "beta"))
    rows = dict.fromkeys(("groups", "replicates", "pairs"))
    where = dict.fromkeys(("covariates", "part", "groups", "replicates"))
    data, short = {"model": GP, "y": Y}, {"y": Y[:2]}
    common = {"key": KEY, "priors": None, "devices": None, "num_chains": 2}
    yield gj.GaussianProcess, {"kernel": GP.kernel, "x": X, "mean": 0, "solver": "auto"} | both
    yield gj.Grid, {"shape": 3, "step": 1, "start": 0}
    yield GP.log_prob, {"y": Y, "observed": None}
    yield GP.sample, {"key": KEY, "sample_shape": (), "marginal": None, "devices": None}
    yield GP.predict, {"y": Y, "x_new": [1], "covariates": None}
    yield GP.forecast, {"y": Y, "steps": 1}
    yield (lambda values: GP.replace(values)), {"values": {}}
    yield (
        (lambda **own: latent.Model(latent.Field(**own))),
        {
            "operator": field.operator,
            "at": steps,
            "noise": 1.0,
            "name": "a",
        }
        | dict.fromkeys(("subset", "group", "replicates", "values")),
    )
    fields = {"fields": MODEL.fields["field"], "mean": 0, "covariate_names": None}
    yield latent.Model, fields | both | rows
    yield latent.Model.from_formula, {"formula": "y ~ x", "data": FRAME, "fields": field} | rows
    yield given.predict, {"at": [1]} | where
    yield MODEL.sample, {"key": KEY, "sample_shape": (), "at": None}
    yield MODEL.condition, {"y": Y, "key": None, "num_draws": 5}
    yield from constructors()
    more = dict.fromkeys(("optimizer", "start", "max_steps"))
    yield gj.fit, data | common | more | {"method": "ml", "tolerance": 0.1, "batches": 1}
    yield gj.hmc, data | short | common | {"num_warmup": 1, "target_accept_prob": 0.8}
    yield gj.sgld, data | common | {"step_size": 0.1, "temperature": 1.0}
    yield gj.fit_many, {"model": GP, "series": [Y[:1]], "priors": None, "max_steps": 5}
    scores = dict.fromkeys(("splits", "key", "groups", "merge", "metric"))
    yield gj.cross_validate, {"models": GP, "y": Y} | scores
    yield gj.validation.k_fold, {"rows": 9, "k": 2, "key": None}
    yield gj.validation.leave_share_out, {"rows": 9, "share": 0.2}
    yield gj.validation.time_series, {"times": 9, "window": None}
    yield gj.validation.normal_scores, {"y": Y, "mean": Y, "sd": 1}
    yield gj.validation.sample_scores, {"y": Y[:2], "draws": np.eye(2), "mean": None}
    yield gj.optim.polynomial_decay, {"initial": 1, "power": 1}
    yield gj.optim.batch_means, {"iterates": np.ones((99, 1)), "power": 0.5}
    yield gj.unconstrain, {"model": GP}
    yield prediction.sample, {"key": KEY, "sample_shape": ()}
    yield prediction.quantile, {"probability": 0.5}
    for owner in (prediction, fit, posterior):
        yield owner.interval, {"level": 0.5}
    yield posterior.predict, {"x_new": [1], "num_draws": 1}
    yield joint.replicate, {"k": 0}
    yield (lambda k: many[k]), {"k": 0}


@ignoring_warnings
def test_a_wrong_argument_gives_a_value_error():
    raw = []
    for function, arguments in calls():
        for name, wrong in itertools.product(arguments, WRONG):
            try:
                with contextlib.suppress(ValueError):
                    jax.block_until_ready(function(**arguments | {name: wrong}))
            except Exception as error:
                raw.append(f"{function!r:.70}({name}={wrong!r:.20}): {error!r:.90}")
    assert not raw, "\n".join(raw)

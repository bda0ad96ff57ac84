import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import expit

from gaussjax import spectral
from gaussjax._core.optimiser import Optimiser
from gaussjax.spectral._loss import make_batch
from gaussjax.spectral._networks import ACTIVATIONS, initial_network
from gaussjax.spectral._training import initial_state, train_step
from gaussjax.spectral._windows import Window
from tests.spectral import dense
from tests.spectral.dense import POINTS, THETA, TIMES, Q
from tests.support import KEY, assert_close, compilations

X = dense.drifting()
UNIT = 2 * (POINTS - POINTS.min(axis=0)) / np.ptp(POINTS, axis=0) - 1
MIDPOINTS = np.pi * (np.arange(32) + 0.5) / 32
SMALL = {"q": Q, "depth": 2, "width": 6, "factors": 2, "lags": 1, "steps": 150, "progress": False}
PAPERS = ("shallow", "deep", "deep_shared")


def fit(data=X, points=POINTS, **options):
    return spectral.fit_network(data, points, **{"key": KEY, **SMALL, **options})


@functools.cache
def fitted(architecture):
    return fit(architecture=architecture)


def basis_values(basis, unit):
    """Of shape (R, P), from the weights alone."""
    is_linear = basis.architecture == "least_squares"
    values = unit.T
    for weight, bias in jax.tree.map(np.asarray, basis.layers):
        values = (np.tanh if is_linear else expit)(weight @ values + bias[..., None])
    values = values.reshape(-1, len(unit))
    return np.vstack([np.ones(len(unit)), values]) if is_linear else values


def fields(f, unit=UNIT):
    coefficients = np.asarray(f._source.coefficients)
    return float(f._scale) * coefficients @ basis_values(f._source.basis, unit)


def loss(data, model):
    target = dense.density(data, MIDPOINTS)
    difference = target - dense.density(model, MIDPOINTS, centre=False)
    return dense.norm(difference).sum() / dense.norm(target).sum()


@pytest.mark.parametrize("architecture", ["least_squares", *PAPERS])
def test_estimate_is_the_lag_window_of_the_networks_fields(architecture):
    f = fitted(architecture)
    assert f.architecture == architecture
    assert f.losses[f.best_step] == f.losses.min() < 0.95 * f.losses[0]
    wanted = dense.density(fields(f), THETA, centre=False)
    assert_close(f.norm(THETA), dense.norm(wanted), 1e-11)
    between = dense.density(fields(f, UNIT + np.array([0.2, 0])), THETA, centre=False)
    assert_close(dense.matrices(f, THETA, POINTS + np.array([0.1, 0])), between, 1e-11)


@pytest.mark.parametrize("architecture", PAPERS)
def test_papers_networks_have_a_moving_average_layer_and_the_exact_loss(architecture):
    f = fitted(architecture)
    assert np.asarray(f.losses)[f.best_step] == pytest.approx(loss(X, fields(f)), rel=1e-10)
    series = np.asarray(f._source.coefficients).reshape(TIMES, 2, 3)
    np.testing.assert_array_equal(series[1:, :, :-1], series[:-1, :, 1:])
    shapes = [weight.shape for weight, _ in f._source.basis.layers]
    wanted = {
        "shallow": [(6, 2)],
        "deep": [(6, 6, 2), (6, 1, 6)],
        "deep_shared": [(6, 2), (6, 6), (6, 6)],
    }
    assert shapes == wanted[architecture]


def test_least_squares_is_ridge_regression_at_the_best_penalty():
    f = fitted("least_squares")
    values, centred = basis_values(f._source.basis, UNIT), X - X.mean(axis=0)
    square = values @ values.T
    ridges = np.linalg.eigvalsh(square)[-1] * np.geomspace(1e-5, 1, 41)
    hats = [values.T @ np.linalg.solve(square + ridge * np.eye(7), values) for ridge in ridges]
    best = min(hats, key=lambda h: np.sum((centred - centred @ h) ** 2) / (12 - np.trace(h)) ** 2)
    assert_close(fields(f), centred @ best, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["deep", "deep_shared"])
def test_a_step_in_uneven_chunks_follows_the_dense_gradient(architecture):
    window, optimizer = Window("parzen", Q, TIMES), optax.sgd(1.0)
    centred = X - X.mean(axis=0)
    batch = make_batch(UNIT[:11], centred.T.copy(), np.arange(11), window, 4)
    start = initial_network(KEY, architecture, "sigmoid", 2, TIMES, 2, 6, 2, 1, np.dtype(float))
    state, (value, _) = train_step(
        initial_state(start, Optimiser.of(optimizer)), batch, None, window, Optimiser.of(optimizer)
    )
    start, after = jax.tree.map(np.asarray, (start, state.network))
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), start)

    def along(step):
        network = jax.tree.map(lambda a, b: a + step * b, start, direction)
        series = np.array([network.factors[:, t : t + 3].ravel() for t in range(TIMES)])
        return loss(X[:, :11], series @ basis_values(network.basis, UNIT[:11]))

    slopes = jax.tree.map(lambda a, b, d: np.vdot(a - b, d), start, after, direction)
    assert float(value) == pytest.approx(along(0), rel=1e-11)
    wanted = (along(1e-6) - along(-1e-6)) / 2e-6
    assert sum(jax.tree.leaves(slopes)) == pytest.approx(wanted, rel=1e-6)


def test_components_are_those_of_the_fitted_density():
    f = fitted("least_squares")
    found, wanted = (
        g.components(2, lags=31, frequencies=33) for g in (f, spectral.lag_window(fields(f), q=Q))
    )
    assert_close(found.eigenvalues, wanted.eigenvalues, 1e-10)
    assert_close(found.filters, wanted.filters, 1e-7)


def test_new_data_in_other_units_compile_nothing_and_give_the_same_fit():
    wanted, stretch = fitted("least_squares"), np.array([1e-7, 1e5])
    with compilations() as events:
        f = fit(1e-30 * (X + 100), (POINTS + 1e3) * stretch)
    assert not events
    found = dense.matrices(f, THETA, (POINTS + 1e3) * stretch)
    assert_close(found, 1e-60 * dense.matrices(wanted, THETA, POINTS), 1e-7)


def test_float32_stays_float32_and_agrees():
    f = fit((1e12 * X).astype(np.float32))
    assert {leaf.dtype for leaf in jax.tree.leaves(f._source)} == {np.dtype(np.float32)}
    assert_close(f.norm(THETA), 1e24 * fitted("least_squares").norm(THETA), 1e-2)


def test_smoothing_removes_noise_and_held_out_points_stop_the_training():
    rng, points = np.random.default_rng(0), np.linspace(0, 1, 150)
    signal = np.outer(rng.normal(size=TIMES), np.sin(3 * points))
    data = signal + rng.normal(size=signal.shape)
    f = fit(data, points, steps=500, patience=10, chunk_size=50)
    assert len(f.losses) == len(f.holdout_losses) < 200
    assert f.best_step == np.argmin(np.asarray(f.holdout_losses))
    truth = dense.density(signal, THETA)
    error = dense.norm(dense.matrices(f, THETA, points[:, None]) - truth).sum()
    assert error < 0.4 * dense.norm(dense.density(data, THETA) - truth).sum()


def test_step_limit_and_progress_bar(capsys):
    f = fit(steps=7, progress=True)
    assert len(f.losses) == 7
    assert f.holdout_losses is None
    assert "Training" in capsys.readouterr().err


def test_activations():
    x = np.linspace(-2, 2, 5)
    wanted = {
        "sigmoid": expit(x),
        "tanh": np.tanh(x),
        "relu": np.maximum(x, 0),
        "leaky_relu": np.maximum(x, 0.01 * x),
        "softplus": np.logaddexp(x, 0),
        "gelu": x * (1 + np.tanh(np.sqrt(2 / np.pi) * (x + 0.044715 * x**3))) / 2,
        "sin": np.sin(x),
    }
    assert_close(jax.jit(lambda: {k: f(x) for k, f in ACTIVATIONS.items()})(), wanted, 1e-14)
    by_function = fit(architecture="shallow", activation=lambda z: 1 / (1 + jnp.exp(-z)))
    assert_close(by_function.losses, fitted("shallow").losses, 1e-8)


def test_divergence_warns_and_keeps_the_best_network():
    with pytest.warns(UserWarning, match="lower learning rate"):
        f = fit(architecture="shallow", optimizer=optax.sgd(1e200))
    assert np.isfinite(f.norm(THETA)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"architecture": "wide"}, "architecture must be one of"),
        ({"activation": "step"}, "activation must be one of"),
        ({"optimizer": optax.adam}, "such as optax.adam"),
        ({"steps": 0}, "steps must be an integer"),
        ({"holdout": 1}, "holdout must be"),
        ({"holdout": 0.01}, "leaves one side empty"),
        ({"data": np.ones_like(X)}, "constant in time"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)

"""Operators of one's own, written with public names alone, against dense algebra."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints
from scipy import optimize, stats

import gaussjax as gj
from gaussjax import latent
from gaussjax.linalg import SparseMatrix
from tests.support import KEY, assert_close, assert_white

N = 24
STEPS = np.arange(N)
LAGS = np.abs(STEPS[:, None] - STEPS[None])


class Ring(latent.Operator):
    """An autoregression around a circle, with every default."""

    n: int = eqx.field(static=True)
    rho: float = gj.parameter(constraints.open_interval(-1, 1), 0.0)

    def build_matrices(self, variances):
        before = SparseMatrix.of(np.roll(np.eye(self.n), 1, axis=0))
        return latent.Matrices(SparseMatrix.diagonal(np.ones(self.n)) - self.rho * before)


class Started(Ring):
    """An AR(1), whose stationary start is an extra row."""

    def build_matrices(self, variances):
        now, before = (SparseMatrix.of(np.eye(self.n - 1, self.n, k)) for k in (1, 0))
        start = jnp.sqrt(1 - self.rho**2) * SparseMatrix.of(np.eye(1, self.n))
        return latent.Matrices(now - self.rho * before, extra=start)


class Averaged(Ring):
    def build_matrices(self, variances):
        average = SparseMatrix.of(np.eye(self.n - 1, self.n) + np.eye(self.n - 1, self.n, 1))
        return latent.Matrices(super().build_matrices(variances).operator, filter=average)


class Helmholtz(latent.Operator):
    mesh: latent.Mesh = eqx.field(static=True)
    kappa: float = gj.parameter(constraints.positive)

    def build_matrices(self, variances):
        return latent.Matrices(self.kappa**2 * self.mesh.mass() + self.mesh.stiffness())

    def build_rows(self):
        return latent.Rows.plain(self.mesh.mass().values)

    def build_design(self, at, component):
        return self.mesh.interpolation(at)


def ring(rho, n=N):
    inverse = np.linalg.inv(np.eye(n) - rho * np.roll(np.eye(n), 1, axis=0))
    return inverse @ inverse.T


Y = np.linalg.cholesky(ring(0.7) + 0.25 * np.eye(N)) @ np.random.default_rng(1).normal(size=N)
SUMS = np.eye(N, N + 1) + np.eye(N, N + 1, 1)


def density(covariance):
    return stats.multivariate_normal(cov=covariance + 0.25 * np.eye(N)).logpdf(Y)


def model_of(operator, at=STEPS, noise=1.0, **rows):
    return latent.Model(latent.Field(operator, at, noise), gj.fixed(0.0), gj.fixed(0.5), **rows)


CASES = {
    "defaults": (lambda: model_of(Ring(N, 0.6)), ring(0.6)),
    "extra rows": (lambda: model_of(Started(N, 0.6)), 0.6**LAGS / 0.64),
    "filter": (lambda: model_of(Averaged(N + 1, 0.6)), SUMS @ ring(0.6, N + 1) @ SUMS.T),
    "replicates": (
        lambda: model_of(Ring(8, 0.6), STEPS % 8, replicates=STEPS // 8),
        np.kron(np.eye(3), ring(0.6, 8)),
    ),
    "tensor": (
        lambda: model_of(latent.Tensor(Ring(6, 0.6), latent.AR1(4, 0.5)), np.divmod(STEPS, 4)),
        np.kron(ring(0.6, 6), 0.5 ** LAGS[:4, :4] / 0.75),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood(name):
    build, covariance = CASES[name]
    assert_close(build().log_prob(Y), density(covariance), 1e-10)


def test_masses_and_places_of_a_mesh():
    mesh, at = latent.Mesh(np.linspace(0, 1, 9) ** 2), np.linspace(0, 1, N)
    mass = mesh.mass().to_dense()
    read = mesh.interpolation(at).to_dense() @ np.linalg.inv(4 * mass + mesh.stiffness().to_dense())
    assert_close(
        model_of(Helmholtz(mesh, 2.0), at).log_prob(Y), density(read @ mass @ read.T), 1e-9
    )


def test_samples_and_predictions():
    model, covariance = model_of(Ring(N, 0.6)), ring(0.6) + 0.25 * np.eye(N)
    assert_white(model.sample(KEY, (2000,)), covariance)
    weights, prediction = np.linalg.solve(covariance, ring(0.6)), model.predict(Y)
    assert_close(prediction.mean, Y @ weights, 1e-10)
    assert_close(prediction.sd**2, np.diagonal(ring(0.6) - ring(0.6) @ weights), 1e-10)


def test_a_fit_and_its_file(tmp_path):
    fit = gj.fit(model_of(Ring(N)), Y)
    best = optimize.minimize(lambda v: -density(np.exp(v[1]) * ring(np.tanh(v[0]))), np.zeros(2))
    assert_close(fit.log_likelihood, -best.fun, 1e-8)
    gj.save(fit, tmp_path / "fit.npz")
    loaded = gj.load(tmp_path / "fit.npz", functions={"Ring": Ring})
    assert_close(loaded.model.log_prob(Y), -best.fun, 1e-8)


def test_nig_noise_has_its_variance():
    model = model_of(Ring(N, 0.6), noise=latent.NIG(mu=1.0, sigma=1.0, nu=2.0))
    assert_close(model.covariance(), 1.5 * ring(0.6), 1e-10)


@pytest.mark.study
@pytest.mark.sole_check
def test_nig_noise_with_light_tails_predicts_as_gaussian_noise():
    model = model_of(Ring(N, 0.6), noise=latent.NIG(nu=1e4))
    expected = ring(0.6) @ np.linalg.solve(ring(0.6) + 0.25 * np.eye(N), Y)
    assert_close(model.predict(Y, key=KEY).mean, expected, 0.01)


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("build_matrices", SparseMatrix.diagonal(np.ones(N)), "must return latent.Matrices"),
        ("build_matrices", latent.Matrices(SparseMatrix.of(SUMS)), "K must be square"),
        ("build_rows", latent.Rows.plain(np.ones(3)), "24 positive masses"),
        ("build_rows", latent.Rows.plain(np.zeros(N)), "24 positive masses"),
        ("build_design", SparseMatrix.of(SUMS), r"sparse matrix of shape \(24, 24\)"),
    ],
)
def test_mistakes_are_named(method, result, message):
    mistaken = type("Mistaken", (Ring,), {method: lambda *_: result})
    with pytest.raises(ValueError, match=message):
        model_of(mistaken(N))


def test_an_operator_needs_its_matrices():
    with pytest.raises(TypeError, match="build_matrices"):
        type("Empty", (latent.Operator,), {})()

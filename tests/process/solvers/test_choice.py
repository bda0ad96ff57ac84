"""A new solver is one class and one line in the list."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gaussjax import GaussianProcess, Grid, kernels
from gaussjax.linalg._dense import DenseFactor
from gaussjax.process._fitting.buckets import planner
from gaussjax.process._solvers import choice
from gaussjax.process._solvers.base import Solver
from tests.support import KEY, assert_close

WHITE = GaussianProcess(kernels.WhiteNoise(2.0), Grid(5), noise=0.5)
Y = np.array([0.3, np.nan, -1.0, 2.0, 0.1])


class Diagonal(Solver):
    names = ("diagonal",)
    needs = "needs white noise."

    ones: np.ndarray

    @classmethod
    def plan(cls, task):
        if not cls.has_fast_draws(task):
            return None
        return task.plan(cls(np.ones(len(task.entries))), np.arange(len(task.entries)))

    @classmethod
    def pad(cls, task):
        return cls.plan(task)

    @classmethod
    def has_fast_draws(cls, task):
        return isinstance(task.kernel, kernels.WhiteNoise)

    @classmethod
    def draw(cls, task, key, count, sample):
        if not cls.has_fast_draws(task):
            return None
        return task.kernel.sigma * jax.random.normal(key, (count, task.x.size))

    @property
    def name(self):
        return "diagonal"

    def factorise(self, kernel, noise):
        return DenseFactor(jnp.diag((kernel.sigma**2 + noise**2) * self.ones))


@pytest.fixture
def listed(monkeypatch):
    monkeypatch.setattr(choice, "SOLVERS", [Diagonal, *choice.SOLVERS])


def test_a_solver_that_is_not_listed_is_unknown():
    assert WHITE.solver.startswith("Toeplitz")
    with pytest.raises(ValueError, match="solver must be one of"):
        GaussianProcess(WHITE.kernel, Grid(5), solver="diagonal")


def test_a_listed_solver_is_chosen_where_it_applies(listed):
    standard = Y / np.hypot(2.0, 0.5)
    assert WHITE.solver == WHITE.condition(Y).solver == "diagonal"
    assert_close(WHITE.log_prob(Y), -0.5 * np.nansum(standard**2 + np.log(8.5 * np.pi)), 1e-12)
    assert_close(np.nan_to_num(WHITE.residuals(Y)), np.nan_to_num(standard), 1e-12)
    assert GaussianProcess(kernels.FGN(), Grid(5)).solver.startswith("Toeplitz")


def test_a_listed_solver_can_be_named(listed):
    assert GaussianProcess(WHITE.kernel, Grid(5), solver="diagonal").solver == "diagonal"
    with pytest.raises(ValueError, match='solver="diagonal" needs white noise'):
        GaussianProcess(kernels.FGN(), Grid(5), solver="diagonal").log_prob(Y)


def test_a_listed_solver_pads_and_draws(listed):
    member = planner([WHITE._spec], [~np.isnan(Y)])(0)
    assert member.plan.solver.name == "diagonal" and not member.alike
    expected = 2.0 * jax.random.normal(jax.random.split(KEY)[0], (3, 5))
    assert_close(WHITE.sample(KEY, (3,), include_noise=False), expected, 1e-12)


@pytest.mark.parametrize(("n", "name"), [(320, "dense"), (321, "Toeplitz")])
def test_a_padded_series_keeps_its_likelihood(n, name):
    gp, y = GaussianProcess(kernels.OU(), Grid(n), noise=0.5), np.sin(np.arange(n))
    member = planner([gp._spec], [None])(0)
    assert member.plan.solver.name.startswith(name) and not member.alike
    factor = member.plan.solver.factorise(gp.kernel, gp.noise)
    quadratic = factor.gram(jnp.asarray(member.plan.with_padding(y[None])))[0, 0]
    assert_close(-0.5 * (factor.logdet + quadratic + n * np.log(2 * np.pi)), gp.log_prob(y), 1e-9)

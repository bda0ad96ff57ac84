import re
import socket
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

import gaussjax as gj
from gaussjax import kernels, latent
from gaussjax._core.optimiser import Optimiser
from gaussjax.inference._exact.expansion import expansion_at
from gaussjax.inference._exact.objective import Objective
from gaussjax.latent._gibbs.problem import augmented
from gaussjax.spectral._loss import make_batch
from gaussjax.spectral._networks import initial_network
from gaussjax.spectral._training import initial_state, train_step
from gaussjax.spectral._windows import as_window
from tests.devices import JOBS
from tests.support import KEY, ROOT, assert_close

study = pytest.mark.study


@pytest.mark.slow
@pytest.mark.sole_check
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("processes", "jobs"),
    [
        (2, "many,spectra"),
        pytest.param(1, ",".join(JOBS), marks=study),
        pytest.param(2, ",".join(JOBS), marks=study),
    ],
)
def test_several_devices_give_the_result_of_one(processes, jobs, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    command = [sys.executable, "-m", "tests.devices"]
    workers = [
        subprocess.Popen(
            [*command, tmp_path / f"{k}.npz", jobs, *[port, str(k)] * (processes > 1)], cwd=ROOT
        )
        for k in range(processes)
    ]
    try:
        alone = {name: JOBS[name](None) for name in jobs.split(",")}
        assert [worker.wait(280) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    for k in range(processes):
        found = np.load(tmp_path / f"{k}.npz")
        assert found["devices"] == (3 if processes == 1 else 4)
        for name, expected in alone.items():
            assert_close(found[name], expected, 1e-6)


def likelihood(model, gaps=False):
    observed = np.arange(np.prod(model.shape)).reshape(model.shape) % 7 > 0 if gaps else None
    values, rebuild = gj.unconstrain(model)
    return (
        jax.value_and_grad(lambda values, y: rebuild(values).log_prob(y, observed)),
        values,
        np.ones(model.shape),
    )


def sampler(model):
    return model.sample, KEY


def newton_step():
    model = gj.GaussianProcess(kernels.FGN(), gj.Grid(300))
    objective = Objective.of(model._adapter.problem(np.cos(np.arange(300))), {})
    return lambda start: expansion_at(objective, start), np.zeros(3)


def on_mesh(noise):
    mesh = latent.Mesh.lattice(np.arange(21), np.arange(22))
    return latent.Model(latent.Field(latent.Matern(mesh), mesh.vertices[::9], noise))


def gibbs_step():
    model = latent.Model(latent.Field(latent.AR1(60), np.arange(60), latent.GAL()))
    hidden = augmented(model._parameters, model._structure, None, np.ones(60), np.ones(60, bool))

    def step(parameters, key):
        values, *rest = hidden.step(parameters, hidden.first_state(), key, np.zeros(1))
        return values, rest

    return jax.jacrev(step, has_aux=True), hidden.parameters, KEY


def network_step():
    window, optimizer = as_window("parzen", 3, 20), Optimiser.of(optax.adam(0.01))
    batch = make_batch(np.ones((50, 2)), np.ones((50, 20)), np.arange(50), window, 16, None)
    state = initial_state(
        initial_network(KEY, "least_squares", "tanh", 2, 20, 2, 4, 1, 1, float), optimizer
    )
    return lambda state: train_step(state, batch, batch, window, optimizer), state


SERIES = gj.GaussianProcess(kernels.FBM(0.3), gj.Grid(300), noise=0.1)
SITES = np.random.default_rng(0).random((40, 2))
PATHS = {
    "toeplitz with gaps": lambda: likelihood(SERIES, gaps=True),
    "block toeplitz": lambda: likelihood(
        gj.GaussianProcess(kernels.MultivariateFBM([0.3, 0.6]), gj.Grid(40))
    ),
    "kronecker": lambda: likelihood(
        gj.GaussianProcess(kernels.Separable([kernels.OU()] * 2), gj.Grid((5, 6)), noise=0.1)
    ),
    "dense": lambda: likelihood(gj.GaussianProcess(kernels.Matern(), SITES)),
    "vecchia": lambda: likelihood(
        gj.GaussianProcess(kernels.Exponential(), SITES, solver="vecchia", neighbours=4)
    ),
    "sparse": lambda: likelihood(on_mesh(latent.Normal())),
    "series sampler": lambda: sampler(SERIES),
    "field sampler": lambda: sampler(gj.GaussianProcess(kernels.Exponential(), gj.Grid((70, 70)))),
    "latent sampler": lambda: sampler(on_mesh(latent.NIG())),
    "newton step": newton_step,
    "gibbs step": gibbs_step,
    "network step": network_step,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PATHS)
def test_main_paths_lower_for_cuda_without_callbacks(name, monkeypatch):
    # Methods are chosen as they would be with a GPU present. Nothing is run.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    function, *arguments = PATHS[name]()
    text = jax.export.export(jax.jit(lambda *given: function(*given)), platforms=["cuda"])(
        *arguments
    ).mlir_module()
    called = re.findall(r"custom_call @([\w.]+)", text)
    assert not [target for target in called if "callback" in target or "lapack" in target]
    assert any("cusolver" in target for target in called) or name not in ("dense", "gibbs step")

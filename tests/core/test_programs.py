"""Compiled programs are shared, compiled once, and freed."""

import gc
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend

import gaussjax as gj
from gaussjax._core import programs
from gaussjax._core.chunks import map_in_blocks
from gaussjax._core.eager import is_eager
from gaussjax._core.programs import compiled, rehearse
from tests.support import compilations

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It counts Linux's memory maps.")


def memory():
    """The number of maps, and the resident megabytes."""
    gc.collect()
    resident = int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1024
    return len(Path("/proc/self/maps").read_text().splitlines()), resident


def test_only_the_host_is_eager():
    seen = []
    for transform in (lambda f: f, jax.jit, jax.grad, jax.vmap):
        x = np.ones(1 if transform is jax.vmap else ())
        transform(lambda x: (seen.append(is_eager()), x)[1])(x)
    assert seen == [True, False, False, False]


def test_equal_numbers_of_other_types_get_their_own_program():
    named = compiled(lambda x, value: (x, repr(value)))
    assert [named(np.ones(1), value)[1] for value in (1, 1.0, True)] == ["1", "1.0", "True"]


def test_a_rehearsal_compiles_and_runs_nothing():
    first, second = compiled(lambda x: jnp.exp(x)), compiled(lambda x: jnp.sum(x) + 1)
    with compilations() as events:
        assert rehearse(lambda x: second(first(x)), np.zeros(3)) == 0
        assert float(second(first(np.zeros(3)))) == 4
    assert len(events) == 2


def test_threads_compile_a_program_once():
    @compiled
    def slow(x):
        time.sleep(0.1)
        return x + 1

    with compilations() as events, ThreadPoolExecutor(3) as pool:
        assert [float(x) for x in pool.map(slow, np.arange(3.0))] == [1, 2, 3]
    assert len(events) == 1


def test_it_runs_without_jit():
    with jax.disable_jit():
        assert compiled(lambda x: x + 1 if x > 0 else x)(jnp.ones(())) == 2


def test_any_number_of_items_takes_one_program():
    double = compiled(lambda x: 2 * x)
    with compilations() as events:
        for count in (1, 4, 5, 13):
            found = map_in_blocks(double, np.arange(count), 4)
            np.testing.assert_array_equal(found, 2 * np.arange(count))
    assert len(events) == 1
    assert map_in_blocks(double, np.zeros((0, 3)), 4).shape == (0, 3)


def test_the_programs_that_were_used_longest_ago_are_freed(monkeypatch):
    monkeypatch.setattr(programs, "_PROGRAMS", programs._Programs())
    monkeypatch.setattr(programs, "_MOST_OPERATIONS", 1_000)
    total, live = compiled(lambda x: jnp.sum(jnp.sin(x))), []
    for size in range(2, 42):
        total(np.ones(size)), total(np.ones(1))
        live += [len(get_backend().live_executables())] if size in (21, 41) else []
    assert live[1] <= live[0]
    for size, expected in ((1, 0), (41, 0), (2, 1)):
        with compilations() as events:
            total(np.ones(size))
        assert len(events) == expected


@on_linux
@pytest.mark.study
def test_a_thousand_lengths_in_one_process():
    random, used = np.random.default_rng(0), []
    for k, n in enumerate(random.permutation(np.arange(100, 1100))):
        fit = gj.fit(gj.GaussianProcess(gj.kernels.FGN(), gj.Grid(n)), random.normal(size=n))
        assert abs(fit.estimates["hurst"] - 0.5) < 5 * fit.stderr["hurst"]
        assert np.isfinite(fit.forecast(1 + k % 9).sd).all()
        used += [memory()] if k in (199, 999) else []
    (maps, resident), (later_maps, later_resident) = used
    assert later_maps < maps + 50 and later_resident < resident + 30


@on_linux
@pytest.mark.study
def test_draws_of_many_lengths_stay_within_the_limit():
    """Each length has programs of its own, since padding would change the draws."""
    used, key = [], jax.random.key(0)
    for n in range(100, 400):
        gj.GaussianProcess(gj.kernels.FGN(0.7), gj.Grid(n)).sample(key)
        used += [memory()[0]] if n in (299, 399) else []
    assert used[1] < min(1.15 * used[0], 40_000)

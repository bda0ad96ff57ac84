"""Running a product of cases: a seeded sample as users run it, and the whole of it cheaply."""

import contextlib
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest


def seeded_sample(cases, count):
    return [cases[k] for k in np.random.default_rng(0).choice(len(cases), count, replace=False)]


def _holds(tree, kinds):
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kinds))
    return any(isinstance(leaf, kinds) for leaf in leaves)


@contextlib.contextmanager
def shared_programs(kinds, inner):
    """A whole program for each case would take hours to compile, so cases share their parts.

    Functions whose arguments hold one of `kinds` run step by step. The functions `inner`, each an
    owner and a name, are compiled in their place.
    """
    wrapper = type(eqx.filter_jit(len))
    compiled_call = wrapper.__call__

    def call(function, *args, **kwargs):
        if not _holds((args, kwargs), kinds):
            return compiled_call(function, *args, **kwargs)
        args, kwargs = jax.tree.map(
            lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf, (args, kwargs)
        )
        return function.__wrapped__(*args, **kwargs)

    with contextlib.ExitStack() as patches:
        patches.enter_context(mock.patch.object(wrapper, "__call__", call))
        for owner, name in inner:
            compiled = eqx.filter_jit(getattr(owner, name))
            patches.enter_context(mock.patch.object(owner, name, compiled))
        yield


def check_all(check, cases, label):
    failures = []
    for case in cases:
        try:
            check(case)
        except (Exception, pytest.fail.Exception) as error:
            failures.append(f"{label(case)}: {' '.join(repr(error).split())[:300]}")
    _free_programs_if_many()
    assert not failures, "\n".join(failures)


def _free_programs_if_many():
    """Linux allows a process 65,530 memory maps, and each program holds some."""
    with contextlib.suppress(FileNotFoundError), open("/proc/self/maps") as maps:
        if sum(1 for _ in maps) > 40_000:
            jax.clear_caches()

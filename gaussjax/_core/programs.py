"""Compiling functions, and freeing the programs that have not been used for longest.

A program holds up to thousands of memory maps. Linux allows a process 65,530, and then XLA crashes.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.extend.core
import jaxlib
import numpy as np

from gaussjax._core.eager import is_eager, is_staging

Result = TypeVar("Result")

# On a CPU, this version's older code generator compiles in half the time, and its code is as fast.
# Later versions compile quickly, and refuse the option.
_OPTIMISED: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
)
_UNOPTIMISED = _OPTIMISED | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}

# Programs are weighed in JAX operations, which their maps and their memory roughly follow.
_MOST_OPERATIONS = 100_000
_LEAST_WEIGHT = 50
# What JAX derives from a function, under `grad` or `vmap`, cannot be seen from here.
_UNSEEN_WEIGHT = 1_000
_ARRAYS = (jax.Array, np.ndarray, np.generic)


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit`, with NumPy and JAX arrays traced, and all else static."""
    return _compiled(function, optimise_from=0)


def compiled_lightly(function: Callable[..., Result]) -> Callable[..., Result]:
    """As `compiled`, but unoptimised while its arguments are small: it is cheap, or seldom runs."""
    return _compiled(function, optimise_from=2**17)


def rehearse(function: Callable[..., Result], *arguments: Any) -> Result:
    """Starts to compile, side by side, the programs that this call needs, and runs none of them.

    They return zeros meanwhile. Rehearse only what is sure to follow.
    """
    before, _THREAD.is_rehearsing = _THREAD.is_rehearsing, True
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    finally:
        _THREAD.is_rehearsing = before


class _Thread(threading.local):
    is_rehearsing = False


_THREAD = _Thread()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Skeleton:
    """A pytree without its arrays."""

    tree: Any
    # None for an array. Another leaf comes with its type, since 1 == 1.0 == True.
    leaves: tuple[tuple[type, Hashable] | None, ...]

    @classmethod
    def split(cls, value: Any) -> tuple["_Skeleton", list]:
        leaves, tree = jax.tree.flatten(value)
        static = tuple(None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves)
        return cls(tree, static), [a for a, own in zip(leaves, static, strict=True) if own is None]

    def filled(self, arrays: Any) -> Any:
        arrays = iter(arrays)
        return self.tree.unflatten([next(arrays) if own is None else own[1] for own in self.leaves])


class _Program:
    """A `jax.jit` for one shape of arguments. Once it is dropped, JAX frees what it held."""

    def __init__(self, function: Callable, skeleton: _Skeleton, options: dict[str, Any] | None):
        def flat(*arrays: Any) -> tuple[_Skeleton, list]:
            args, kwargs = skeleton.filled(arrays)
            return _Skeleton.split(function(*args, **kwargs))

        flat.__name__ = flat.__qualname__ = getattr(function, "__name__", "program")
        self.run = jax.jit(flat, compiler_options=options)
        self.compiler: threading.Thread | None = None
        self.weight = _LEAST_WEIGHT

    def weigh(self, arrays: list) -> None:
        if is_eager() and not _is_jit_disabled():
            # The call that follows reuses this trace.
            self.weight += _operations(self.run.trace(*arrays).jaxpr.jaxpr)
        elif not is_staging():
            self.weight += _UNSEEN_WEIGHT

    def start_compiling(self, arrays: list) -> None:
        lowered = self.run.lower(*arrays)

        def compile_quietly() -> None:
            with contextlib.suppress(Exception):  # The call itself will meet it again.
                lowered.compile()

        self.compiler = threading.Thread(target=compile_quietly)
        self.compiler.start()

    def zeros(self, arrays: list) -> tuple[_Skeleton, list]:
        skeleton, shapes = self.run.eval_shape(*arrays)
        return skeleton, [np.broadcast_to(np.zeros((), s.dtype), s.shape) for s in shapes]


class _Programs:
    """Those that were used last, up to a total weight."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, _Program] = {}
        self._weight, self._lock = 0, threading.Lock()

    def get(self, key: Hashable) -> _Program | None:
        with self._lock:
            # A dict keeps its order, so this marks it as the latest.
            if (found := self._kept.pop(key, None)) is not None:
                self._kept[key] = found
        return found

    def add(self, key: Hashable, program: _Program) -> None:
        with self._lock:
            if self._kept.setdefault(key, program) is program:
                self._weight += program.weight
            while self._weight > _MOST_OPERATIONS and len(self._kept) > 1:
                self._weight -= self._kept.pop(next(iter(self._kept))).weight


_PROGRAMS = _Programs()


def _compiled(function: Callable[..., Result], optimise_from: int) -> Callable[..., Result]:
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Result:
        (skeleton, arrays), eager = _Skeleton.split((args, kwargs)), is_eager()
        key = (
            function,
            optimise_from,
            eager,
            skeleton,
            tuple([(array.shape, array.dtype) for array in arrays]),
        )
        is_rehearsal = eager and _THREAD.is_rehearsing and not _is_jit_disabled()
        if (program := _PROGRAMS.get(key)) is None:
            is_small = sum(array.size for array in arrays) < optimise_from
            # JAX takes options only for a function outside every other.
            options = (_UNOPTIMISED if is_small else _OPTIMISED) if eager else None
            (program := _Program(function, skeleton, options)).weigh(arrays)
            if is_rehearsal:
                program.start_compiling(arrays)
            _PROGRAMS.add(key, program)
        if program.compiler is not None and not is_rehearsal:
            program.compiler.join()
        shape, results = program.zeros(arrays) if is_rehearsal else program.run(*arrays)
        return shape.filled(results)

    return call


def _operations(jaxpr: Any) -> int:
    return len(jaxpr.eqns) + sum(map(_operations, jax.extend.core.subjaxprs(jaxpr)))


def _is_jit_disabled() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]

"""Dividing work among devices, which may belong to several processes."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# "all", a number of devices, a list of them, or None for the default device alone.
Devices: TypeAlias = str | int | Sequence[jax.Device] | None

_AXIS = "devices"
_MOST_THREADS = 4


def mesh_of(devices: Devices) -> Mesh | None:
    if devices is None:
        return None
    known = jax.devices()
    chosen: Any = known if isinstance(devices, str) and devices == "all" else devices
    if isinstance(devices, int) and not isinstance(devices, bool) and 0 < devices <= len(known):
        chosen = known[:devices]
    is_list = isinstance(chosen, list | tuple) and len(chosen) == len(set(map(id, chosen))) > 0
    if not (is_list and all(isinstance(device, jax.Device) for device in chosen)):
        raise ValueError(
            f'devices must be "all", a number from 1 to {len(known)}, or a list of distinct JAX '
            f"devices, but is {devices!r}."
        )
    return Mesh(np.array(chosen), (_AXIS,))


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def spread(mesh: Mesh | None, function: Callable[[Any], Any], items: Any) -> Any:
    """`function(items)`, for one that treats each index of the leading axis separately.

    Each device takes a share, and every process gets the whole result. Call it under `jit`.
    """
    if mesh is None:
        return function(items)
    count = len(jax.tree.leaves(items)[0])
    # The last item fills the shares up, so that the extra work is valid.
    filled = np.minimum(np.arange(count + -count % mesh.size), count - 1)
    if len(filled) > count:
        items = jax.tree.map(lambda leaf: jnp.asarray(leaf)[filled], items)
    share = PartitionSpec(_AXIS)
    results = jax.shard_map(
        function, mesh=mesh, in_specs=(share,), out_specs=share, check_vma=False
    )(items)
    whole = lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    return whole if len(filled) == count else jax.tree.map(lambda leaf: leaf[:count], whole)


def each(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Maps costly work: one item after another on a CPU, where a batch is no quicker."""
    return (lambda items: lax.map(function, items)) if is_cpu() else jax.vmap(function)


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def placed(mesh: Mesh | None, array: np.ndarray) -> jax.Array:
    """With its leading axis divided among the devices, each of which then holds its share alone."""
    if mesh is None:
        return jnp.asarray(array)
    sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def to_local(tree: Any) -> Any:
    """Results that every device holds, as arrays of this process's default device."""
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), tree)


class _Thread(threading.local):
    # One for each enclosing `in_threads`. It is set when that call has ended.
    endings: tuple[threading.Event, ...] = ()


_THREAD = _Thread()


def check_wanted() -> None:
    """Ends work in a thread whose `in_threads` has ended, as it does on Ctrl-C."""
    if any(ending.is_set() for ending in _THREAD.endings):
        raise CancelledError


def in_threads(function: Callable, items: Iterable, mesh: Mesh | None) -> Iterator:
    """`map`, on a few cores. XLA keeps a program of small operations on one.

    After Ctrl-C, work that is under way ends when it next comes here, or to `check_wanted`.
    """
    is_double, device = jax.enable_x64.value, jax.default_device.value
    endings = (*_THREAD.endings, threading.Event())

    def call(item: Any) -> Any:
        _THREAD.endings = endings
        check_wanted()
        # Such settings do not follow into a thread.
        with jax.enable_x64(is_double), jax.default_device(device):
            return function(item)

    check_wanted()
    # Processes that share a mesh must all keep to one order.
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS) if mesh is None else 1)
    try:
        yield from pool.map(call, items)
    finally:
        endings[-1].set()
        pool.shutdown(wait=False, cancel_futures=True)

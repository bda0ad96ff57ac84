"""Timing two programs against each other, and printing the outcome."""

import importlib
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)

# Takes a number of calls, and returns their total seconds.
Timer = Callable[[int], float]

_SECONDS_PER_ROUND = 0.25


def timer(function: Callable[[], Any]) -> Timer:
    def run(calls: int) -> float:
        start = time.perf_counter()
        for _ in range(calls):
            jax.block_until_ready(function())
        return time.perf_counter() - start

    return run


def wanted(label: str) -> bool:
    """Words on the command line select the rows whose label holds one of them."""
    return len(sys.argv) < 2 or any(word in label for word in sys.argv[1:])


def optional(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def header(*columns: str) -> None:
    machine = f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores"
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {machine}\n")
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|", flush=True)


def _with_peak(job: Callable, arguments: tuple) -> tuple[Any, float]:
    outcome = job(*arguments)
    if sys.platform != "linux":
        return outcome, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # Here getrusage would report the parent's peak, if that is higher.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return outcome, int(peak) * 1024 / 1e9


def in_new_process(job: Callable, *arguments: Any) -> tuple[Any, float]:
    """The job's result, with nothing compiled before it, and its peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, job, arguments).result()


def seconds_of(function: Callable[[], Any]) -> float:
    return timer(function)(1)


def at_most(value: float, target: float | None, unit: str) -> str:
    verdict = (
        "" if target is None else f" (target {target} {unit}{'' if value < target else ', missed'})"
    )
    return f"{value:.3g} {unit}{verdict}"


def at_least(ratio: float, target: float) -> str:
    return f"{ratio:.1f}x (target {target}x{'' if ratio >= target else ', missed'})"


def comparison_header() -> None:
    header("Work", "gaussjax", "Peer", "Ratio", "Target", "First call")


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def compare(
    label: str,
    ours: Timer,
    peer: Timer | None,
    target: float,
    rounds: int = 9,
    first: float | None = None,
) -> None:
    """Medians of warm rounds. The two take turns, so that a busy spell slows both alike."""
    timers = [ours] if peer is None else [ours, peer]
    here, *_ = (run(1) for run in timers)
    first = first or here
    calls = [max(round(_SECONDS_PER_ROUND / run(1)), 1) for run in timers]
    times = [[run(n) / n for run, n in zip(timers, calls, strict=True)] for _ in range(rounds)]
    own, *other = map(statistics.median, zip(*times, strict=True))
    if other:
        ratio = other[0] / own
        verdict = "" if ratio >= target else ", missed"
        outcome = f"{duration(other[0])} | {ratio:,.2f}x | {target:,g}x{verdict}"
    else:
        outcome = f"not installed | - | {target:,g}x"
    print(f"| {label} | {duration(own)} | {outcome} | {first:.1f} s |", flush=True)

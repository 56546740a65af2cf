"""Timing side by side, and the machine's own limit."""

from __future__ import annotations

import contextlib
import itertools
import os
import platform
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import psutil
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits

CORES = 2
RESULTS = Path(__file__).parent / "results"
_calls = itertools.count(1)


def fresh() -> float:
    """Return a factor near 1 that no call has had, so that nothing can be cached."""
    return 1 + 1e-6 * next(_calls)


def _processor_seconds() -> float:
    """Return the time that this process and its workers have spent on any core."""
    total = time.process_time()
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            total += sum(child.cpu_times()[:4])
    return total + sum(os.times()[2:4])


def _timed(call: Callable[[], object]) -> tuple[float, float, object]:
    before, began = _processor_seconds(), time.perf_counter()
    result = call()
    seconds = time.perf_counter() - began
    return seconds, _processor_seconds() - before, result


def once(call: Callable[[], object], name: str = "") -> tuple[float, object]:
    """Return a call's seconds and its result. A named call prints how many cores it kept busy."""
    seconds, processor, result = _timed(call)
    if name:
        print(f"processor time / wall time: {name} {processor / seconds:.2f}")
    return seconds, result


def side_by_side(calls: Mapping[str, Callable[[], object]], rounds: int = 3) -> dict[str, float]:
    """Return each call's median seconds. They take turns, so a slow spell falls on all alike.

    Each side's processor time over its wall time is printed, so that an idle core shows. One
    round is a warm-up, and prints nothing.
    """
    times = np.array([[_timed(call)[:2] for call in calls.values()] for _ in range(rounds)])
    wall, processor = times.sum(axis=0).T
    if rounds > 1:
        busy = (f"{name} {cores:.2f}" for name, cores in zip(calls, processor / wall, strict=True))
        print("processor time / wall time:", ", ".join(busy))
    return dict(zip(calls, np.median(times[:, :, 0], axis=0).tolist(), strict=True))


def peak_bytes() -> float:
    """Return this process's high-water mark, and start a new one."""
    status = Path("/proc/self/status").read_text()
    Path("/proc/self/clear_refs").write_text("5")
    return 1024.0 * int(status.partition("VmHWM:")[2].split()[0])


def dgemm_rate() -> float:
    """Return the flop/s of a large matrix product on all the cores in use."""
    a = np.asfortranarray(np.random.default_rng(0).random((3000, 3000)))
    with threadpool_limits(CORES):
        return 2 * len(a) ** 3 / side_by_side({"dgemm": lambda: dgemm(1.0, a, a)}, 5)["dgemm"]


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0].partition(": ")[2] if names else platform.processor()
    return f"{CORES} cores of {processor}, dgemm {dgemm_rate() / 1e9:.0f} GFLOP/s"


def verdict(name: str, figure: float, target: str, met: bool) -> None:
    print(f"| {name} | {figure:.5g} | {target} | {'met' if met else 'MISSED'} |", flush=True)


def at_least(name: str, figure: float, target: float) -> None:
    verdict(name, figure, f"at least {target:g}", figure >= target)


def at_most(name: str, figure: float, target: float) -> None:
    verdict(name, figure, f"at most {target:g}", figure <= target)

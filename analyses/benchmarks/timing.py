"""Timing and memory, measured the same way everywhere."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_times(jobs: Mapping[Any, Callable[[], Any]], rounds: int = 3) -> dict[Any, float]:
    """The jobs take turns, so that a slow spell of the machine falls on all alike."""
    timed = [{name: seconds(job) for name, job in jobs.items()} for _ in range(rounds)]
    return {name: min(times[name] for times in timed) for name in jobs}


@contextmanager
def one_core() -> Iterator[None]:
    """Threads that start inside, such as JAX's, inherit the limit."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def in_new_process(*arguments: str) -> dict[str, float]:
    """The time from start to exit, and the peak memory, of Python with these arguments."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return {"seconds": time.perf_counter() - start, "peak MB": usage.ru_maxrss / 1024}

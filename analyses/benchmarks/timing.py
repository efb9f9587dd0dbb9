"""Timing and memory, measured the same way everywhere."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits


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
        with threadpool_limits(1):
            yield
    finally:
        os.sched_setaffinity(0, cores)


# A child's peak memory starts at its parent's, so a small process stands in between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], check=True, capture_output=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def in_new_process(*arguments: str) -> dict[str, float]:
    """The time from start to exit of Python with these arguments, and the peak memory of its largest process."""
    printed = subprocess.check_output([sys.executable, "-c", _LAUNCHER, *arguments], text=True)
    return dict(zip(("seconds", "peak MB"), map(float, printed.split()), strict=True))

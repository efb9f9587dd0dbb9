"""Room on the stack for large kernels, which spill more than a thread on Windows or macOS has."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
_ALWAYS_THERE, _MEGABYTE = 200_000, 1 << 20
_sizing = threading.Lock()


def with_stack(size: int, call: Callable[[], T]) -> T:
    """The result of `call`, made where `size` bytes of stack are free."""
    if size <= _ALWAYS_THERE:
        return call()
    with ThreadPoolExecutor(1) as thread:
        with _sizing:  # the setting is for the whole process
            usual = threading.stack_size((size // _MEGABYTE + 16) * _MEGABYTE)
            try:
                result = thread.submit(call)
            finally:
                threading.stack_size(usual)
        return result.result()

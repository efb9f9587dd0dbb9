"""Progress of long computations, in a terminal or a notebook. A file or a pipe gets none."""

import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Advance = Callable[[int], None]
PATIENCE, _INTERVAL = 1.0, 0.2  # seconds before anything is shown, and between updates


class _Display:
    """One line, for the innermost task."""

    def __init__(self) -> None:
        self.tasks: list[str] = []
        self.due = 0.0
        self._handle: Any = None

    def show(self, share: float) -> None:
        text, self.due = f"{': '.join(self.tasks)} {share:.0%}", time.monotonic() + _INTERVAL
        if _in_a_notebook():
            from IPython.display import HTML, display

            bar = HTML(f'<progress value="{share:.3f}"></progress> {html.escape(text)}')
            if self._handle:
                self._handle.update(bar)
            else:
                self._handle = display(bar, display_id=True)
        elif sys.stderr and sys.stderr.isatty():
            self._handle = True
            print(f"\r{'#' * round(20 * share):.<20} {text}".ljust(78)[:78], end="\r", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._handle is True:
            print("\r".ljust(78), end="\r", file=sys.stderr, flush=True)
        elif self._handle:
            self._handle.update({"text/html": "", "text/plain": ""}, raw=True)
        self._handle = None


def _in_a_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


_display = _Display()


@contextmanager
def task(description: str, total: int) -> Iterator[Advance]:
    """Announce work of `total` units. Call the context's value with each amount done."""
    if threading.current_thread() is not threading.main_thread():
        yield lambda amount: None
        return
    done = 0

    def advance(amount: int) -> None:
        nonlocal done
        done += amount
        if time.monotonic() >= _display.due:
            _display.show(min(done / max(total, 1), 1))

    if not _display.tasks:
        _display.due = time.monotonic() + PATIENCE
    _display.tasks.append(description)
    try:
        yield advance
    finally:
        _display.tasks.pop()
        if not _display.tasks:
            _display.clear()

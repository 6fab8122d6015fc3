"""Threads that share the work, show its progress, and stop when told to."""

import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

from ngdag_jax.core.engine import Progress

POLL_SECONDS = 0.25
# Array elements in one NumPy call: enough to outweigh the interpreter's lock, yet in the cache.
CHUNK = 2**16

Item = TypeVar("Item")
Result = TypeVar("Result")


class _CancelledError(Exception):
    pass


class Workers:
    """`poll` runs in the thread that made this object, and stops the work by raising."""

    def __init__(self, count: int = 1, poll: Callable[[Progress], None] | None = None) -> None:
        self.count = count
        self.heading = ""
        self._poll = poll
        self._owner = threading.get_ident()
        self._cancelled = False
        self._next_poll = 0.0
        self._text, self._done, self._total = "", 0.0, 1.0

    def begin(self, text: str, total: float) -> None:
        """Start a phase of `total` units of work."""
        self._text, self._done, self._total = text, 0.0, max(total, 1.0)
        self.advance()

    def advance(self, units: float = 0.0) -> None:
        """Count finished work. Every long loop calls this often, since here it can be stopped."""
        self._done += units
        if self._cancelled:
            raise _CancelledError
        is_owner = threading.get_ident() == self._owner
        if self._poll is not None and is_owner and time.perf_counter() >= self._next_poll:
            self._poll(Progress(self.heading + self._text, min(self._done / self._total, 1.0)))
            self._next_poll = time.perf_counter() + POLL_SECONDS

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item], at_once: int | None = None
    ) -> list[Result]:
        items = list(items)
        threads = min(self.count, len(items), at_once or self.count)
        if threads <= 1:
            return [task(item) for item in items]
        with ThreadPoolExecutor(threads) as pool:
            futures = [pool.submit(task, item) for item in items]
            try:
                pending = set(futures)
                while pending:
                    done, pending = wait(pending, POLL_SECONDS, FIRST_EXCEPTION)
                    for future in done:
                        future.result()
                    self.advance()
            except BaseException:
                self._cancelled = True
                pool.shutdown(cancel_futures=True)
                raise
        return [future.result() for future in futures]


def slices(length: int, step: int) -> list[slice]:
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]

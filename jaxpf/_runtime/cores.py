"""How the threads of a map lend each other idle cores, and learn that it has stopped."""

import concurrent.futures
import threading
from collections.abc import Callable
from typing import TypeVar

from jaxpf._runtime import threads

T = TypeVar("T")


class SharedCores:
    """``count`` cores with ``tasks`` to do between them. By default, one that works alone."""

    def __init__(self, count: int = 1, tasks: int = 1) -> None:
        self.stopped = threading.Event()
        self._idle, self._lock = count - tasks, threading.Lock()

    @property
    def has_idle(self) -> bool:
        """Whether a core has nothing to do."""
        return self._idle > 0

    def raise_if_stopped(self) -> None:
        """End the calling task if the map has been stopped."""
        if self.stopped.is_set():
            raise concurrent.futures.CancelledError

    def release(self) -> None:
        """Say that a task needs its core no longer."""
        with self._lock:
            self._idle += 1

    def claim_idle(self) -> bool:
        """Take a core that has nothing to do, if there is one."""
        with self._lock:
            found = self.has_idle
            self._idle -= found
            return found

    def run_both(self, here: Callable[[], T], there: Callable[[], T]) -> tuple[T, T]:
        """Call two functions at once, the second on the core that was claimed. The first to end gives its core up."""
        first = threading.Lock()

        def call(function: Callable[[], T]) -> T:
            try:
                return function()
            finally:
                if first.acquire(blocking=False):
                    self.release()

        other = threads.start(lambda: call(there))
        try:
            return call(here), other.result()
        finally:
            concurrent.futures.wait([other])

"""What the threads of a sweep know of each other."""

import concurrent.futures
import threading
from collections.abc import Callable
from typing import TypeVar

import jax

T = TypeVar("T")


class Crew:
    """``cores`` threads with ``tasks`` to do between them. By default, one that works alone."""

    def __init__(self, cores: int = 1, tasks: int = 1) -> None:
        self.stopped = threading.Event()
        self._spare, self._lock = cores - tasks, threading.Lock()

    @property
    def has_spare(self) -> bool:
        """Whether a core has nothing to do."""
        return self._spare > 0

    def check(self) -> None:
        """Raise if the sweep has been stopped."""
        if self.stopped.is_set():
            raise concurrent.futures.CancelledError

    def release(self) -> None:
        """Say that a task needs its core no longer."""
        with self._lock:
            self._spare += 1

    def claim(self) -> bool:
        """Take a core that has nothing to do, if there is one."""
        with self._lock:
            found = self.has_spare
            self._spare -= found
            return found

    def both(self, here: Callable[[], T], there: Callable[[], T]) -> tuple[T, T]:
        """Call two functions at once, the second on the core that was claimed. The first to end gives its core up."""
        x64, first = jax.enable_x64.value, threading.Lock()

        def call(function: Callable[[], T]) -> T:
            with jax.enable_x64(x64):
                value = function()
            if first.acquire(blocking=False):
                self.release()
            return value

        with concurrent.futures.ThreadPoolExecutor(1, "jaxpf") as thread:
            other = thread.submit(call, there)
            return call(here), other.result()

"""Progress bars: shown on terminals and in notebooks, quiet elsewhere."""

import contextlib
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any, Self


def progress_bar(total: int, unit: str, show: bool | None = None, done: int = 0) -> Any:
    """A tqdm bar with the time remaining. ``show=None`` decides by where the output goes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets the text bar
        from tqdm.auto import tqdm

    return tqdm(total=total, initial=done, unit=unit, disable=not _is_shown(show), leave=False)


def _is_shown(show: bool | None) -> bool:
    if show is None:
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return show


class Meter:
    """A bar for work that is often over at once. It appears while something compiles, or after a second."""

    def __init__(self, total: int, unit: str, show: bool | None) -> None:
        self._total, self._unit, self._show = total, unit, _is_shown(show)
        self._done, self._due = 0, time.monotonic() + (show is None)
        self._bar: Any = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._show = False  # for a thread that has yet to learn of an interrupt
            if self._bar is not None:
                self._bar.close()

    def _opened(self) -> Any:
        if self._bar is None:
            self._bar = progress_bar(self._total, self._unit, True, self._done)
        return self._bar

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Say so meanwhile, and keep that time out of the estimate of what remains."""
        if self._show:
            self._opened().set_description("compiling")
        yield
        if self._show:
            self._opened().set_description("")
            self._opened().unpause()

    def advance(self, amount: int) -> None:
        """Note that more is done. Any thread may."""
        with self._lock:
            if self._show and (self._bar is not None or time.monotonic() >= self._due):
                self._opened().update(amount)
            self._done += amount

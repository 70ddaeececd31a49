"""The one way to start a thread. It keeps its caller's JAX contexts, and holds up no script that Ctrl-C has ended."""

import atexit
import contextlib
import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_NAME = "jaxpf"

Contexts = dict[str, Any]
"""The value of each context manager, by its name in ``jax``."""

_MANAGERS = {
    name: manager
    for name, manager in vars(jax).items()
    if isinstance(manager, type(jax.enable_x64)) and name != "thread_guard"  # which only one thread may hold
}


def current_contexts() -> Contexts:
    """What holds in this thread. JAX's context managers act on no other."""
    values = {name: manager.value for name, manager in _MANAGERS.items()}
    return values | {"disable_jit": jax.config.values["jax_disable_jit"]}


@contextlib.contextmanager
def entered(contexts: Contexts) -> Iterator[None]:
    """Make another thread's values hold in this one."""
    own = current_contexts()
    with contextlib.ExitStack() as stack:
        for name, value in contexts.items():
            if own.get(name, value) != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


def start(function: Callable[[], T]) -> Future[T]:
    """Call ``function`` in a new thread."""
    future, callers = Future[T](), current_contexts()

    def call() -> None:
        try:
            with entered(callers):
                future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    atexit.unregister(_before_exit)
    atexit.register(_before_exit)  # the last to be registered runs first
    threading.Thread(target=call, name=_NAME, daemon=True).start()
    return future


def _running() -> list[threading.Thread]:
    return [thread for thread in threading.enumerate() if thread.name == _NAME and thread.is_alive()]


def _exit_as_interrupted() -> None:
    """Do what Python's own exit would do for the user's data, and end by the signal as it would."""
    atexit.unregister(_before_exit)
    atexit._run_exitfuncs()
    for value in gc.get_objects():
        if issubclass(type(value), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with contextlib.suppress(OSError, ValueError):
                value.flush()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.kill(os.getpid(), signal.SIGINT)


def _before_exit() -> None:
    """XLA cannot be stopped within a compilation or a call, and crashes if Python is taken down around it."""
    if _running() and isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        _exit_as_interrupted()
    try:
        while running := _running():
            running[0].join()
    except KeyboardInterrupt:
        _exit_as_interrupted()

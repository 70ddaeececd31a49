"""Compile a program that jaxpf calls itself. Only there can it choose the compiler's options."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxpf._kernels import dispatch
from jaxpf._kernels.cpu import whole


def suits_one_thread(lowered: jax.stages.Lowered, capacity: int) -> bool:
    """Whether a CPU program has a form that uses one thread, compiles quickly and has little cost for each step."""
    return _may_be_one_kernel(capacity) and whole.can_hold(lowered)


def lower_for_one_thread(jitted: Any, arguments: tuple[Any, ...], capacity: int, device: Any) -> Any | None:
    """The program in that form, or None if it has none."""
    if device.platform != "cpu" or not _may_be_one_kernel(capacity):
        return None
    lowered = jax.jit(whole.as_one_kernel(jitted), compiler_options=whole.OPTIONS).lower(*arguments)
    return lowered if whole.can_hold(lowered) else None


def prepare_program(jitted: Any, arguments: tuple[Any, ...], capacity: int, device: Any) -> Callable[[], Any]:
    """Trace now, and give the function that compiles, which any thread may call.

    ``capacity`` is the most particles that the program works on, and ``device`` is where ``arguments`` lie.
    """
    return (lower_for_one_thread(jitted, arguments, capacity, device) or jitted.lower(*arguments)).compile


def compile_in_background(
    jitted: Any, arguments: tuple[Any, ...], capacity: int, device: Any
) -> concurrent.futures.Future[Any]:
    """The same, with the compiling begun on another thread."""
    thread = concurrent.futures.ThreadPoolExecutor(1, "jaxpf")
    future = thread.submit(prepare_program(jitted, arguments, capacity, device))
    thread.shutdown(wait=False)
    return future


def _may_be_one_kernel(capacity: int) -> bool:
    return not dispatch.PLAIN_EVERYWHERE and capacity <= whole.MOST_PARTICLES and _takes_options()


@functools.cache
def _takes_options() -> bool:
    """No program needs these, and any release of XLA may drop them."""
    if jax.__version_info__[:2] > whole.NEWEST_TESTED:
        return False
    where = jax.sharding.make_single_device_sharding(jax.local_devices(backend="cpu")[0])
    try:
        jax.jit(lambda: 0, out_shardings=where).lower().compile(whole.OPTIONS)
    except jax.errors.JaxRuntimeError:
        return False
    return True

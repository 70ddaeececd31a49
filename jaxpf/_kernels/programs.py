"""The forms and the compiler's options of a program that jaxpf calls itself. Only there can it choose them."""

import functools
from typing import Any

import jax

from jaxpf._kernels import dispatch
from jaxpf._kernels.cpu import whole

_WIDE: tuple[str, Any] = ("xla_cpu_prefer_vector_width", 512)  # XLA stops at 256 bits unless it is asked
_ONE_THREAD: tuple[str, Any] = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")


def suits_one_thread(lowered: jax.stages.Lowered, capacity: int) -> bool:
    """Whether a CPU program has a form that uses one thread, compiles quickly and has little cost for each step."""
    return _may_be_one_kernel(capacity) and whole.can_hold(lowered)


def lower_for_one_thread(jitted: Any, arguments: tuple[Any, ...], capacity: int, device: Any) -> Any | None:
    """The program in that form, or None if it has none."""
    if device.platform != "cpu" or not _may_be_one_kernel(capacity):
        return None
    lowered = jax.jit(whole.as_one_kernel(jitted), compiler_options=whole.OPTIONS).lower(*arguments)
    return lowered if whole.can_hold(lowered) else None


def options_for_cpu(wide: bool, one_thread: bool) -> dict[str, Any]:
    """For a program in the ordinary form: to use the widest vectors, and to share no kernel between threads."""
    wishes = [_WIDE] * wide + [_ONE_THREAD] * one_thread
    return dict(wish for wish in wishes if _takes((wish,)))


def _may_be_one_kernel(capacity: int) -> bool:
    is_tested = jax.__version_info__[:2] <= whole.NEWEST_TESTED
    fits = not dispatch.PLAIN_EVERYWHERE and capacity <= whole.MOST_PARTICLES
    return fits and is_tested and _takes(tuple(whole.OPTIONS.items()))


@functools.cache
def _takes(options: tuple[tuple[str, Any], ...]) -> bool:
    """Whether this XLA takes some compiler options. No program needs them, and any release may drop them."""
    where = jax.sharding.make_single_device_sharding(jax.local_devices(backend="cpu")[0])
    try:
        jax.jit(lambda: 0, out_shardings=where).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True

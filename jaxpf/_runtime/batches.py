"""Many calls of one compiled function: a thread for each core of a CPU, or a batch on another device."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpf import contexts, machine
from jaxpf._kernels.programs import compile_in_background

_DEVICE_SLOTS = 2**20  # particles in a batch


@functools.lru_cache(maxsize=64)
def _compiling(jitted: Any, structure: Any, types: Any, capacity: int, device: Any, _: Any) -> Any:
    where = jax.sharding.make_single_device_sharding(device)
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each, sharding=where) for each in types])
    return compile_in_background(jitted, arguments, capacity, device)


def compiling(jitted: Any, arguments: tuple[Any, ...], capacity: int) -> concurrent.futures.Future[Any]:
    """The program for arguments like these, which another thread compiles unless an earlier call did."""
    leaves, structure = jax.tree.flatten(arguments)
    likes = [leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf) for leaf in leaves]
    types = tuple((like.shape, like.dtype) for like in likes)
    return _compiling(jitted, structure, types, capacity, machine.default_device(), contexts.compiled_under())


@functools.cache
def _jitted(function: Any, batched: bool) -> Any:
    return jax.jit(contexts.tracing()(jax.vmap(function, (None, 0)) if batched else function))


class Batched:
    """``function(shared, row)`` for many rows like ``example``. It starts to compile at once, on another thread."""

    def __init__(
        self, function: Callable[[Any, Any], Any], shared: Any, example: Any, capacity: int, most: int
    ) -> None:
        device = machine.default_device()
        self._shared = jax.device_put(shared, device)
        self._width = 1 if device.platform == "cpu" else max(min(_DEVICE_SLOTS // capacity, most), 1)
        self._threads = machine.cores() if device.platform == "cpu" else 1
        if self._width > 1:
            example = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (self._width, *np.shape(leaf))), example)
        self._program = compiling(_jitted(function, self._width > 1), (self._shared, example), capacity)

    def __call__(self, rows: Any) -> Any:
        """The outputs in NumPy, with a leading axis as ``rows`` has."""
        program, count, double = self._program.result(), len(jax.tree.leaves(rows)[0]), jax.enable_x64.value

        def call(first: int) -> Any:
            places = first if self._width == 1 else np.minimum(np.arange(first, first + self._width), count - 1)
            with jax.enable_x64(double), contexts.marks_allowed():  # a thread starts without its caller's settings
                return jax.tree.map(np.asarray, program(self._shared, jax.tree.map(lambda a: a[places], rows)))

        threads = concurrent.futures.ThreadPoolExecutor(self._threads, "jaxpf")
        try:
            parts = list(threads.map(call, range(0, count, self._width)))
        finally:
            threads.shutdown(cancel_futures=True)
        join = np.stack if self._width == 1 else np.concatenate
        return jax.tree.map(lambda *each: join(each)[:count], *parts)

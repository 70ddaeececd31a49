"""The one cache of compiled programs, and of all else that takes a trace to learn."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpf import contexts
from jaxpf._kernels.programs import lower_for_one_thread, options_for_cpu
from jaxpf._runtime import lapack, threads

Function = TypeVar("Function", bound=Callable[..., Any])
_MOST_KEPT = 512  # in programs of about 3 MB. A family of a sweep's cells takes up to a dozen places

_entries: OrderedDict[Hashable, tuple[Any, list[Any], int]] = OrderedDict()
_lookup = threading.Lock()


def cached(function: Function, places: int = 1) -> Function:
    """Keep the results of a function of hashable arguments, for each of JAX's settings that change a trace.

    A thread that needs a result which another is computing waits for it. What was used longest ago is dropped first.
    A result that holds several programs takes that many ``places``.
    """

    @functools.wraps(function)
    def lookup(*arguments: Hashable) -> Any:
        key = function, arguments, contexts.compiled_under()
        with _lookup:
            if (entry := _entries.get(key)) is None:
                entry = _entries[key] = threading.Lock(), [], places
                while sum(taken for _, _, taken in _entries.values()) > _MOST_KEPT:
                    _entries.popitem(last=False)
            _entries.move_to_end(key)
        lock, found, _ = entry
        with lock:
            if not found:
                found.append(function(*arguments))
        return found[0]

    return lookup  # type: ignore[return-value]


def signature(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    """All that a program needs to know of its arguments, in a form that can be hashed."""

    def type_of(leaf: Any) -> tuple[Any, ...]:
        if isinstance(leaf, np.ndarray | np.generic):
            return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
        like = leaf if isinstance(leaf, jax.Array) or hasattr(leaf, "weak_type") else jax.typeof(leaf)
        return like.shape, like.dtype, getattr(like, "weak_type", False)

    leaves, form = jax.tree.flatten(tree)
    return form, tuple(map(type_of, leaves))


def abstract(signature: tuple[Any, tuple[Any, ...]], device: jax.Device | None = None) -> Any:
    """A tree of shapes and types with this signature, on a device."""
    form, types = signature
    where = None if device is None else jax.sharding.make_single_device_sharding(device)
    leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak, sharding=where) for shape, dtype, weak in types]
    return jax.tree.unflatten(form, leaves)


class Compiled:
    """A program for one device. It is traced at once and compiled on another thread, which a call waits for.

    Args:
        jitted: a function under ``jax.jit``.
        arguments: its arguments, or their shapes and types, after the static ones in ``fixed``.
        capacity: the most particles that it works on, if it may take the form that is fastest on one CPU thread.
        wide: use a CPU's widest vectors, which can change the order of sums.
        crowded: every core has work of its own, so that sharing a kernel between cores would only cost time.
    """

    def __init__(
        self,
        jitted: Any,
        arguments: tuple[Any, ...],
        device: jax.Device,
        capacity: int = 0,
        wide: bool = False,
        crowded: bool = False,
        fixed: tuple[Any, ...] = (),
    ) -> None:
        arguments = abstract(signature(arguments), device)
        with contexts.marks_allowed():
            traced = jitted.trace(*fixed, *arguments)
            lowered = lower_for_one_thread(jitted, arguments, capacity, device) if capacity else None
            is_ordinary = lowered is None and device.platform == "cpu"
            options = options_for_cpu(wide, crowded) if is_ordinary else {}
            self._executable = threads.start(functools.partial((lowered or traced.lower()).compile, options or None))
        self._takes_turns = is_ordinary and lapack.shares_out_matrices(traced.jaxpr.jaxpr)
        self.outputs = abstract((traced.out_tree, signature(list(traced.jaxpr.out_avals))[1]), device)
        """Their shapes and types."""

    @property
    def is_ready(self) -> bool:
        """Whether a call would start at once."""
        return self._executable.done()

    @functools.cached_property
    def executable(self) -> jax.stages.Compiled:
        """JAX's own object, once it is compiled."""
        return self._executable.result()

    @functools.cached_property
    def _bytes(self) -> tuple[int, int]:
        sizes: Any = self.executable.memory_analysis()
        if sizes is None:  # a platform that gives no figures still backs off when it runs out
            return 0, 0
        held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
        return held, sizes.temp_size_in_bytes

    @property
    def total_bytes(self) -> int:
        """What a call holds: its arguments, outputs and temporaries."""
        return sum(self._bytes)

    @property
    def temporary_bytes(self) -> int:
        """The last of those."""
        return self._bytes[1]

    def __call__(self, *arguments: Any) -> Any:
        with contexts.marks_allowed():
            executable = self.executable
            if not self._takes_turns:
                return executable(*arguments)
            with lapack.TURNS:
                return jax.block_until_ready(executable(*arguments))


@cached
def _compiled(jitted: Any, types: Any, device: jax.Device, options: tuple[tuple[str, Any], ...]) -> Compiled:
    return Compiled(jitted, abstract(types), device, **dict(options))


def compiled(jitted: Any, arguments: tuple[Any, ...], device: jax.Device, **options: Any) -> Compiled:
    """``Compiled(jitted, arguments, device, **options)``, or the one that an earlier call made."""
    return _compiled(jitted, signature(arguments), device, tuple(options.items()))


def over_runs(function: Callable[..., Any], *arguments: Any) -> Any:
    """``vmap``, except that one run is called plainly, which is faster than a batch of one."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], arguments)))

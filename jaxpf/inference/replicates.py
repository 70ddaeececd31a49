"""Independent filters of one series: a thread for each core of a CPU, or one batch on another device."""

import concurrent.futures
import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpf import contexts, machine
from jaxpf._kernels.random import key_words
from jaxpf._runtime.batches import compiling
from jaxpf.core.data import Data
from jaxpf.core.loop import Progress, blank_records, filter_until
from jaxpf.core.shapes import Shapes, probe
from jaxpf.core.spec import FilterSpec
from jaxpf.core.state import RunState, start
from jaxpf.core.step import Records
from jaxpf.inference.arguments import configure, state_bytes
from jaxpf.inference.stretches import AnyCount
from jaxpf.model import Model
from jaxpf.progress import Meter

_ROWS = 1024  # of data in a program's view, so that it serves series of every length
_SECONDS = 0.2  # for a stretch of steps, after which an interrupt is answered
_FIRST_STRETCH = 2**17  # in particle-steps, before anything is known of their cost
_DEVICE_BATCH = 16


def padded_spec(model: Model, count: int, capacity: int, options: dict[str, Any]) -> FilterSpec:
    """A filter of ``count`` particles in ``capacity`` slots, with the ``options`` of ``run``."""
    return configure(model, AnyCount(count, capacity), capacities=[capacity], **options)


def _over_batch(function: Callable[[Any], Any], batch: Any) -> Any:
    """``vmap``, but a batch of one runs as the plain program, which is faster."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], batch)))


@jax.jit
def _begin(spec: FilterSpec, key: jax.Array, numbers: jax.Array, window: Data) -> RunState:
    shapes, base = probe(spec.model, window), jax.random.wrap_key_data(key_words(key), impl="threefry2x32")
    return _over_batch(lambda number: start(spec, shapes, key_words(jax.random.fold_in(base, number))), numbers)


@jax.jit
def _stretch(spec: FilterSpec, states: RunState, window: Data, ends: jax.Array) -> Progress:
    shapes = probe(spec.model, window)

    def one(state: RunState) -> Progress:
        progress = Progress(state, blank_records(spec, shapes, state, window, _ROWS))
        return filter_until(spec, shapes, progress, window, *ends)

    return _over_batch(one, states)


def _window(data: Data, first: int) -> Data:
    return jax.tree.map(lambda leaf: leaf.take(np.arange(first, first + _ROWS), axis=0, mode="clip"), data)


def batch_size() -> int:
    """The filters that one program runs together."""
    return 1 if machine.default_device().platform == "cpu" else _DEVICE_BATCH


def particle_bytes(spec: FilterSpec, shapes: Shapes) -> int:
    """About what a running filter holds for each particle, temporaries included."""
    return 4 * (state_bytes(spec, shapes) + shapes.observation.size * shapes.observation.dtype.itemsize + 8)


def run_replicates(spec: FilterSpec, key: jax.Array, data: Data, numbers: range, meter: Meter, memory: int) -> Records:
    """The records of a filter for each of ``numbers``, with axes (filter, step, ...).

    A filter's randomness comes from ``key`` and its number alone. ``memory`` is the bytes that one filter needs.
    """
    steps, capacity = len(data.observations), spec.options.capacities[-1]
    room = max(machine.memory_limit() // (4 * memory), 1)
    size, (spec, key) = min(batch_size(), room), jax.device_put((spec, key), machine.default_device())
    batches = [np.arange(first, first + size, dtype=np.int32) for first in numbers[::size]]
    with contexts.marks_allowed(), meter.compiling():
        arguments: Any = spec, key, batches[0], _window(data, 0)
        beginning = compiling(_begin, arguments, capacity)
        arguments = spec, _begin.eval_shape(*arguments), _window(data, 0), np.zeros(2, np.int32)
        stretch, begin = compiling(_stretch, arguments, capacity).result(), beginning.result()
    stopped, meter_lock, double_precision = threading.Event(), threading.Lock(), jax.enable_x64.value

    def run_batch(batch: np.ndarray) -> Records:
        parts, done, length = [], 0, _FIRST_STRETCH / (capacity * size)
        with jax.enable_x64(double_precision), contexts.marks_allowed():  # a thread starts without its caller's
            states = begin(spec, key, batch, _window(data, 0))
            while done < steps and not stopped.is_set():
                began, first = time.perf_counter(), done - done % _ROWS
                stop = min(done + max(int(length), 1), first + _ROWS, steps)
                states, records = stretch(spec, states, _window(data, first), np.array([stop, steps], np.int32))
                parts.append(jax.tree.map(functools.partial(_rows, slice(done - first, stop - first)), records))
                length = _SECONDS * (stop - done) / (time.perf_counter() - began)
                with meter_lock:
                    meter.advance((stop - done) * int((batch < numbers.stop).sum()))
                done = stop
        return jax.tree.map(lambda *rows: np.concatenate(rows, axis=1), *parts)

    threads = concurrent.futures.ThreadPoolExecutor(min(machine.cores(), room) if size == 1 else 1, "jaxpf")
    try:
        found = list(threads.map(run_batch, batches))
    finally:
        stopped.set()
        threads.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *filters: np.concatenate(filters)[: len(numbers)], *found)


def _rows(rows: slice, records: jax.Array) -> np.ndarray:
    return np.asarray(records)[:, rows].copy()

"""The one loop on the host: a filter from plain Python, in chunks of steps.

The step to stop at is an argument, and the program sees the data through a window of a fixed size. So one program
serves series of every length. Between chunks a progress bar can move, an interrupt can arrive, and a faster program
can take over. Where the chunks end changes nothing in the result.
"""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpf import contexts
from jaxpf._kernels.random import key_words
from jaxpf._runtime import programs
from jaxpf._runtime.cores import SharedCores
from jaxpf._runtime.jobs import Job, filled, runs_in, split
from jaxpf._runtime.problems import require_same_code
from jaxpf._runtime.workers import Local, Workers, map_rows
from jaxpf.core.data import Data
from jaxpf.core.loop import Progress, blank_records, filter_until
from jaxpf.core.shapes import Shapes, probe
from jaxpf.core.spec import FilterSpec
from jaxpf.core.state import RunState, start
from jaxpf.core.step import Records
from jaxpf.progress import Meter

_SECONDS = 0.3  # for a chunk, after which an interrupt is answered
_FIRST_CHUNK = 2**20  # in particle-steps, before anything is known of their cost
_MOST_ROWS, _WINDOW_BYTES = 4096, 2**22
_WORTH_COMPILING = 0.1  # of the ladder's compile time, since that passes on another core while the filter runs
_DEVICE_WIDTH = 16  # replicates in one call on an accelerator: the filters of one of estimate's levels


class Plan:
    """The programs of one filter on one kind of data, and what their runs have shown.

    Unless it is to have the ``whole_ladder``, the first program has only the top rung. The ladder is compiled once the
    time spent on padding would pay. With a ``width`` the programs take that many numbered replicates together.
    """

    def __init__(self, spec: FilterSpec, row: Data, device: jax.Device, whole_ladder: bool, width: int | None) -> None:
        self.shapes, self.checked_steps = probe(spec.model, row), 0
        self._device, self._whole_ladder, self._width = device, whole_ladder, width
        # A step reads the row before its own, and a retry goes further back.
        self._rows_back = spec.controller.depth + 1
        self._rows = self._rows_back + max(_window_rows(spec, self.shapes, row) // (width or 1), 1)
        self._compile_seconds, self._seconds_on_padding, self._seconds_per_step = 0.0, 0.0, 0.0
        self._begin: Any = None
        self._programs: dict[tuple[int, ...], programs.Compiled] = {}
        self._lock = threading.Lock()

    @property
    def is_compiled(self) -> bool:
        """Whether a run can start at once."""
        return self._begin is not None

    @property
    def held_bytes(self) -> int:
        """The most that one of its programs holds."""
        return max(program.total_bytes for program in (self._begin, *self._programs.values()))

    def compile(self, spec: FilterSpec, key: Any, data: Data) -> None:
        """Compile the first draw and the steps, side by side."""
        spec, began = self._at_first(spec), time.perf_counter()
        numbers = None if self._width is None else np.zeros(self._width, np.int32)
        with self._lock:
            if self.is_compiled:
                return
            first_draw = jax.jit(functools.partial(_first_draw, self.shapes))
            begin = programs.Compiled(first_draw, (spec, key, numbers), self._device, spec.options.capacities[-1])
            self._compile_steps(spec, begin.outputs, _window(data, 0, self._rows), np.zeros(2, np.int32))
            _ = begin.executable, self._programs[spec.options.capacities].executable
            self._begin, self._compile_seconds = begin, time.perf_counter() - began

    def _compile_steps(self, spec: FilterSpec, *arguments: Any) -> None:
        """Begin to compile the steps on the ladder of ``spec``, unless that has been begun."""

        def chunk(spec: FilterSpec, state: RunState, data: Data, ends: jax.Array) -> Progress:
            def one(state: RunState) -> Progress:
                progress = Progress(state, blank_records(spec, self.shapes, state, data, self._rows))
                return filter_until(spec, self.shapes, progress, data, *ends)

            return one(state) if self._width is None else programs.over_runs(one, state)

        if (ladder := spec.options.capacities) not in self._programs:
            self._programs[ladder] = programs.Compiled(jax.jit(chunk), (spec, *arguments), self._device, ladder[-1])

    def _at_first(self, spec: FilterSpec) -> FilterSpec:
        capacities = spec.options.capacities
        return spec if self._whole_ladder or len(capacities) == 1 else spec.with_options(capacities=capacities[-1:])

    def filter(
        self, spec: FilterSpec, key: Any, numbers: np.ndarray | None, data: Data, advanced: Callable[[int], None]
    ) -> Progress:
        """The last state, and all records in NumPy. ``advanced`` is told the steps of each chunk, and may raise."""
        steps, ladder, at_first = len(data.observations), spec.options.capacities, self._at_first(spec)
        axis, parts, done = 0 if numbers is None else 1, [], 0
        state = self._begin(at_first, key, numbers)
        while done < steps:
            stop = min(done + self._chunk_length(ladder[-1]), steps)
            window = _window(data, max(done - self._rows_back, 0), self._rows)
            arguments = state, window, np.array([stop, steps], np.int32)
            chosen = spec if ladder in self._programs and self._programs[ladder].is_ready else at_first
            began = time.perf_counter()
            state, records = self._programs[chosen.options.capacities](chosen, *arguments)
            parts.append(_taken(records, np.arange(done, stop) % self._rows, axis))
            self._seconds_per_step = (time.perf_counter() - began) / (stop - done)
            advanced(stop - done)
            if chosen is not spec and self._ladder_pays(ladder, parts[-1]["num_particles"], steps - stop):
                self._compile_steps(spec, *arguments)
            done = stop
        records = parts[0] if len(parts) == 1 else jax.tree.map(lambda *rows: np.concatenate(rows, axis), *parts)
        return Progress(state, records)

    def _chunk_length(self, capacity: int) -> int:
        guess = _FIRST_CHUNK / (capacity * (self._width or 1))
        length = _SECONDS / self._seconds_per_step if self._seconds_per_step else guess
        return min(max(int(length), 1), self._rows - self._rows_back)

    def _ladder_pays(self, ladder: tuple[int, ...], counts: np.ndarray, steps_left: int) -> bool:
        """Whether the time on padding, so far and to come, outweighs compiling. ``counts`` are the last chunk's."""
        on_padding = self._seconds_per_step * (1 - counts.mean() / ladder[-1])
        self._seconds_on_padding += on_padding * len(counts)
        gain = self._seconds_on_padding + on_padding * steps_left
        return bool(gain > _WORTH_COMPILING * len(ladder) * self._compile_seconds)


def _first_draw(shapes: Shapes, spec: FilterSpec, key: jax.Array, numbers: jax.Array | None) -> RunState:
    """Of one run; or of replicates, whose ``key`` is given as its words."""
    if numbers is None:
        return start(spec, shapes, key_words(key))
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    return programs.over_runs(lambda number: start(spec, shapes, key_words(jax.random.fold_in(key, number))), numbers)


def _window_rows(spec: FilterSpec, shapes: Shapes, row: Data) -> int:
    def size(tree: Any) -> int:
        return sum(math.prod(leaf.shape) * 4 for leaf in jax.tree.leaves(tree))

    state = (size(shapes.state) + 8) * (spec.options.capacities[-1] if spec.options.history else 2)
    return min(_WINDOW_BYTES // (size(row) + state), _MOST_ROWS)


def _window(data: Data, first: int, rows: int) -> Data:
    """The rows from ``first`` on, each at its place modulo ``rows``."""
    places = np.arange(first - first % rows, first - first % rows + rows)
    places[: first % rows] += rows
    return jax.tree.map(lambda leaf: leaf.take(places, axis=0, mode="clip"), data)


def _taken(records: Records, places: np.ndarray, axis: int) -> Records:
    return jax.tree.map(lambda rows: np.asarray(rows).take(places, axis), records)


@functools.partial(programs.cached, places=4)
def _plan(types: Any, device: jax.Device, whole_ladder: bool, width: int | None) -> Plan:
    spec, _, row = programs.abstract(types)
    return Plan(spec, row, device, whole_ladder, width)


def plan_for(
    spec: FilterSpec, key: Any, data: Data, device: jax.Device, whole_ladder: bool = True, width: int | None = None
) -> Plan:
    """The plan of an identified filter, for series of any length with rows like those of ``data``."""
    row = jax.tree.map(lambda rows: rows[:1], data)
    return _plan(programs.signature((spec, key, row)), device, whole_ladder or len(spec.options.capacities) == 1, width)


@dataclasses.dataclass(frozen=True, eq=False)
class _Replicates(Job):
    spec: FilterSpec
    words: np.ndarray
    data: Data
    advanced: Callable[[int], None] | None
    """Told of steps as they are done, in the caller's own process."""

    def plan(self, device: jax.Device) -> Plan:
        return plan_for(self.spec, self.words, self.data, device, width=self.width)

    def compiled(self, device: jax.Device) -> Plan:
        (plan := self.plan(device)).compile(self.spec, self.words, self.data)
        return plan

    def held_bytes(self, device: jax.Device, enough: int, cores: SharedCores) -> int:
        return self.compiled(device).held_bytes

    def compute(self, batch: Any, device: jax.Device, cores: SharedCores) -> Records:
        def advanced(filters: int, steps: int) -> None:
            cores.raise_if_stopped()
            if self.advanced is not None:
                self.advanced(filters * steps)

        plan, spec, parts = self.compiled(device), jax.device_put(self.spec, device), []
        for numbers in split(batch.rows, self.width):
            told = functools.partial(advanced, len(numbers))
            parts.append(plan.filter(spec, self.words, filled(numbers, self.width), self.data, told).records)
        return jax.tree.map(lambda *each: np.concatenate(each)[: runs_in(batch)], *parts)

    def check_arrival(self) -> None:
        require_same_code(self.spec, self.data)


def replicates_in_a_call(workers: Workers) -> int:
    """One on a CPU, whose cores each take a filter. Accelerators share a level's filters between them."""
    return 1 if workers.platform == "cpu" else max(_DEVICE_WIDTH // workers.size, 1)


def run_replicates(
    spec: FilterSpec, key: jax.Array, data: Data, numbers: range, workers: Workers, progress: bool | None
) -> Records:
    """The records of an independent filter for each of ``numbers``, with axes (filter, step, ...).

    A filter's randomness comes from ``key`` and its number alone. ``data`` are in NumPy, and fit the model.
    """
    steps, is_local = len(data.observations), isinstance(workers, Local)
    with contexts.marks_allowed(), Meter(len(numbers) * steps, "step", progress) as meter:
        words, width = np.asarray(key_words(key)), replicates_in_a_call(workers)
        job = _Replicates(jax.device_get(spec), words, data, meter.advance if is_local else None, width=width)
        if isinstance(workers, Local) and width == 1 and not job.plan(workers.devices[0]).is_compiled:
            with meter.compiling():
                job.compiled(workers.devices[0])
        finished = None if is_local else lambda filters: meter.advance(filters * steps)
        return map_rows(workers, job, np.array(numbers, np.int32), finished)

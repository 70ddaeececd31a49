"""A run from plain Python, in stretches of steps.

The step to stop at is an argument, and the program sees the data through a window of a fixed size. So one program
serves series of every length. Between stretches a progress bar can move, an interrupt can arrive, and a faster program
can take over. Where the stretches end changes nothing in the result.
"""

import concurrent.futures
import functools
import math
import time
from typing import Any, ClassVar

import jax
import numpy as np

from jaxpf import contexts
from jaxpf._kernels.programs import compile_in_background
from jaxpf._kernels.random import key_words
from jaxpf._runtime.problems import closes_over_tracers
from jaxpf.control import Controller, Fixed
from jaxpf.core.data import Data
from jaxpf.core.ladder import round_up
from jaxpf.core.loop import Progress, blank_records, filter_until
from jaxpf.core.shapes import Shapes, fit_observations
from jaxpf.core.spec import FilterSpec
from jaxpf.core.state import RunState, start
from jaxpf.core.step import Records
from jaxpf.inference.arguments import check_against, shapes_and_data
from jaxpf.machine import device_of
from jaxpf.progress import Meter

_SECONDS = 0.3  # for a stretch
_FIRST_STRETCH = 2**20  # in particle-steps, before anything is known of their cost
_MOST_ROWS, _WINDOW_BYTES = 4096, 2**22
_LARGE_JOB = 2**30  # steps times the largest count: the whole ladder pays even on the cheapest model
_LARGE_COUNT = 2**22  # a few steps take longer than compiling
_WORTH_COMPILING = 0.1  # of the ladder's compile time, since that passes on another core while the filter runs


class AnyCount(Controller):
    """``Fixed``, with its count as data, so that nearby counts share a program."""

    initial: Any
    maximum: int
    draws: int = 7
    window: int = 20
    traced: ClassVar[tuple[str, ...]] = ("initial",)
    uses_pit: ClassVar[bool | None] = False


def for_nearby_counts(spec: FilterSpec) -> FilterSpec:
    """A fixed count's capacity is rounded up, by at most a quarter; by at most a sixteenth where that would tell."""
    fixed = spec.controller
    if type(fixed) is not Fixed or spec.options.history or fixed.count > _LARGE_COUNT:
        return spec
    unit = 2 ** max(fixed.count.bit_length() - (3 if fixed.count <= 4096 else 5), 0)
    capacity = round_up(-(-fixed.count // unit) * unit)
    controller = AnyCount(np.int32(fixed.count), capacity, fixed.draws, fixed.window)
    return spec.replace(controller=controller).with_options(capacities=(capacity,))


class _Plan:
    """The programs of one filter on one kind of data, and what their runs have shown.

    The first program has only the top rung. The whole ladder is compiled once the time spent on padding would pay.
    """

    def __init__(self, spec: FilterSpec, row: Data, device: Any) -> None:
        shapes, row = shapes_and_data(spec, row, 1)
        self.shapes, self.device, self.rows = shapes, device, _window_rows(spec, shapes, row)
        self.closes_over_tracers = closes_over_tracers(spec)
        self.checked_steps, self.compile_seconds, self.seconds_on_padding = 0, 0.0, 0.0
        self.seconds_per_step: float | None = None
        self.begin: Any = None
        self._programs: dict[tuple[int, ...], concurrent.futures.Future[Any]] = {}

    def compile_start(self, spec: FilterSpec, key: jax.Array, data: Data) -> None:
        """Compile the first draw and the steps, side by side."""
        began = time.perf_counter()
        begin = jax.jit(lambda spec, key: start(spec, self.shapes, key_words(key)))
        compiling = self._in_background(begin, spec, key)
        where = jax.sharding.make_single_device_sharding(self.device)
        state = jax.tree.map(lambda like: like.update(sharding=where), begin.eval_shape(spec, key))
        self.compile_steps(spec, state, _window(data, 0, self.rows), np.zeros(2, np.int32))
        self._programs[spec.options.capacities].result()
        self.begin, self.compile_seconds = compiling.result(), time.perf_counter() - began

    def compile_steps(self, spec: FilterSpec, *arguments: Any) -> None:
        """Begin to compile the steps on the ladder of ``spec``, unless that has been begun."""

        def stretch(spec: FilterSpec, state: RunState, data: Data, ends: jax.Array) -> Progress:
            progress = Progress(state, blank_records(spec, self.shapes, state, data, self.rows))
            return filter_until(spec, self.shapes, progress, data, *ends)

        if spec.options.capacities not in self._programs:
            self._programs[spec.options.capacities] = self._in_background(jax.jit(stretch), spec, *arguments)

    def steps(self, spec: FilterSpec) -> Any:
        """That program, or None until it is ready."""
        program = self._programs.get(spec.options.capacities)
        return program.result() if program is not None and program.done() else None

    def _in_background(self, jitted: Any, spec: FilterSpec, *arguments: Any) -> concurrent.futures.Future[Any]:
        return compile_in_background(jitted, (spec, *arguments), spec.options.capacities[-1], self.device)


def _window_rows(spec: FilterSpec, shapes: Shapes, row: Data) -> int:
    def size(tree: Any) -> int:
        return sum(math.prod(leaf.shape) * 4 for leaf in jax.tree.leaves(tree))

    state = (size(shapes.state) + 8) * (spec.options.capacities[-1] if spec.options.history else 2)
    return spec.controller.depth + min(max(_WINDOW_BYTES // (size(row) + state), 1), _MOST_ROWS)


@functools.lru_cache(maxsize=128)
def _plans(*signature: Any) -> list[_Plan]:
    return []


def _plan_for(spec: FilterSpec, key: jax.Array, data: Data, own_ladder: bool) -> _Plan:
    row = jax.tree.map(lambda rows: rows[:1], data)
    leaves, structure = jax.tree.flatten((spec, key, row))
    device = device_of(leaves)
    types: Any = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    known = _plans(structure, types, own_ladder, device, contexts.compiled_under())
    if known:
        return known[0]
    plan = _Plan(spec, row, device)
    known += [] if plan.closes_over_tracers else [plan]
    return plan


def _window(data: Data, first: int, rows: int) -> Data:
    """The rows from ``first`` on, each at its place modulo ``rows``."""
    places = (np.arange(rows) - first) % rows + first
    return jax.tree.map(lambda leaf: leaf.take(places, axis=0, mode="clip"), data)


def filter_in_stretches(
    spec: FilterSpec, key: jax.Array, data: Data, own_ladder: bool, progress: bool | None
) -> Progress | None:
    """The last state, and all records in NumPy. None inside a JAX transformation, or with sharded arguments."""
    if contexts.is_staging() or device_of(jax.tree.leaves((spec, key))) is None:
        return None
    given, spec, data = spec, spec if own_ladder else for_nearby_counts(spec), jax.device_get(data)
    steps, capacities, depth = len(data.observations), spec.options.capacities, spec.controller.depth
    whole_ladder = own_ladder or steps * capacities[-1] >= _LARGE_JOB
    plan = _plan_for(spec, key, data, whole_ladder and len(capacities) > 1)
    if plan.closes_over_tracers:
        return None
    if steps > plan.checked_steps:
        check_against(given, plan.shapes, steps)
        plan.checked_steps = steps
    data = fit_observations(plan.shapes, data)
    at_first = spec if whole_ladder or len(capacities) == 1 else spec.with_options(capacities=capacities[-1:])

    parts, done = [], 0
    with Meter(steps, "step", progress) as meter:
        if plan.begin is None:
            with meter.compiling():
                plan.compile_start(at_first, key, data)
        state = plan.begin(at_first, key)
        while done < steps:
            length = _SECONDS / plan.seconds_per_step if plan.seconds_per_step else _FIRST_STRETCH / capacities[-1]
            stop = min(done + min(max(int(length), 1), plan.rows - depth), steps)
            arguments = state, _window(data, max(done - depth, 0), plan.rows), np.array([stop, steps], np.int32)
            chosen, began = spec if plan.steps(spec) else at_first, time.perf_counter()
            state, records = plan.steps(chosen)(chosen, *arguments)
            parts.append(_rows(records, done, stop))
            plan.seconds_per_step = (time.perf_counter() - began) / (stop - done)
            meter.advance(stop - done)

            if chosen is not spec:
                on_padding = plan.seconds_per_step * (1 - parts[-1]["num_particles"].mean() / capacities[-1])
                plan.seconds_on_padding += on_padding * (stop - done)
                gain = plan.seconds_on_padding + on_padding * (steps - stop)
                if gain > _WORTH_COMPILING * len(capacities) * plan.compile_seconds:
                    plan.compile_steps(spec, *arguments)
            done = stop
    return Progress(state, jax.tree.map(lambda *rows: np.concatenate(rows), *parts))


def _rows(records: Records, first: int, stop: int) -> Records:
    places = np.arange(first, stop) % len(records["num_particles"])
    return jax.tree.map(lambda rows: np.asarray(rows).take(places, axis=0), records)

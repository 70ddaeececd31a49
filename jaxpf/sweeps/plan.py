"""From cells to jobs, and from jobs to batches that fit the memory and the workers there are."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxpf._kernels.programs import suits_one_thread
from jaxpf._runtime.jobs import Work, split
from jaxpf._runtime.programs import abstract, cached, signature
from jaxpf._tracing.digests import Trace
from jaxpf.core.data import Data
from jaxpf.core.ladder import ladder, round_up
from jaxpf.core.shapes import Shapes, fit_observations, probe
from jaxpf.core.spec import FilterSpec
from jaxpf.inference.arguments import bytes_needed, check_against
from jaxpf.inference.run import filter_series
from jaxpf.inference.simulate import simulate_series
from jaxpf.sweeps.job import Batch, Job, lanes_at
from jaxpf.sweeps.outputs import SECONDS, Outputs

Layout = dict[str, tuple[tuple[str, ...], tuple[int, ...], np.dtype]]
"""Each output's dimensions, shape and type, for one run."""

_BATCH_WORK = 2e8  # particle-steps: a few seconds, which is what a crash can lose on each worker
_CALL_WORK = 2**21  # particle-steps in a call of runs taken in turn: many such calls keep the cores evenly loaded
_SHORT_CALL = 2**26  # particle-steps: a third of a second, beyond which a few milliseconds do not tell
_WHOLE_VECTORS = 64  # particles: a loop over a multiple of this has no remainder to take one by one
_FEW_PARTICLES, _TOGETHER_FROM = 128, 100_000  # one such run cannot keep a core busy, which tells over so many steps
_LADDER_FROM = 2**28  # particle-steps if all were padded: about a second
_FINE_LADDER_FROM = 400_000  # steps in all: from here, rungs that fit the counts closely win back their compile time


def _on_host(spec: FilterSpec) -> FilterSpec:
    return jax.tree.map(lambda leaf: np.asarray(leaf, jax.dtypes.result_type(leaf)), spec)


def one_run(spec: FilterSpec, key: jax.Array, data: Data, truth: Any, steps: int) -> tuple[Any, Any, Any]:
    """The result, states and observations of a run at a single capacity. It is only ever traced."""
    states = None
    if truth is not None:
        states, observations = simulate_series(jax.random.clone(key), truth, data, steps)
        data = data._replace(observations=observations)
    spec = spec.with_options(capacities=(round_up(spec.controller.maximum),))
    return filter_series(spec, key, data), states, data.observations


@cached
def _abstract_run(steps: int, types: Any) -> tuple[Any, Any, Any]:
    return jax.eval_shape(functools.partial(one_run, steps=steps), *abstract(types))


@cached
def _inspect(outputs: Outputs, steps: int, types: Any) -> tuple[Shapes, frozenset[str], Layout, int]:
    spec, _, data, _ = abstract(types)
    run = _abstract_run(steps, types)
    layout: Layout = {}

    def describe(*run: Any) -> None:
        layout.update({name: (dims, value.shape, value.dtype) for name, (dims, value) in outputs(*run).items()})

    jax.eval_shape(describe, *run)
    size = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(run))
    return probe(spec.model, data), outputs.fields_read(*run), layout, size


@cached
def _suits_one_thread(steps: int, types: Any) -> bool:
    spec, key, data, truth = abstract(types)
    traced = jax.jit(functools.partial(one_run, steps=steps)).trace(spec, key, data, truth)
    return suits_one_thread(traced.lower(lowering_platforms=("cpu",)), spec.controller.maximum)


def _ladder_for(specs: list[FilterSpec], total_steps: int, in_turn: bool) -> tuple[int, ...]:
    """As many rungs as a sweep of this size wins back the compile time of. A pool compiles each only on first use."""
    lowest, maximum = min(int(spec.controller.minimum) for spec in specs), specs[0].controller.maximum
    if in_turn and (lowest == maximum or total_steps * maximum < _LADDER_FROM):
        return (-(-maximum // _WHOLE_VECTORS) * _WHOLE_VECTORS if maximum > 8 * _WHOLE_VECTORS else round_up(maximum),)
    if total_steps < _FINE_LADDER_FROM:
        return ladder(lowest, maximum, ratio=4, floor=64 if in_turn else 32)
    if not in_turn:
        return ladder(lowest, maximum, ratio=2, floor=32)
    start = max(int(spec.controller.initial) for spec in specs)
    if 4 * start >= maximum:
        return ladder(lowest, maximum, ratio=4, floor=64)
    # Counts stay near where they start, and few steps have many more. Those that change at every step range wider.
    wanted = [start // 2, start, 2 * start, 4 * start, 16 * start] + [8 * start] * bool(specs[0].controller.watch)
    near = [round_up(rung) for rung in wanted if max(lowest, 64) <= rung < maximum]
    return tuple(sorted({*near, *ladder(lowest, maximum, ratio=8, floor=64 * start)}))


def make_job(
    specs: list[FilterSpec],
    cells: list[int],
    key: jax.Array,
    data: Data,
    truth: Any,
    steps: int,
    outputs: Outputs,
    runs: int | None,
    on_cpu: bool = False,
    series: int | None = None,
) -> tuple[Job, Layout]:
    """The job for cells that can share a program. With ``runs``, the ladder is chosen for that many."""
    members = [_on_host(specs[cell]) for cell in cells]
    first = members[0]
    source = first.model if isinstance(truth, str) else truth
    types = signature((first, key, data, source))
    outputs = outputs.identified(*_abstract_run(steps, types))
    form, fields, layout, record_bytes = _inspect(outputs, steps, types)
    columns = list(zip(*map(jax.tree.leaves, members), strict=True))
    varies = tuple(any(not np.array_equal(leaf, column[0]) for leaf in column) for column in columns)
    leaves = [np.stack(column) if differs else column[0] for column, differs in zip(columns, varies, strict=True)]
    total_steps = (runs or 0) * len(cells) * steps
    many_small = first.controller.maximum <= _FEW_PARTICLES and total_steps >= _TOGETHER_FROM
    in_turn = on_cpu and not many_small and _suits_one_thread(steps, types)
    capacities = first.options.capacities if runs is None else _ladder_for(members, total_steps, in_turn)
    if first.filter._needs_series and not in_turn:  # a pool takes steps, and never shows a run its whole series
        capacities = capacities[-1:]
    spec = jax.tree.unflatten(jax.tree.structure(first), leaves).with_options(keep=fields, capacities=capacities)
    check_against(first, form, steps)
    job = Job(
        spec=spec,
        varies=varies,
        cells=np.array(cells),
        data=jax.device_get(data if truth is not None else fit_observations(form, data)),
        truth=jax.device_get(truth),
        key=(np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)),
        steps=steps,
        outputs=outputs,
        first_capacity=min(c for c in capacities if c >= max(int(member.controller.initial) for member in members)),
        bytes_per_run=bytes_needed(first, form, steps) + 3 * record_bytes,
        series=None if series is None else np.uint32(series),
        in_turn=in_turn,
    )
    return job, layout | ({SECONDS: ((), (), np.dtype(float))} if SECONDS in outputs.names else {})


def rehearsals(work: Work) -> Work:
    """One run of each job whose calls are short, to be done before any is timed.

    Tracing on one thread holds up the others for some milliseconds at a time, and a program's first call is slow.
    """
    first_batches: dict[Any, Batch] = dict(reversed(work))
    return [
        (job, split(batch, 1)[0])
        for job, batch in first_batches.items()
        if job.width * job.steps * job.first_capacity < _SHORT_CALL
    ]


def outputs_trace(job: Job, spec: FilterSpec, key: jax.Array) -> Trace:
    """What the outputs trace to, for one of a job's cells."""
    source = spec.model if isinstance(job.truth, str) else job.truth
    return job.outputs.trace(*_abstract_run(job.steps, signature((_on_host(spec), key, job.data, source))))


def batches(
    job: Job, pending: np.ndarray, workers: int, memory: int, platform: str, batch_size: int | None
) -> tuple[Job, list[Batch]]:
    """Split the runs that are ``pending``, by cell and run. ``memory`` is what one worker may take.

    The width depends on the whole sweep and not on what is left of it, so a resumed sweep runs the same programs.
    A worker lowers it if the compiled programs take more than was guessed.
    """
    total = len(job.cells) * pending.shape[1]
    if job.in_turn:
        widest = min(_CALL_WORK // (job.steps * job.first_capacity), 1024)
    elif job.regrouped:
        widest = 128 if platform == "cpu" else 4096
    else:
        widest = lanes_at(job.spec.options.capacities[0], platform)
    widest = max(1, min(widest, memory // job.bytes_per_run, batch_size or total, 2**31 // (2 * job.steps)))
    rounds = -(-total // (widest * workers))
    # A small sweep is split evenly. Large ones all get the same width, and so share their compiled programs.
    width = widest if rounds >= 8 else -(-total // (rounds * workers))
    if batch_size is None:
        calls = _BATCH_WORK // (width * job.steps * job.first_capacity) * (1 if platform == "cpu" else 50)
        parts = 8 if len(job.spec.options.capacities) > 1 else 2  # to even the load, as adaptive runs differ in cost
        share = rounds if calls >= 8 * rounds and not job.in_turn else rounds // parts
        batch_size = width * int(max(1, min(calls, share)))
    rows, runs = np.nonzero(pending[job.cells])
    job = dataclasses.replace(job, width=width, crowded=total >= workers)
    return job, split(Batch(job.cells[rows], runs), batch_size)

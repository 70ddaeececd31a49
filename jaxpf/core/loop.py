"""The loops around the step. Under ``vmap`` a batch takes them together, and shares its largest rung."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf import contexts
from jaxpf._kernels.lockstep import largest_in_batch, loop_while, on_each_device
from jaxpf._kernels.random import real_dtype
from jaxpf.core.data import Data
from jaxpf.core.ladder import rung_of
from jaxpf.core.shapes import Shapes
from jaxpf.core.spec import FilterSpec
from jaxpf.core.state import RunState, advance, close_block, start, unless_idle
from jaxpf.core.step import Records


class Progress(NamedTuple):
    """A run, and the records of its steps so far. Their rows wrap around, as the data's do."""

    state: RunState
    records: Records


def blank_records(spec: FilterSpec, shapes: Shapes, state: RunState, data: Data, rows: int) -> Records:
    """Room for the records of ``rows`` steps."""
    _, record = jax.eval_shape(lambda state, data: advance(spec, shapes, state, data), state, data)
    records = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), record)
    return records if state.window is None else records | {"p_value": jnp.full(rows, jnp.nan, real_dtype())}


@contexts.tracing()
def filter_whole(spec: FilterSpec, shapes: Shapes, key: jax.Array, data: Data) -> Records:
    """The records of a whole series."""
    steps, state = len(data.observations), start(spec, shapes, key)
    if not spec.options.assess:
        state = on_each_device(state, (spec, key, data))
        return lax.scan(lambda state, _: advance(spec, shapes, state, data), state, length=steps)[1]
    progress = Progress(state, blank_records(spec, shapes, state, data, steps))
    return filter_until(spec, shapes, progress, data, steps, steps).records


@contexts.tracing()
def filter_until(
    spec: FilterSpec, shapes: Shapes, progress: Progress, data: Data, stop: Any, last_step: Any = -1
) -> Progress:
    """Filter until ``stop`` steps are done, or the count outgrows the ladder. A stream has no ``last_step``."""
    capacities = spec.options.capacities

    def unfinished(progress: Progress) -> jax.Array:
        state = progress.state
        return largest_in_batch(state.done < stop) & ~largest_in_batch(state.needed > capacities[-1])

    def block(progress: Progress) -> Progress:
        for rung in range(len(capacities)):
            progress = _on_rung(spec, shapes, data, stop, rung, progress)
        state, records = progress
        if state.window is None:
            return progress
        due = state.block_ends(last_step)
        closed, p_value = close_block(spec, state, due)
        return Progress(closed, _write(records, {"p_value": p_value}, state.done - 1, due))

    return lax.while_loop(unfinished, block, on_each_device(progress, (spec, progress, data)))


def _on_rung(spec: FilterSpec, shapes: Shapes, data: Data, stop: Any, rung: int, progress: Progress) -> Progress:
    """Take steps for as long as this rung is the smallest that holds them, and no block is full."""
    capacities, controller = spec.options.capacities, spec.controller

    def next_rung(progress: Progress) -> jax.Array:
        """-1 if there is no step to take."""
        state = progress.state
        found = jnp.where(state.done < stop, rung_of((*capacities, 0), state.needed), -1)
        return largest_in_batch(jnp.where(state.block_due, len(capacities), found))

    def is_best(progress: Progress) -> jax.Array:
        return next_rung(progress) == rung

    def is_enough(progress: Progress) -> jax.Array:
        return (next_rung(progress) >= 0) & (next_rung(progress) <= rung)

    def step(progress: Progress, active: jax.Array | None = None) -> Progress:
        state, records = progress
        if state.retries is not None:  # runs that retry finish at different times
            active = state.done < stop
        new, record = advance(spec, shapes, state, data)
        return Progress(
            new if active is None else unless_idle(active, new, state), _write(records, record, state.done, active)
        )

    if controller.watch is None:  # the count holds for a whole block
        steps = functools.partial(loop_while, is_best, is_enough, step, turns=controller.window)
    else:
        steps = functools.partial(lax.while_loop, is_best, step)

    def visit(progress: Progress) -> Progress:
        state, records = steps(progress._replace(state=progress.state.narrow(capacities[rung])))
        return Progress(state._replace(cloud=state.cloud.widen(progress.state.cloud)), records)

    # Unlike a switch, a loop does not copy the full-sized arrays that it is given.
    return steps(progress) if len(capacities) == 1 else lax.while_loop(is_best, visit, progress)


def _write(records: Records, record: Records, row: jax.Array, wanted: jax.Array | None) -> Records:
    def write(rows: jax.Array, value: jax.Array) -> jax.Array:
        corner = (row.astype(jnp.uint32) % len(rows),) + (jnp.uint32(0),) * value.ndim
        if wanted is not None:
            value = jnp.where(wanted, value, lax.dynamic_slice(rows, corner, (1, *value.shape))[0])
        return lax.dynamic_update_slice(rows, value[None], corner)

    return records | jax.tree.map(write, {name: records[name] for name in record}, record)

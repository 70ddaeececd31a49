"""Many adaptive runs, regrouped by capacity so that each pays for its own count.

All runs wait in one pool on the device. The program for a rung gathers a group of the runs that need that rung, steps
them together, puts them back, and goes on while full groups remain. The host only picks the next rung. Runs need not
be at the same step. A lane is a run's place in a group.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf import contexts
from jaxpf._kernels.random import key_words
from jaxpf._runtime.programs import over_runs
from jaxpf.core.ladder import rung_of
from jaxpf.core.loop import blank_records
from jaxpf.core.shapes import Shapes, probe
from jaxpf.core.state import RunState, advance, close_block, start, unless_idle
from jaxpf.core.step import Records
from jaxpf.results.assembly import assemble
from jaxpf.results.result import Result
from jaxpf.sweeps.programs import Inputs, key_of, program

_IDLE_STEPS = 3  # a group breaks up once idle lanes have wasted this many of its steps, about a regrouping's cost


class Pool(NamedTuple):
    """The runs' states and records, along a leading axis."""

    state: RunState
    records: Records


class _RunData(NamedTuple):
    """One run's view of the data, which reads a row of the pool's observations without gathering the others."""

    inputs: Inputs
    run: jax.Array

    def at(self, position: jax.Array) -> Any:
        y, step = self.inputs.data.at(position)
        if self.inputs.simulated is None:
            return y, step
        own = self.inputs.simulated.at
        previous = jnp.where(position > 0, own[self.run, position - 1].get(mode="clip"), jnp.nan)
        return own[self.run, position].get(mode="clip"), step._replace(previous=previous)


def _rungs(capacities: tuple[int, ...], state: RunState, steps: int) -> jax.Array:
    return jax.vmap(lambda one: jnp.where(one.done < steps, rung_of(capacities, one.needed), -1))(state)


def _shapes(inputs: Inputs) -> Shapes:
    spec, data = inputs.of(0)
    return probe(spec.model, data)


@program()
@contexts.tracing()
def fill(inputs: Inputs, used: jax.Array) -> tuple[Pool, jax.Array]:
    """A pool in which the first ``used`` runs are about to start, and the rung of each run, or -1."""
    shapes, capacities = _shapes(inputs), inputs.spec.options.capacities

    def one(run: jax.Array) -> Pool:
        spec, data = inputs.of(run)
        state = start(spec, shapes, key_words(key_of(inputs.keys, run)), inputs.first_capacity)
        state = state._replace(done=jnp.where(run < used, state.done, inputs.steps))
        return Pool(state, blank_records(spec, shapes, state.narrow(capacities[0]), data, inputs.steps))

    pool = jax.vmap(one)(jnp.arange(len(inputs.keys)))
    return pool, _rungs(capacities, pool.state, inputs.steps)


def _scatter(records: Records, record: Records, runs: jax.Array, rows: jax.Array, wanted: jax.Array) -> Records:
    size, steps = records["num_particles"].shape
    places = jnp.where(wanted, runs * steps + rows, size * steps)[:, None]

    def write(table: jax.Array, values: jax.Array) -> jax.Array:
        axes = lax.ScatterDimensionNumbers(tuple(range(1, values.ndim)), (0,), (0,))
        return lax.scatter(table.reshape(-1, *values.shape[1:]), places, values, axes, mode="drop").reshape(table.shape)

    return records | jax.tree.map(write, {name: records[name] for name in record}, record)


def _advance_group(inputs: Inputs, index: int, runs: jax.Array, only_descending: jax.Array, group: Pool) -> Pool:
    """Step a group's lanes until they leave rung ``index`` or fill their blocks, and then close those blocks.

    With ``only_descending``, step only the runs whose count has already fallen to a lower rung.
    """
    shapes, steps, lanes = _shapes(inputs), inputs.steps, len(runs)
    below, capacity = (0, *inputs.spec.options.capacities)[index : index + 2]

    def can_step(state: RunState) -> jax.Array:
        here = (state.done < steps) & (below < state.needed) & (state.needed <= capacity)
        repeating = state.repeats is not None and state.repeats.attempts > 0
        return here & ~state.block_due & (~only_descending | (state.count <= below) | repeating)

    def certain_steps(state: RunState) -> jax.Array:
        """How many a lane is sure to take here, if its count changes only between blocks."""
        in_block = steps if state.window is None else state.window.length - state.window.filled
        return jnp.where(state.count <= below, 1, jnp.minimum(in_block, steps - state.done))

    def lane_step(state: RunState, run: jax.Array) -> tuple[RunState, Records]:
        data: Any = _RunData(inputs, run)
        return advance(inputs.of(run)[0], shapes, state, data)

    def some_steps(progress: tuple[Pool, jax.Array, jax.Array]) -> tuple[Pool, jax.Array, jax.Array]:
        before, active, wasted = progress
        idle, taken = (~active).sum(dtype=jnp.int32), jnp.int32(1)

        def step(_: Any, group: Pool) -> Pool:
            state, record = over_runs(lane_step, group.state, runs)
            return Pool(state, _scatter(group.records, record, runs, group.state.done, active))

        if inputs.spec.controller.watch is None:
            taken = jnp.where(active, certain_steps(before.state), steps).min()
            taken = jnp.where(idle > 0, jnp.minimum(taken, 1 + (_IDLE_STEPS * lanes - wasted) // idle), taken)
            state, records = lax.fori_loop(0, taken, step, before)
        else:
            state, records = step(0, before)
        state = state if lanes == 1 else jax.vmap(unless_idle)(active, state, before.state)
        return Pool(state, records), jax.vmap(can_step)(state), wasted + idle * taken

    (state, records), _, _ = lax.while_loop(
        lambda progress: progress[1].any() & (progress[2] < _IDLE_STEPS * lanes),
        some_steps,
        (group, jax.vmap(can_step)(group.state), jnp.int32(0)),
    )
    due = jax.vmap(lambda one: one.block_ends(steps))(state)
    state, p_value = jax.vmap(lambda one, run, due: close_block(inputs.of(run)[0], one, due))(state, runs, due)
    return Pool(state, _scatter(records, {"p_value": p_value}, runs, state.done - 1, due))


@program(wide=True, static_argnums=(0, 1), donate_argnums=2)
@contexts.tracing()
def advance_rung(index: int, lanes: int, pool: Pool, inputs: Inputs) -> tuple[Pool, jax.Array]:
    """Advance one group of ``lanes`` runs on rung ``index``, and more while they are full. Gives the new rungs too."""
    capacities, steps = inputs.spec.options.capacities, inputs.steps

    def take_group(pool: Pool, rungs: jax.Array) -> tuple[Pool, jax.Array]:
        state, records = pool
        # The runs furthest behind go first. Spare lanes repeat the first run, and so write the same values.
        lag, runs = lax.top_k(jnp.where(rungs == index, steps - state.done, 0).astype(jnp.float32), lanes)
        runs = jnp.where(lag > 0, runs, runs[0])
        shapes = jax.eval_shape(lambda state: state.narrow(capacities[index]), state)
        windows = jax.tree.map(lambda leaf: tuple(map(slice, leaf.shape[1:])), shapes)
        group = jax.tree.map(lambda leaf, window: leaf[(runs, *window)], state, windows)
        # A count that has just fallen needs this rung for one more step. The others wait, so blocks stay in step.
        group, records = lax.fori_loop(
            0, 2, lambda turn, group: _advance_group(inputs, index, runs, turn == 1, group), Pool(group, records)
        )
        state = jax.tree.map(lambda leaf, part, window: leaf.at[(runs, *window)].set(part), state, group, windows)
        return Pool(state, records), _rungs(capacities, state, steps)

    def another(turn: tuple[Pool, jax.Array, jax.Array]) -> tuple[Pool, jax.Array, jax.Array]:
        pool, rungs = take_group(*turn[:2])
        return pool, rungs, (rungs == index).sum() >= lanes

    first = (pool, _rungs(capacities, pool.state, steps), jnp.array(True))
    pool, rungs, _ = lax.while_loop(lambda turn: turn[2], another, first)
    return pool, rungs


@program()
@contexts.tracing()
def finish(records: Records, inputs: Inputs) -> Result:
    """The result of each run."""
    return jax.vmap(lambda own, run: assemble(inputs.of(run)[0], own))(records, jnp.arange(len(inputs.keys)))

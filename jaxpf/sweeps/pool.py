"""Many adaptive runs, regrouped by capacity so that each pays for its own count.

All runs wait in one pool on the device. The program for a rung gathers a group of the runs that need that rung, steps
them together, puts them back, and goes on while full groups remain. The host only picks the next rung. Runs need not
be at the same step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf.filtering.ladder import Records, blank_records, end_series, narrow, rung_of
from jaxpf.filtering.probe import Form, probe
from jaxpf.filtering.result import Result, assemble
from jaxpf.filtering.step import Carry, close_block, filter_step, lightened, start
from jaxpf.kernels.batching import select
from jaxpf.kernels.random import key_words
from jaxpf.sweeps.crew import Crew
from jaxpf.sweeps.programs import Inputs, over_runs, program

_STEP_COST = 500.0  # in particles: what a step costs whatever its count, and the chance that a small count rises
_PATIENCE = 3  # a group breaks up once its idle lanes have wasted this many of its steps, about a regrouping's cost


class Pool(NamedTuple):
    """The runs' carries and records, along a leading axis."""

    carry: Carry
    records: Records


class _RunData(NamedTuple):
    """One run's view of the data, which reads a row of the pool's observations without gathering the others."""

    inputs: Inputs
    run: jax.Array

    def at(self, position: jax.Array) -> Any:
        y, step = self.inputs.data.at(position)
        if self.inputs.simulated is None:
            return y, step
        return self.inputs.simulated.at[self.run, position].get(mode="clip"), step


def _rungs(capacities: tuple[int, ...], carry: Carry, steps: int) -> jax.Array:
    return jax.vmap(lambda one: jnp.where(one.done < steps, rung_of(capacities, one.needed), -1))(carry)


def _form(inputs: Inputs) -> Form:
    setup, data = inputs.of(0)
    return probe(setup.model, data)


@program()
def _fill(inputs: Inputs, used: jax.Array) -> tuple[Pool, jax.Array]:
    form, capacities = _form(inputs), inputs.setup.options.capacities

    def one(run: jax.Array) -> Pool:
        setup, data = inputs.of(run)
        carry = lightened(setup, start(setup, form, key_words(inputs.keys[run]), inputs.first_capacity))
        carry = carry._replace(done=jnp.where(run < used, carry.done, inputs.steps))
        return Pool(carry, blank_records(setup, form, narrow(carry, capacities[0]), data, inputs.steps))

    pool = jax.vmap(one)(jnp.arange(len(inputs.keys)))
    return pool, _rungs(capacities, pool.carry, inputs.steps)


def _keep_idle(active: jax.Array, new: Carry, old: Carry) -> Carry:
    """Undo an idle lane's steps. It wrote only spare rows of its window and of its ring, and those can stay."""
    kept = select(active, new, old)
    if kept.window is not None and new.window is not None:
        kept = kept._replace(window=kept.window._replace(ranks=new.window.ranks, pits=new.window.pits))
    return kept if new.redo is None else kept._replace(cloud=new.cloud)


def _scatter(records: Records, record: Records, runs: jax.Array, rows: jax.Array, wanted: jax.Array) -> Records:
    def write(table: jax.Array, values: jax.Array) -> jax.Array:
        place = jnp.where(wanted, runs * table.shape[1] + rows, table.shape[0] * table.shape[1]).astype(jnp.uint32)
        return table.reshape(-1, *table.shape[2:]).at[place].set(values, mode="drop").reshape(table.shape)

    return records | jax.tree.map(write, {name: records[name] for name in record}, record)


@program(static_argnums=(0, 1), donate_argnums=2)
def _drain(index: int, lanes: int, pool: Pool, inputs: Inputs) -> tuple[Pool, jax.Array]:
    form, capacities, steps = _form(inputs), inputs.setup.options.capacities, inputs.steps
    below, capacity = (0, *capacities)[index], capacities[index]

    def lane_step(carry: Carry, run: jax.Array) -> tuple[Carry, Records]:
        data: Any = _RunData(inputs, run)
        return filter_step(inputs.of(run)[0], form, carry, data)

    def lane_close(carry: Carry, run: jax.Array, due: jax.Array) -> tuple[Carry, jax.Array]:
        return close_block(inputs.of(run)[0], carry, due)

    def stretch(runs: jax.Array, leavers_only: jax.Array, group: Pool) -> Pool:
        """Step the lanes until they leave the rung or fill their blocks, and then close those blocks."""

        def able(carry: Carry) -> jax.Array:
            wanted = ~leavers_only | (carry.count <= below)
            return (
                (carry.done < steps) & (below < carry.needed) & (carry.needed <= capacity) & ~carry.block_due & wanted
            )

        def advance(state: tuple[Pool, jax.Array, jax.Array]) -> tuple[Pool, jax.Array, jax.Array]:
            group, active, wasted = state
            idle = (~active).sum(dtype=jnp.int32)

            def step(_: Any, group: Pool) -> Pool:
                carry, record = over_runs(lane_step, group.carry, runs)
                return Pool(carry, _scatter(group.records, record, runs, group.carry.done, active))

            if inputs.setup.controller.watch is None:  # counts change only between blocks: no need to look sooner
                window = group.carry.window
                clear = jnp.minimum(
                    steps - group.carry.done, steps if window is None else window.length - window.filled
                )
                clear = jnp.where(active, jnp.where(group.carry.count <= below, 1, clear), steps).min()
                taken = jnp.where(idle > 0, jnp.minimum(clear, 1 + (_PATIENCE * lanes - wasted) // idle), clear)
                carry, records = lax.fori_loop(0, taken, step, group)
            else:
                taken, (carry, records) = jnp.int32(1), step(0, group)
            carry = carry if lanes == 1 else jax.vmap(_keep_idle)(active, carry, group.carry)
            return Pool(carry, records), jax.vmap(able)(carry), wasted + idle * taken

        (carry, records), _, _ = lax.while_loop(
            lambda state: state[1].any() & (state[2] < _PATIENCE * lanes),
            advance,
            (group, jax.vmap(able)(group.carry), jnp.int32(0)),
        )
        due = jax.vmap(lambda one: one.block_due)(carry)
        carry, p_value = jax.vmap(lane_close)(carry, runs, due)
        return Pool(carry, _scatter(records, {"p_value": p_value}, runs, carry.done - 1, due))

    def take_group(state: tuple[Pool, jax.Array]) -> tuple[Pool, jax.Array]:
        (carry, records), rungs = state
        # The runs furthest behind go first. Spare lanes repeat the first run, and so write the same values.
        lag, runs = lax.top_k(jnp.where(rungs == index, steps - carry.done, 0).astype(jnp.float32), lanes)
        runs = jnp.where(lag > 0, runs, runs[0])
        shapes = jax.eval_shape(lambda carry: narrow(carry, capacity), carry)
        windows = jax.tree.map(lambda leaf: tuple(map(slice, leaf.shape[1:])), shapes)
        group = jax.tree.map(lambda leaf, window: leaf[(runs, *window)], carry, windows)
        # A count that has just fallen needs this rung for one more step. The others wait, so blocks stay in step.
        group, records = lax.fori_loop(0, 2, lambda turn, state: stretch(runs, turn == 1, state), Pool(group, records))
        carry = jax.tree.map(lambda leaf, part, window: leaf.at[(runs, *window)].set(part), carry, group, windows)
        return Pool(carry, records), _rungs(capacities, carry, steps)

    def another(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        after = take_group(state[0])
        return after, (after[1] == index).sum() >= lanes

    begin = (pool, _rungs(capacities, pool.carry, steps))
    (pool, rungs), _ = lax.while_loop(lambda state: state[1], another, (begin, jnp.array(True)))
    return pool, rungs


@program()
def _finish(pool: Pool, inputs: Inputs) -> Result:
    def one(carry: Carry, records: Records, run: jax.Array) -> Result:
        setup, _ = inputs.of(run)
        return assemble(end_series(setup, carry, records), setup.controller.draws, setup.options.quantiles)

    return jax.vmap(one)(pool.carry, pool.records, jnp.arange(len(inputs.keys)))


_copied = program()(lambda pool: jax.tree.map(jnp.copy, pool))


@program()
def _merged(chosen: jax.Array, theirs: Pool, ours: Pool) -> Pool:
    return jax.vmap(select)(chosen, theirs, ours)


def _to_share(pool: Pool, rungs: np.ndarray, inputs: Inputs) -> np.ndarray | None:
    """The runs on the highest rungs that hold half of the work left, if that is worth a copy of the pool."""
    capacities = inputs.setup.options.capacities
    work = (inputs.steps - np.asarray(pool.carry.done)) * (np.take(capacities, rungs) + _STEP_COST)
    if np.count_nonzero(work) < 2 or work.sum() < 2 * len(rungs) * capacities[-1]:
        return None
    order, chosen = np.argsort(-rungs, kind="stable"), np.zeros(len(rungs), bool)
    chosen[order] = work[order].cumsum() - work[order] / 2 < work.sum() / 2
    return chosen


def _empty(pool: Pool, rungs: np.ndarray, inputs: Inputs, lanes: np.ndarray, crew: Crew) -> Pool:
    """Take every run to its end, and give the pool without its clouds."""

    def only(pool: Pool, chosen: np.ndarray) -> Callable[[], Pool]:
        done = jax.device_put(np.where(chosen, pool.carry.done, inputs.steps), pool.carry.done.sharding)
        pool = pool._replace(carry=pool.carry._replace(done=done))
        return functools.partial(_empty, pool, np.where(chosen, rungs, -1), inputs, lanes, crew)

    drains = {}
    while (waiting := np.bincount(rungs + 1, minlength=len(lanes) + 1)[1:]).any():
        crew.check()
        if crew.has_spare and (chosen := _to_share(pool, rungs, inputs)) is not None and crew.claim():
            return _merged(chosen, *crew.both(only(_copied(pool), chosen), only(pool, ~chosen)))
        index = int(np.argmax(waiting / lanes))
        if index not in drains:
            drains[index] = _drain.compiled(index, int(lanes[index]), pool, inputs)
        pool, rungs = drains[index](pool, inputs)
        rungs = np.asarray(rungs)
    return Pool(pool.carry._replace(cloud=None), pool.records)


def run_pool(inputs: Inputs, used: int, lanes_at: Callable[[int], int], crew: Crew) -> Result:
    """Filter the first ``used`` runs to the end. A core of the ``crew`` that falls idle is given half of the rest."""
    lanes = np.array([min(lanes_at(capacity), len(inputs.keys)) for capacity in inputs.setup.options.capacities])
    pool, rungs = _fill(inputs, np.int32(used))
    return _finish(_empty(pool, np.asarray(rungs), inputs, lanes, crew), inputs)

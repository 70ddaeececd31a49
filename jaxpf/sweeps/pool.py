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
from jaxpf.filtering.step import Carry, close_block, filter_step, start
from jaxpf.kernels.batching import select
from jaxpf.kernels.random import key_words
from jaxpf.sweeps.programs import Inputs, over_runs, program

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


def _census(capacities: tuple[int, ...], rungs: jax.Array) -> jax.Array:
    return (rungs == jnp.arange(len(capacities))[:, None]).sum(1)


def _form(inputs: Inputs) -> Form:
    setup, data = inputs.of(0)
    return probe(setup.model, data)


@program()
def _fill(inputs: Inputs, used: jax.Array) -> tuple[Pool, jax.Array]:
    form, capacities = _form(inputs), inputs.setup.options.capacities

    def one(run: jax.Array) -> Pool:
        setup, data = inputs.of(run)
        carry = start(setup, form, key_words(inputs.keys[run]), inputs.first_capacity)
        carry = carry._replace(done=jnp.where(run < used, carry.done, inputs.steps))
        return Pool(carry, blank_records(setup, form, narrow(carry, capacities[0]), data, inputs.steps))

    pool = jax.vmap(one)(jnp.arange(len(inputs.keys)))
    return pool, _census(capacities, _rungs(capacities, pool.carry, inputs.steps))


def _keep_idle(active: jax.Array, new: Carry, old: Carry) -> Carry:
    """Undo an idle lane's step. It wrote only spare rows of its window and of its ring, and those can stay."""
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

    def lane_step(carry: Carry, run: jax.Array, active: jax.Array) -> tuple[Carry, Records]:
        data: Any = _RunData(inputs, run)
        new, record = filter_step(inputs.of(run)[0], form, carry, data)
        return new if lanes == 1 else _keep_idle(active, new, carry), record

    def lane_close(carry: Carry, run: jax.Array, due: jax.Array) -> tuple[Carry, jax.Array]:
        return close_block(inputs.of(run)[0], carry, due)

    def advance(runs: jax.Array, state: tuple[Pool, jax.Array, jax.Array]) -> tuple[Pool, jax.Array, jax.Array]:
        (group, records), active, idle = state
        rows = group.done
        group, record = over_runs(lane_step, group, runs, active)
        due = jax.vmap(lambda one: one.block_due)(group)
        # Large arrays stay out of the conditional, which would copy them.
        bare, record["p_value"] = lax.cond(
            due.any(),
            lambda bare: jax.vmap(lane_close)(bare, runs, due),
            lambda bare: (bare, jnp.full(lanes, jnp.nan, records["p_value"].dtype)),
            group._replace(cloud=None),
        )
        group, records = bare._replace(cloud=group.cloud), _scatter(records, record, runs, rows, active)
        active = _rungs(capacities, group, steps) == index
        return Pool(group, records), active, idle + (~active).sum(dtype=jnp.int32)

    def take_group(state: tuple[Pool, jax.Array]) -> tuple[Pool, jax.Array]:
        (carry, records), rungs = state
        # The runs furthest behind go first. Spare lanes repeat the first run, and so write the same values.
        lag, runs = lax.top_k(jnp.where(rungs == index, steps - carry.done, 0).astype(jnp.float32), lanes)
        runs = jnp.where(lag > 0, runs, runs[0])
        shapes = jax.eval_shape(lambda carry: narrow(carry, capacities[index]), carry)
        windows = jax.tree.map(lambda leaf: tuple(map(slice, leaf.shape[1:])), shapes)
        group = jax.tree.map(lambda leaf, window: leaf[(runs, *window)], carry, windows)
        (group, records), _, _ = lax.while_loop(
            lambda state: state[1].any() & (state[2] < _PATIENCE * lanes),
            functools.partial(advance, runs),
            (Pool(group, records), jnp.ones(lanes, bool), jnp.int32(0)),
        )
        carry = jax.tree.map(lambda leaf, part, window: leaf.at[(runs, *window)].set(part), carry, group, windows)
        return Pool(carry, records), _rungs(capacities, carry, steps)

    def another(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        after = take_group(state[0])
        return after, (after[1] == index).sum() >= lanes

    begin = (pool, _rungs(capacities, pool.carry, steps))
    (pool, rungs), _ = lax.while_loop(lambda state: state[1], another, (begin, jnp.array(True)))
    return pool, _census(capacities, rungs)


@program()
def _finish(pool: Pool, inputs: Inputs) -> Result:
    def one(carry: Carry, records: Records, run: jax.Array) -> Result:
        setup, _ = inputs.of(run)
        return assemble(end_series(setup, carry, records), setup.controller.draws, setup.options.quantiles)

    return jax.vmap(one)(pool.carry, pool.records, jnp.arange(len(inputs.keys)))


def run_pool(inputs: Inputs, used: int, lanes_at: Callable[[int], int], check: Callable[[], None]) -> Result:
    """Filter the first ``used`` runs to the end. ``check`` is called between programs, and may raise to stop."""
    size, capacities = len(inputs.keys), inputs.setup.options.capacities
    lanes = np.array([min(lanes_at(capacity), size) for capacity in capacities])
    pool, waiting = _fill(inputs, np.int32(used))
    while (waiting := np.asarray(waiting)).any():
        check()
        index = int(np.argmax(waiting / lanes))
        pool, waiting = _drain(index, int(lanes[index]), pool, inputs)
    return _finish(Pool(pool.carry._replace(cloud=None), pool.records), inputs)

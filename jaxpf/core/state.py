"""A run between two steps, and how a step and the end of a block change it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpf import contexts
from jaxpf._kernels.particles import select
from jaxpf._kernels.random import real_dtype
from jaxpf.core import retries
from jaxpf.core.assess import computes_pit, controller_gets_pit
from jaxpf.core.blocks import Window, first_window
from jaxpf.core.context import Now, streams_at
from jaxpf.core.data import Data
from jaxpf.core.decide import decide_on_block, first_control
from jaxpf.core.packed import PackedCloud
from jaxpf.core.repeats import Repeats, no_repeats
from jaxpf.core.retries import Retries
from jaxpf.core.shapes import Shapes
from jaxpf.core.spec import FilterSpec
from jaxpf.core.stages import first_cloud
from jaxpf.core.step import Records, filter_step
from jaxpf.core.summaries import kept


class RunState(NamedTuple):
    """All that passes from one step to the next."""

    key: jax.Array
    done: jax.Array
    count: jax.Array  # type: ignore[assignment]
    """For the next step."""
    cloud: Any
    """A ``PackedCloud``; with retries, a ring of them."""
    control: Any
    window: Window | None
    retries: Retries | None

    @property
    def position(self) -> jax.Array:
        """The number of the step that the next one starts from."""
        return self.done if self.retries is None else self.done - self.retries.behind

    @property
    def current(self) -> PackedCloud:
        """The cloud that the next step starts from."""
        return self.cloud if self.retries is None else retries.read_ring(self.cloud, self.position)

    @property
    def needed(self) -> jax.Array:
        """The slots that the next step takes: it resamples from the old count to the new."""
        return jnp.maximum(self.count, self.current.count)

    @property
    def repeats(self) -> Repeats | None:
        """The attempts that the next step is to be merged with, if the controller merges any."""
        return None if self.retries is None else self.retries.repeats

    @property
    def block_due(self) -> jax.Array:
        """Whether the block under way is full."""
        return jnp.array(False) if self.window is None else self.window.filled >= self.window.length

    def block_ends(self, last_step: Any) -> jax.Array:
        """Whether the block is to be tested: it is full, or the series is over, however short the block is."""
        return self.block_due | (self.window is not None and (self.done == last_step) & (self.window.filled > 0))

    def narrow(self, capacity: int) -> "RunState":
        """The state with its first ``capacity`` slots."""
        return self._replace(cloud=self.cloud.narrow(capacity))


@contexts.tracing()
def start(
    spec: FilterSpec, shapes: Shapes, key: jax.Array, capacity: int | None = None, log_weights: bool = False
) -> RunState:
    """The filter before its first observation.

    ``capacity`` may narrow the first draw, if it holds the first count. ``log_weights`` keeps those in the state even
    if no step will read them.
    """
    controller, widest, shape = spec.controller, spec.options.capacities[-1], shapes.observation.shape
    count = jnp.asarray(controller.initial, jnp.int32)
    cloud = first_cloud(spec, shapes, key, count, capacity or widest).padded(widest)
    if spec.weights_are_even and not log_weights:
        cloud = cloud.without_logs()
    rank = jnp.full(shape, -1, jnp.int32) if controller.draws else None
    pit = jnp.full(shape, jnp.nan, real_dtype()) if computes_pit(spec, shapes) else None
    state = RunState(key, jnp.int32(0), count, cloud, first_control(controller), None, None)
    if spec.options.assess:
        state = state._replace(
            window=first_window(controller, rank, pit if controller_gets_pit(spec, shapes) else None)
        )
    if controller.depth:
        none_yet = retries.none_yet((rank, pit), no_repeats(pit) if controller.merges_repeats else None)
        state = state._replace(cloud=retries.new_ring(cloud, controller.depth), retries=none_yet)
    return state


@contexts.tracing()
def advance(spec: FilterSpec, shapes: Shapes, state: RunState, data: Data) -> tuple[RunState, Records]:
    """Take one step, and give the record of step ``state.done + 1``.

    While a step is being retried ``done`` stands still, and the last record for it is the one that holds.
    """
    y, step = data.at(state.position)
    before = state.retries
    tick, attempt = (state.done, jnp.int32(0)) if before is None else (before.tick, before.attempt)
    now = Now(spec, shapes, streams_at(state.key, tick), state.count, y, step)
    cloud, control, order, statistics, record = filter_step(
        now, state.current, state.control, attempt, _earlier(spec, state)
    )

    count, accepted, after = order.count, jnp.array(True), None
    if before is not None:
        record["work"] = before.work + state.count
        furthest = jnp.minimum(retries.steps_held(state.cloud, state.position), step.number)
        after, accepted = retries.obey(before, order, furthest, record["work"], statistics)
        repeated = ~accepted & (before.behind + after.behind == 0)
        at_maximum = jnp.minimum(count, state.count) == spec.controller.maximum
        after = retries.note_repeat(after, repeated & at_maximum, record["log_predictive"], statistics[1])
        control, count = select(before.behind == 0, (control, count), (state.control, state.count))
        cloud, statistics = retries.write_ring(state.cloud, state.position + 1, cloud), after.first

    rank, pit = statistics
    window = None if state.window is None else state.window.noted(rank, pit, accepted & ~jnp.isnan(y).all())
    record |= kept(spec, {"rank": rank, "pit": pit})
    return RunState(state.key, state.done + accepted, count, cloud, control, window, after), record


def _earlier(spec: FilterSpec, state: RunState) -> tuple[PackedCloud, Repeats] | None:
    """What the next step is merged with. The rungs that cannot hold the largest count are spared that work."""
    if state.repeats is None or state.cloud.capacity < spec.controller.maximum:
        return None
    return retries.read_ring(state.cloud, state.position + 1), state.repeats


def unless_idle(active: jax.Array, new: RunState, old: RunState) -> RunState:
    """Undo the steps of a run that was not ``active``. What it wrote to spare rows of its window and ring can stay.

    A run that is repeating a step has no spare row in its ring, and must not be idle.
    """
    state = select(active, new, old)
    if state.window is not None and new.window is not None:
        state = state._replace(window=state.window._replace(ranks=new.window.ranks, pits=new.window.pits))
    return state if new.retries is None else state._replace(cloud=new.cloud)


@contexts.tracing()
def close_block(spec: FilterSpec, state: RunState, due: jax.Array) -> tuple[RunState, jax.Array]:
    """Where ``due``, test the block under way and begin the next. Gives the p-value too, or NaN."""
    window = state.window
    assert window is not None
    block = window.as_block(state.count, state.done)
    control, decision = decide_on_block(spec.controller, state.control, block, window.length)
    window = window._replace(filled=jnp.int32(0), length=decision.window)
    closed = state._replace(count=decision.count, control=control, window=window)
    return select(due, closed, state), jnp.where(due, decision.p_value, jnp.nan).astype(real_dtype())

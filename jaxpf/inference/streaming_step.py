"""One step of a stream: as a pure function, and as the programs that a call from Python runs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpf import contexts
from jaxpf._autodiff.primitives import refuse
from jaxpf._runtime import programs
from jaxpf._runtime.problems import closes_over_tracers
from jaxpf.core import ancestry
from jaxpf.core.data import Data
from jaxpf.core.loop import Progress, blank_records, filter_until
from jaxpf.core.shapes import fit_observations, probe
from jaxpf.core.spec import FilterSpec
from jaxpf.inference.bundle import Layout
from jaxpf.inference.streaming_state import Streamed, Totals
from jaxpf.machine import device_of
from jaxpf.results.assembly import assemble
from jaxpf.results.result import Result

_NO_GRADIENT = "step has no gradient, as resampling would bias it. Differentiate jaxpf.log_likelihood or jaxpf.run."


def _add(pair: jax.Array, term: jax.Array) -> jax.Array:
    term = term + pair[1]
    total = pair[0] + term
    return jnp.stack([total, jnp.where(jnp.isfinite(total), term - (total - pair[0]), 0)])


def _written(rows: jax.Array, new: jax.Array, position: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(rows, new.astype(rows.dtype), position % len(rows), 0)


@contexts.tracing()
def pure_step(
    spec: FilterSpec, before: Streamed, y: jax.Array, time: jax.Array | None, inputs: Any
) -> tuple[Streamed, Result]:
    """Take in one row, with the ladder of ``spec``."""
    shapes, run = probe(spec.model, before.recent), before.run
    if time is None:
        time, dt = _add(jnp.where(jnp.isnan(before.time), 0, before.time), jnp.ones(())), jnp.ones(())
    else:
        dt = jnp.where(jnp.isnan(before.time[0]), 1, (time - before.time).sum())
    row = Data(fit_observations(shapes, Data(y)).observations[0], time.sum(), dt, inputs)
    recent = jax.tree.map(lambda rows, new: _written(rows, new, run.done), before.recent, row)
    progress = Progress(run, blank_records(spec, shapes, run, recent, 1))
    run, records = refuse(_NO_GRADIENT, filter_until(spec, shapes, progress, recent, run.done + 1))
    result, totals = assemble(spec, records), before.totals
    totals = Totals(
        _add(totals.log_likelihood, records["log_predictive"][0]),
        _add(totals.cost, result.cost),
        _add(totals.inflation, ancestry.log_inflation(records["num_particles"][0])),
        jnp.where((totals.failed_at < 0) & (result.failed_at > 0), run.done, totals.failed_at),
        jnp.where((totals.nan_at < 0) & (result.nan_at > 0), run.done, totals.nan_at),
    )
    result = jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, result).replace(
        log_likelihood=totals.log_likelihood.sum(),
        cost=totals.cost.sum(),
        failed_at=totals.failed_at,
        nan_at=totals.nan_at,
    )
    if spec.options.error_bars:
        variance = ancestry.likelihood_variance(records["coalescence"][0], totals.inflation.sum())
        result = result.replace(likelihood_variance=variance)
    return Streamed(run, recent, time, totals), result


class RungProgram(NamedTuple):
    """The step at one capacity, for a state that is held in a few vectors."""

    layout: Layout
    call: Any
    """``(leaves of the spec, vectors, *row) -> (vectors, result, facts)``. The facts are the slots that are now
    needed, the steps that were done before and after, ``failed_at`` and ``nan_at``."""


def rung_program(spec: FilterSpec, before: Streamed, *row: Any) -> RungProgram | None:
    """For the capacity of ``before``. None if the state is sharded, or the model closes over traced values."""
    device = device_of(jax.tree.leaves((spec, before, row)))
    if device is None or closes_over_tracers(spec):
        return None
    # Whether a type is weak changes nothing here, and must not cost another program.
    form, types = programs.signature((spec, before, row))
    return _compiled((form, tuple((shape, dtype, False) for shape, dtype, _ in types)), device)


@programs.cached
def _compiled(types: Any, device: jax.Device) -> RungProgram:
    spec, like, row = programs.abstract(types, device)
    layout, capacity = Layout(like), like.run.cloud.capacity
    leaves, form = jax.tree.flatten(spec.with_options(capacities=(capacity,)))

    def on_rung(leaves: list[Any], vectors: Any, *row: Any) -> tuple[Any, Result, jax.Array]:
        before = layout.split(vectors)
        after, result = pure_step(jax.tree.unflatten(form, leaves), before, *row)
        slots = jnp.maximum(after.run.count, after.run.cloud.count.max())
        facts = jnp.stack([slots, before.run.done, after.run.done, result.failed_at, result.nan_at])
        return layout.join(after, jnp), result, facts

    vectors = jax.eval_shape(functools.partial(layout.join, xp=jnp), like)
    program = programs.Compiled(jax.jit(on_rung), (leaves, vectors, *row), device, capacity)
    return RungProgram(layout, program.executable)

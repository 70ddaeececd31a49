"""Filter one observation at a time."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpf import checks, contexts
from jaxpf._kernels.lockstep import on_each_device
from jaxpf._kernels.random import key_words, real_dtype
from jaxpf._runtime.problems import identified
from jaxpf._tracing.identity import identity_of
from jaxpf.control import Controller
from jaxpf.core.data import Data
from jaxpf.core.shapes import probe
from jaxpf.core.spec import FilterSpec
from jaxpf.core.state import start
from jaxpf.inference.arguments import check_against, configure
from jaxpf.inference.causes import with_cause
from jaxpf.inference.precision import remark_on_precision
from jaxpf.inference.series import check_partly_missing
from jaxpf.inference.streaming_state import FilterState, Resting, Streamed, Totals, as_it_is_now
from jaxpf.inference.streaming_step import pure_step, rung_program
from jaxpf.inference.times import RECENT_GAPS, check_resolution, guarded_gaps, in_two_parts
from jaxpf.inference.values import as_arrays, as_numbers, checked_observation
from jaxpf.model import Model
from jaxpf.records import PyTree
from jaxpf.results.result import Result, warn_of_problems

_FROM_THIS_STEP = "From this step on the stream uses the edited code. To use it from the start, call jaxpf.init again"
_PRECISION_CHECKED_AT = frozenset(10**power for power in range(1, 10))  # from when a wide prior has been forgotten


def _checked_time(name: str, time: Any) -> Any:
    value = jnp.asarray(time) if checks.is_traced(time) else as_numbers(name, time)
    if value.shape != () or (not checks.is_traced(value) and not np.isfinite(value)):
        raise ValueError(f"{name} must be one finite number, not {time!r}.")
    return in_two_parts(value)


@jax.jit
@contexts.tracing()
def _init(spec: FilterSpec, key: jax.Array, inputs: Any, time: jax.Array) -> tuple[list[Any], Streamed]:
    rows = max(spec.controller.depth, 1)
    zeros = jnp.zeros(rows, real_dtype())
    gaps = jnp.zeros(max(rows, RECENT_GAPS), real_dtype())  # from which a forecast learns the usual spacing
    recent = Data(None, zeros, gaps, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (rows, *leaf.shape)), inputs))
    shapes = probe(spec.model, recent)
    check_against(spec, shapes, 1)
    # One more observation than a retry goes back, for step.previous.
    recent = recent._replace(observations=jnp.zeros((rows + 1, *shapes.observation.shape), real_dtype()))
    pair, never = jnp.zeros(2, real_dtype()), jnp.int32(-1)
    run = start(spec, shapes, key_words(key), log_weights=True)
    streamed = Streamed(run, recent, time, Totals(pair, pair, pair, never, never))
    return jax.tree.leaves(spec), on_each_device(streamed, (spec, run.key))


def init(
    key: jax.Array,
    model: Model,
    particles: int | Controller,
    *,
    inputs: PyTree = None,
    start_time: float | jax.Array | None = None,
    **options: Any,
) -> FilterState:
    """Start a filter that takes one observation at a time, through ``step``.

    With the same key and options, it gives the results of ``run``. It runs the model's code as it is at this call.

    Args:
        key: a JAX random key.
        model: the state-space model.
        particles: the number of particles, or a controller from ``jaxpf.control``.
        inputs: if the model reads covariates, an example of one step's. Only its shapes and types matter.
        start_time: the time of x_0; by default 1 before the first ``time`` that ``step`` is given.
        **options: the method (``filter``, ``resampling``, ``ess_threshold``, ``proposal``, ``lookahead``, ``quasi`` and
            ``marginalise``), what to compute (``keep``, ``expectation``, ``quantiles`` and ``error_bars``), and
            ``capacities``. ``run`` describes each.

    Returns:
        A ``FilterState`` that holds draws of x_0.

    Raises:
        ValueError: if an option is wrong, or the filter cannot serve the model or needs the whole series.
        TypeError: if an argument has the wrong type, or a model's function returns no distribution.

    Examples:
        >>> import jax, jaxpf
        >>> int(jaxpf.init(jax.random.key(0), jaxpf.models.local_level(), 256).number)
        0
    """
    spec = configure(model, particles, **options)
    time = np.full(2, np.nan, real_dtype()) if start_time is None else _checked_time("start_time", start_time)
    inputs = as_arrays(inputs)
    spec = identified(spec, Data(None, inputs=jax.tree.map(lambda leaf: leaf[None], inputs)))
    with contexts.marks_allowed():
        leaves, streamed = _init(spec, checks.random_key(key), inputs, time)
    return FilterState(jax.tree.unflatten(jax.tree.structure(spec), leaves), streamed)


def _step_from_python(state: FilterState, *row: Any) -> tuple[FilterState, Result]:
    """Step on the smallest rung that holds the count. A retry that outgrows it starts again on a larger one."""
    spec, resting = state._spec, state._resting
    if resting is None:
        run = state._held.run
        slots, leaves, programs = max(np.max(run.count), np.max(run.cloud.count)), jax.tree.leaves(spec), {}
    else:
        slots, leaves, programs = resting.slots, resting.spec_leaves, resting.programs

    while True:
        capacity = next(capacity for capacity in spec.options.capacities if capacity >= slots)
        signature = capacity, row[0].shape, row[1] is None
        if signature not in programs:
            before, spec = spec, as_it_is_now(spec, state._held.recent, _FROM_THIS_STEP)
            programs = programs if identity_of(spec) == identity_of(before) else {}
            programs[signature] = rung_program(spec, state._held.at_capacity(capacity), *row)
        if (program := programs[signature]) is None:
            return _step_traced(state, *row)
        if resting is not None and resting.layout is program.layout:
            vectors = resting.vectors
        else:
            vectors = program.layout.join(state._held.at_capacity(capacity))
        with contexts.marks_allowed() if jax.debug_nans.value or jax.debug_infs.value else contextlib.nullcontext():
            vectors, result, facts = program.call(leaves, vectors, *row)
        slots, done_before, done, failed_at, nan_at = np.asarray(facts).tolist()
        if done > done_before:
            break

    state = FilterState(spec, Resting(vectors, program.layout, slots, leaves, programs))
    if done in (failed_at, nan_at):
        result = with_cause(result, spec.model, state._held.recent)
        warn_of_problems(result.replace(failed_at=done * (failed_at == done), nan_at=done * (nan_at == done)))
    if done in _PRECISION_CHECKED_AT:
        moments = jax.tree.map(lambda value: np.asarray(value)[None], (result.mean, result.variance))
        remark_on_precision(spec.model, state._held.recent, *moments, steps=done)
    return state, result


_step_on_ladder = jax.jit(pure_step)


def _step_traced(state: FilterState, *row: Any) -> tuple[FilterState, Result]:
    with contexts.marks_allowed():
        spec = as_it_is_now(state._spec, state._held.recent, _FROM_THIS_STEP)
        after, result = _step_on_ladder(spec, state._streamed, *row)
    return FilterState(state._spec, after), result


def _checked_step_time(before: Streamed, time: Any) -> Any:
    parts = _checked_time("time", time)
    if checks.is_traced(time):
        gap = (parts - before.time).sum()
        return guarded_gaps(time, parts, jnp.where(jnp.isnan(gap), jnp.inf, gap))
    if not checks.is_traced(before.time):
        previous = np.asarray(before.time, float).sum()
        if (gap := parts.sum(dtype=float) - previous) < 0:
            raise ValueError(f"time ({time}) is before the previous one ({previous}). Feed the data in order.")
        check_resolution(time, parts.sum(dtype=float), gap)
    return parts


def _checked_step_inputs(recent: Any, inputs: Any) -> Any:
    expected = jax.tree.map(lambda rows: rows.shape[1:], recent)
    if (given := jax.tree.map(np.shape, inputs)) != expected:
        raise ValueError(f"inputs has the shapes {given}, but init was given {expected}. Pass the same form to both.")
    for rows, new in zip(jax.tree.leaves(recent), jax.tree.leaves(inputs), strict=True):
        if new.dtype != rows.dtype and not np.can_cast(new.dtype, rows.dtype, "same_kind"):
            raise TypeError(f"inputs holds {new.dtype}, but init was given {rows.dtype}. Pass init floats.")
    return jax.tree.map(lambda rows, new: new if new.dtype == rows.dtype else new.astype(rows.dtype), recent, inputs)


def step(
    state: FilterState, observation: ArrayLike, *, time: float | jax.Array | None = None, inputs: PyTree = None
) -> tuple[FilterState, Result]:
    """Take one observation into a filter that ``init`` started. It works under ``jit``, ``scan`` and ``vmap``.

    Args:
        state: from ``init``, ``load_state`` or an earlier ``step``. It is not changed, and stays valid.
        observation: a number, or an array shaped like one draw from the model's observation. NaN is missing.
        time: the observation's time, for ``step.time`` and ``step.dt``. By default the step's number.
        inputs: this step's covariates, in the form that ``init`` was given.

    Returns:
        The new ``FilterState``, and a ``Result`` of this step, whose arrays have no axis of steps. Its
        ``log_likelihood`` and ``cost`` are totals so far.

    Raises:
        ValueError: if a shape is wrong, or ``time`` is before the previous one.
        TypeError: if ``state`` is no ``FilterState``, or ``inputs`` has floats where ``init`` had integers.

    Warns:
        FilterWarning: if the model gives NaN, or no particle can explain the observation.

    Examples:
        >>> import jax, jaxpf
        >>> state = jaxpf.init(jax.random.key(0), jaxpf.models.local_level(), 256)
        >>> state, latest = jaxpf.step(state, 1160.0)
        >>> int(state.number), latest.mean.shape
        (1, ())
    """
    if not isinstance(state, FilterState):
        raise TypeError(f"state must come from jaxpf.init or jaxpf.step, not be a {type(state).__name__}.")
    y = checked_observation(observation)
    if y.ndim > 1:
        check_partly_missing(state._spec.model, state._held.recent._replace(observations=y))
    if inputs is not None or state._resting is None or state._resting.layout.like.recent.inputs is not None:
        inputs = _checked_step_inputs(state._held.recent.inputs, as_arrays(inputs))
    row = y, None if time is None else _checked_step_time(state._held, time), inputs
    traced = checks.is_traced(row) or (state._resting is None and checks.is_traced((state._spec, state._held)))
    return (_step_traced if traced else _step_from_python)(state, *row)

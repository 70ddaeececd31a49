"""Estimate each state from later observations too."""

import functools
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import angles, checks, contexts
from jaxpf.assessment.health import listed
from jaxpf.control import Controller
from jaxpf.core.data import Data
from jaxpf.core.spec import FilterSpec
from jaxpf.inference.arguments import shapes_and_data, with_lag
from jaxpf.inference.backward import effective_particles, lacks_density, sample_backward, trace_ancestry
from jaxpf.inference.causes import with_cause
from jaxpf.inference.doubts import FEWEST_DRAWS, filter_doubt, pass_on, watched
from jaxpf.inference.likelihood import lean_filter
from jaxpf.inference.panels import for_each_series
from jaxpf.inference.precision import remark_on_precision
from jaxpf.inference.run import execute, filter_series
from jaxpf.inference.stacked import stacked
from jaxpf.inference.twist_choice import twist_if_it_pays
from jaxpf.model import Model
from jaxpf.panel import Panel, Series
from jaxpf.results.labels import labels_of
from jaxpf.results.panels import PanelResult
from jaxpf.results.result import Result, warn_of_problems
from jaxpf.results.smoothed import Smoothed

_BYTES_FOR_A_SLOT = 24  # its uniform draw, its index and their copies
_FEWEST_AT_ONE_STEP = 3  # particles in effect, whose mean is off by over half a deviation
_FEWEST_TO_TWIST = 256  # particles: with fewer, raising the count costs less than the pilots that check a twist
_FEWEST_PATHS = 32  # for a count of shared particles: 496 pairs, of which 50 share one at the threshold


@functools.partial(jax.jit, static_argnums=(3, 4))
@contexts.tracing()
def _by_paths(
    spec: FilterSpec, key: jax.Array, data: Data, count: int, by_ancestry: bool
) -> tuple[Smoothed, Result, jax.Array]:
    """The smoothed states, the filter's result, and the slot of each path at each step."""
    steps = len(data.observations)
    step_bytes = 3 * checks.size_in_bytes(shapes_and_data(spec, data, steps)[0].state) + _BYTES_FOR_A_SLOT
    checks.fits_in_memory(f"{count:,} paths of {steps:,} steps", count * steps * step_bytes, "Lower paths.")
    result, backward_key = filter_series(spec, jax.random.clone(key), data), jax.random.fold_in(key, 1)
    assert result.history is not None
    if by_ancestry:
        paths, slots = trace_ancestry(backward_key, result.history, count)
    else:
        paths, slots = sample_backward(spec, backward_key, data, result.history, result.num_particles, count)
    mean, variance = angles.moments_of_draws(spec.model.circular, paths, lead=2)
    smoothed = Smoothed(mean, variance, paths, result.num_particles, result.log_likelihood)
    return smoothed, result.replace(history=None), slots


def _latest_view(rows: jax.Array) -> jax.Array:
    """From rows with axes (step, steps back, ...), each state as the last step that still carries it sees it."""
    own = jnp.arange(len(rows))
    seen_at = jnp.minimum(own + rows.shape[1] - 1, len(rows) - 1)
    return rows[seen_at, seen_at - own]


@functools.partial(jax.jit, static_argnums=3)
@contexts.tracing()
def _by_lag(spec: FilterSpec, key: jax.Array, data: Data, lag: int) -> tuple[Smoothed, Result, jax.Array]:
    """The smoothed states, the filter's result, and the effective number of ancestors for each step with a full lag."""
    steps = len(data.observations)
    state_bytes = checks.size_in_bytes(shapes_and_data(spec, data, steps)[0].state)
    rows = 3 * steps + (4 + 2 * spec.controller.depth) * spec.options.capacities[-1]  # moments, and clouds as in run
    checks.fits_in_memory(f"A lag of {lag:,}", (lag + 1) * rows * state_bytes, "Lower lag or particles.")
    result = filter_series(with_lag(spec, lag), key, data)
    mean, variance = jax.tree.map(_latest_view, (result.expectation["mean"], result.expectation["variance"]))
    smoothed = Smoothed(mean, variance, None, result.num_particles, result.log_likelihood)
    return smoothed, result.replace(expectation=None), result.expectation["families"][lag:]


def _degeneracy(sources: np.ndarray, remedy: str) -> str:
    """In words, that some steps' states rest on few particles, whose effective number is ``sources``. Or empty."""
    if sources.min() >= _FEWEST_AT_ONE_STEP and np.mean(1 / sources) <= 1 / FEWEST_DRAWS:
        return ""
    thin = np.flatnonzero(sources < FEWEST_DRAWS)
    return f"the later observations leave only about {sources.min():.0f} particles for {listed(thin)}. {remedy}"


def _needs_ancestry(spec: FilterSpec, data: Data) -> bool:
    """Whether the transition has no density to sample backward by."""
    reason = lacks_density(spec.model, data)
    if reason and not spec.filter._keeps_paths:
        name = type(spec.filter).__name__
        raise TypeError(f"The particles of {name} have no line of ancestors, so paths are sampled backward. {reason}")
    return bool(reason)


def _smoothed(
    spec: FilterSpec, key: jax.Array, data: Data, paths: int, lag: int | None
) -> tuple[Smoothed, Result, str]:
    """The smoothed states, the filter's result, and why they may be wrong."""
    by_ancestry = lag is None and _needs_ancestry(spec, data)
    with contexts.marks_allowed():
        if lag is None:
            smoothed, result, sources = _by_paths(watched(spec), key, data, paths, by_ancestry)
        else:
            smoothed, result, sources = _by_lag(watched(spec), key, data, lag)
    method = "a fixed lag" if lag is not None else "ancestry" if by_ancestry else "backward sampling"
    if checks.is_traced(result):
        return smoothed, result, ""

    sources, reason = np.asarray(sources), filter_doubt(result)
    if lag is not None:
        reason = reason or _degeneracy(sources, "Lower lag, raise particles, or use paths instead.")
        return smoothed._with(method=method), result, reason
    distinct = 1 + np.count_nonzero(np.diff(np.sort(sources, axis=0), axis=0), axis=0)
    if paths >= _FEWEST_PATHS:
        merged = f"The {paths:,} paths are ancestries, of which {distinct[0]:,} remain distinct at the first step. "
        remedy = f"{merged}Raise particles, or pass lag=." if by_ancestry else "Raise particles."
        reason = reason or _degeneracy(effective_particles(sources), remedy)
    return smoothed._with(method=method, distinct=distinct), result, reason


@overload
def smooth(  # type: ignore[overload-overlap]
    key: jax.Array, model: Model, observations: Panel, particles: int | Controller, **options: Any
) -> PanelResult: ...
@overload
def smooth(
    key: jax.Array, model: Model, observations: Series, particles: int | Controller, **options: Any
) -> Smoothed: ...
def smooth(
    key: jax.Array,
    model: Model,
    observations: Series | Panel,
    particles: int | Controller,
    *,
    paths: int | None = None,
    lag: int | None = None,
    **options: Any,
) -> Smoothed | PanelResult:
    """Smooth a series, over the filter that ``run`` gives for this key. Works under ``jit`` and ``vmap``.

    Outside those, there is a ``FilterWarning`` if the filter shows signs of too few particles, or if the paths have
    degenerated: that is, if the estimates rest on under 10 particles in effect, or under 3 at any one step. Given
    a count of 256 or more and no ``filter``, a filter with too few particles gives way to ``filters.Twisted`` where
    that can miss no mode, and ``method`` says so.

    Args:
        key: a JAX random key.
        model: the state-space model.
        observations: with shape ``(steps, ...)``: an array, a pandas or xarray object, or a ``Table``. NaN is missing.
            Or a ``Panel`` of such series.
        particles: the number of particles, or a controller from ``jaxpf.control``.
        paths: how many whole paths to draw; 256 by default. This needs memory for steps x maximum particles. If the
            transition has a ``log_prob`` they are sampled backward, in time for steps x particles x paths. Otherwise
            they are the particles' ancestries, which merge going back: ``distinct`` says how far. A controller that
            retries then only chooses the count. Fewer than 32 paths cannot show that they have degenerated.
        lag: instead, estimate x_t from the observations up to t + lag, by the particles' ancestry. This needs no
            density, and memory for lag x maximum particles.
        options: those of ``run`` that choose the filter, such as ``filter`` and ``proposal``; and ``times``, ``inputs``
            and ``start_time``.

    Returns:
        A ``Smoothed``, whose ``paths`` have axes (path, step, ...); or for a ``Panel`` a ``PanelResult`` of them.

    Raises:
        ValueError: if both ``paths`` and ``lag`` are given, or they would not fit in memory.
        TypeError: if the transition has no ``log_prob`` and the filter's particles have no ancestors.

    Examples:
        >>> import jaxpf
        >>> smooth(jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile(), 256, paths=10).paths.shape
        (10, 100)
    """
    if lag is not None and paths is not None:
        raise ValueError("paths is for whole paths and lag for fixed-lag smoothing. Pass one of them.")
    if isinstance(observations, Panel):
        return for_each_series(smooth, key, model, observations, particles=particles, paths=paths, lag=lag, **options)
    key = checks.random_key(key)
    spec, data = lean_filter(model, observations, particles, options, history=lag is None)
    paths = checks.whole("paths", 256 if paths is None else paths)
    lag = None if lag is None else min(checks.whole("lag", lag, 0), len(data.observations) - 1)
    if lag is None and spec.controller.depth and _needs_ancestry(spec, data):
        # A retry redoes steps that are already recorded, and so cuts the lines of descent.
        used = execute(spec.with_options(history=False), jax.random.clone(key), data, False, False).num_particles
        count = spec.controller.maximum if checks.is_traced(used) else int(used.max())
        spec, data = lean_filter(model, observations, count, options | {"capacities": None}, history=True)
    smoothed, result, reason = _smoothed(spec, key, data, paths, lag)
    if checks.is_traced(result):
        return smoothed._with(labels=labels_of(observations))

    may_twist = options.get("filter") is None and not isinstance(particles, Controller)
    if may_twist and spec.controller.maximum >= _FEWEST_TO_TWIST and filter_doubt(result):
        series, count = stacked(spec.model.params, [(spec, data)], None), int(result.num_particles.max())
        if (twisted := twist_if_it_pays(jax.random.fold_in(key, 2), series, count)) is not None:
            spec, data = lean_filter(model, observations, count, options | {"filter": twisted}, history=lag is None)
            smoothed, result, reason = _smoothed(spec, key, data, paths, lag)
            smoothed = smoothed._with(method=f"{smoothed.method}, over the twisted filter")
    warn_of_problems(with_cause(result, spec.model, data))
    remark_on_precision(spec.model, data)
    return smoothed._with(labels=labels_of(observations), warning=pass_on("The smoothed states", reason))

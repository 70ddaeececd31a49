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
from jaxpf.inference.backward import effective_particles, sample_backward
from jaxpf.inference.causes import with_cause
from jaxpf.inference.doubts import FEWEST_DRAWS, filter_doubt, pass_on, watched
from jaxpf.inference.likelihood import lean_filter
from jaxpf.inference.panels import for_each_series
from jaxpf.inference.precision import remark_on_precision
from jaxpf.inference.run import filter_series
from jaxpf.model import Model
from jaxpf.panel import Panel
from jaxpf.results.labels import labels_of
from jaxpf.results.panels import PanelResult
from jaxpf.results.result import Result, warn_of_problems
from jaxpf.results.smoothed import Smoothed

_BYTES_FOR_A_SLOT = 24  # its uniform draw, its index and their copies
_FEWEST_AT_ONE_STEP = 3  # particles in effect, whose mean is off by over half a deviation
_FEWEST_PATHS = 32  # for a count of shared particles: 496 pairs, of which 50 share one at the threshold


@functools.partial(jax.jit, static_argnums=3)
@contexts.tracing()
def _by_paths(spec: FilterSpec, key: jax.Array, data: Data, count: int) -> tuple[Smoothed, Result, jax.Array]:
    """The smoothed states, the filter's result, and the slot of each path at each step."""
    steps = len(data.observations)
    step_bytes = 3 * checks.size_in_bytes(shapes_and_data(spec, data, steps)[0].state) + _BYTES_FOR_A_SLOT
    checks.fits_in_memory(f"{count:,} paths of {steps:,} steps", count * steps * step_bytes, "Lower paths.")
    result = filter_series(spec, jax.random.clone(key), data)
    assert result.history is not None
    try:
        backward_key = jax.random.fold_in(key, 1)
        paths, slots = sample_backward(spec, backward_key, data, result.history, result.num_particles, count)
    except TypeError as error:
        if "has no log_prob" not in str(error):
            raise
        raise TypeError(
            f"Backward sampling weighs by the transition. {error} Or pass lag=, which needs none."
        ) from None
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


@overload
def smooth(  # type: ignore[overload-overlap]
    key: jax.Array, model: Model, observations: Panel, particles: int | Controller, **options: Any
) -> PanelResult: ...
@overload
def smooth(
    key: jax.Array, model: Model, observations: Any, particles: int | Controller, **options: Any
) -> Smoothed: ...
def smooth(
    key: jax.Array,
    model: Model,
    observations: Any,
    particles: int | Controller,
    *,
    paths: int | None = None,
    lag: int | None = None,
    **options: Any,
) -> Smoothed | PanelResult:
    """Smooth a series, over the filter that ``run`` gives for this key. Works under ``jit`` and ``vmap``.

    Outside those, there is a ``FilterWarning`` if the filter shows signs of too few particles, or if the paths have
    degenerated: that is, if the estimates rest on under 10 particles in effect, or under 3 at any one step.

    Args:
        key, model, observations, particles: as in ``run``.
        paths: how many whole paths to draw by backward sampling; 256 by default. This needs the transition's
            ``log_prob``, memory for steps x maximum particles, and time for steps x particles x paths. Fewer than 32
            cannot show that they have degenerated.
        lag: instead, estimate x_t from the observations up to t + lag, by the particles' ancestry. This needs no
            density, and memory for lag x maximum particles.
        options: as in ``log_likelihood``.

    Returns:
        A ``Smoothed``, or for a ``Panel`` a ``PanelResult`` of them.

    Raises:
        ValueError: if both ``paths`` and ``lag`` are given, or they would not fit in memory.
        TypeError: if backward sampling meets a transition with no ``log_prob``.

    >>> import jaxpf
    >>> smooth(jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile(), 256, paths=10).paths.shape
    (10, 100)
    """
    if lag is not None and paths is not None:
        raise ValueError("paths is for backward sampling and lag for fixed-lag smoothing. Pass one of them.")
    if isinstance(observations, Panel):
        return for_each_series(smooth, key, model, observations, particles=particles, paths=paths, lag=lag, **options)
    key = checks.random_key(key)
    spec, data = lean_filter(model, observations, particles, options, history=lag is None)
    with contexts.marks_allowed():
        if lag is None:
            paths = checks.whole("paths", 256 if paths is None else paths)
            smoothed, result, sources = _by_paths(watched(spec), key, data, paths)
        else:
            lag = min(checks.whole("lag", lag, 0), len(data.observations) - 1)
            smoothed, result, sources = _by_lag(watched(spec), key, data, lag)
    smoothed = smoothed._with(labels=labels_of(observations))
    if checks.is_traced(result):
        return smoothed

    warn_of_problems(with_cause(result, spec.model, data))
    remark_on_precision(spec.model, data)
    reason = filter_doubt(result)
    if lag is not None:
        reason = reason or _degeneracy(np.asarray(sources), "Lower lag, raise particles, or use paths instead.")
    elif len(sources) >= _FEWEST_PATHS:
        reason = reason or _degeneracy(effective_particles(np.asarray(sources)), "Raise particles.")
    return smoothed._with(warning=pass_on("The smoothed states", reason))

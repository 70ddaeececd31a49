"""Estimate each state from later observations too."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf import angles, checks, contexts
from jaxpf.control import Controller
from jaxpf.core.data import Data
from jaxpf.core.spec import FilterSpec
from jaxpf.inference.arguments import with_lag
from jaxpf.inference.backward import sample_backward
from jaxpf.inference.likelihood import lean_filter, totals
from jaxpf.inference.panels import for_each_series
from jaxpf.inference.precision import remark_on_precision
from jaxpf.inference.run import filter_series
from jaxpf.model import Model
from jaxpf.panel import Panel
from jaxpf.results.labels import labels_of
from jaxpf.results.result import Result, warn_of_problems
from jaxpf.results.smoothed import Smoothed


@functools.partial(jax.jit, static_argnums=3)
@contexts.tracing()
def _by_paths(spec: FilterSpec, key: jax.Array, data: Data, count: int) -> tuple[Smoothed, Result]:
    result = filter_series(spec, jax.random.clone(key), data)
    assert result.history is not None
    try:
        paths = sample_backward(spec, jax.random.fold_in(key, 1), data, result.history, result.num_particles, count)
    except TypeError as error:
        if "has no log_prob" not in str(error):
            raise
        raise TypeError(
            f"Backward sampling weighs by the transition. {error} Or pass lag=, which needs none."
        ) from None
    mean, variance = angles.moments_of_draws(spec.model.circular, paths, lead=2)
    return Smoothed(mean, variance, paths, result.num_particles, result.log_likelihood), totals(result)


def _latest_view(rows: jax.Array) -> jax.Array:
    """From rows with axes (step, steps back, ...), each state as the last step that still carries it sees it."""
    own = jnp.arange(len(rows))
    seen_at = jnp.minimum(own + rows.shape[1] - 1, len(rows) - 1)
    return rows[seen_at, seen_at - own]


@functools.partial(jax.jit, static_argnums=3)
@contexts.tracing()
def _by_lag(spec: FilterSpec, key: jax.Array, data: Data, lag: int) -> tuple[Smoothed, Result]:
    result = filter_series(with_lag(spec, lag), key, data)
    mean, variance = jax.tree.map(_latest_view, (result.expectation["mean"], result.expectation["variance"]))
    return Smoothed(mean, variance, None, result.num_particles, result.log_likelihood), totals(result)


def smooth(
    key: jax.Array,
    model: Model,
    observations: Any,
    particles: int | Controller,
    *,
    paths: int | None = None,
    lag: int | None = None,
    **options: Any,
) -> Any:
    """Smooth a series, over the filter that ``run`` gives for this key. Works under ``jit`` and ``vmap``.

    Args:
        key, model, observations, particles: as in ``run``.
        paths: how many whole paths to draw by backward sampling; 256 by default. This needs the transition's
            ``log_prob``, memory for steps x maximum particles, and time for steps x particles x paths.
        lag: instead, estimate x_t from the observations up to t + lag, by the particles' ancestry. This needs no
            density, and memory for lag x maximum particles.
        options: as in ``log_likelihood``.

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
            smoothed, result = _by_paths(spec, key, data, checks.whole("paths", 256 if paths is None else paths))
        else:
            smoothed, result = _by_lag(spec, key, data, min(checks.whole("lag", lag, 0), len(data.observations) - 1))
    warn_of_problems(result)
    remark_on_precision(spec.model, data)
    return smoothed._with(labels=labels_of(observations))

"""Paths simulated onward from a filtered state."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf import checks, contexts, notices
from jaxpf._kernels.noise import Noise, map_with_noise
from jaxpf._kernels.particles import take
from jaxpf._kernels.random import key_words
from jaxpf._kernels.sums import pick
from jaxpf.control import Controller
from jaxpf.core.context import streams_at
from jaxpf.core.data import Data
from jaxpf.core.ladder import round_up
from jaxpf.core.packed import PackedCloud
from jaxpf.core.shapes import as_state, probe
from jaxpf.distributions import laws
from jaxpf.inference.arguments import configure
from jaxpf.inference.run import filter_in_chunks
from jaxpf.inference.series import prepare, prepare_steps
from jaxpf.inference.streaming_state import FilterState, whole_cloud
from jaxpf.model import Model
from jaxpf.results.assembly import assemble
from jaxpf.results.forecast import Forecast
from jaxpf.results.result import warn_of_problems

_OUTSIDE_TRANSFORMATIONS = "forecast cannot run under jit, vmap or grad. There, end the observations with rows of NaN."


@functools.partial(jax.jit, static_argnames=("steps", "paths"))
@contexts.tracing()
def _onward(
    key: jax.Array, model: Model, cloud: PackedCloud | None, done: Any, data: Data, steps: int, paths: int
) -> Any:
    shapes, words, size = probe(model, data), key_words(key), round_up(paths)

    def one_step(particles: Any, position: jax.Array) -> tuple[Any, Any]:
        step = data.at(position)[1]._replace(number=done + position + 1)

        def advance(x: Any, noise: Noise) -> tuple[Any, jax.Array]:
            x = as_state(shapes, laws.draw(model.transition(model.params, x, step), noise.fork(0)))
            y = laws.draw(model.observation(model.params, x, step), noise.fork(1))
            return x, jnp.where(laws.is_invalid(y), jnp.nan, y.astype(float))

        particles, observations = map_with_noise(advance, streams_at(words, position + 1).simulate, particles, size)
        return particles, (particles, observations)

    def initial(_: None, noise: Noise) -> Any:
        return as_state(shapes, laws.draw(model.initial(model.params), noise))

    stream = streams_at(words, 0).simulate
    if cloud is None:
        first = map_with_noise(initial, stream, None, size)
    else:
        first = take(cloud.particles, pick(stream.uniform(1, size)[0], cloud.masked().slots.weights, cloud.total))
    _, drawn = lax.scan(one_step, first, jnp.arange(steps, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0)[:paths], drawn)


class _Origin(NamedTuple):
    model: Model
    cloud: PackedCloud | None
    done: int
    time: float
    gap: float
    past_times: np.ndarray | None


def _of_stream(state: FilterState) -> _Origin:
    held = jax.device_get(state._streamed)
    done, time = int(held.run.done), float(np.nan_to_num(held.time.sum(dtype=float)))
    gap = float(held.recent.dt[(done - 1) % len(held.recent.dt)]) if done else 1.0
    return _Origin(state._spec.model, whole_cloud(state._spec, state._streamed.run, held.recent), done, time, gap, None)


def _of_series(key: jax.Array, model: Model, observations: Any, particles: Any, options: dict[str, Any]) -> _Origin:
    series = {name: options.pop(name, None) for name in ("times", "inputs", "start_time")}
    progress = options.pop("progress", None)
    spec = configure(model, particles, keep=(), **options)
    if observations is None:
        if given := [name for name in ("times", "inputs") if series[name] is not None]:
            raise ValueError(f"{given[0]} belongs to observations. For the steps to come, pass future_{given[0]}.")
        return _Origin(spec.model, None, 0, float(series["start_time"] or 0), 1.0, None)
    data = prepare(spec.model, observations, **series)
    finished, steps = filter_in_chunks(spec, key, data, False, progress), len(data.observations)
    if finished is None:
        raise TypeError(_OUTSIDE_TRANSFORMATIONS)
    warn_of_problems(assemble(spec, finished.records))
    times = getattr(observations, "times", None) if series["times"] is None else series["times"]
    past = np.arange(1.0, steps + 1) if data.time is None else np.asarray(times, float)
    gap = float(np.median(np.diff(past))) if steps > 1 else 1.0
    return _Origin(spec.model, whole_cloud(spec, finished.state, data), steps, past[-1], gap, past)


def forecast(
    key: jax.Array,
    source: Model | FilterState,
    observations: Any = None,
    *,
    steps: int,
    paths: int = 1000,
    future_times: Any = None,
    future_inputs: Any = None,
    particles: int | Controller = 4096,
    **options: Any,
) -> Forecast:
    """Simulate what follows a series, from the filter's belief at its end.

    Args:
        key: a JAX random key.
        source: a model, or a stream's state. A model with no ``observations`` starts from its initial law.
        observations, particles, options: for the filter, as in ``run``.
        steps: how far ahead.
        paths: how many futures to draw.
        future_times: the time of each step to come. By default they go on at the series' usual spacing.
        future_inputs: their covariates, if the model reads any.

    >>> import jaxpf
    >>> ahead = forecast(jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile(), steps=5)
    >>> ahead.observations.shape, ahead.band(0.9)[0].shape
    ((1000, 5), (5,))
    """
    key, steps, paths = checks.random_key(key), checks.step_count(steps), checks.whole("paths", paths)
    if checks.is_traced((key, source)) or contexts.is_staging():
        raise TypeError(_OUTSIDE_TRANSFORMATIONS)
    if isinstance(source, FilterState):
        if observations is not None or options:
            raise ValueError("A stream's state has its own data and options. Pass neither, or pass the model.")
        origin, had_inputs = _of_stream(source), source._held.recent.inputs is not None
    else:
        had_inputs = options.get("inputs") is not None or getattr(observations, "inputs", None) is not None
        with contexts.marks_allowed():
            origin = _of_series(jax.random.clone(key), source, observations, particles, options)
    if had_inputs and future_inputs is None:
        raise ValueError("The series had inputs, so the steps to come need theirs. Pass future_inputs.")

    times = origin.time + origin.gap * np.arange(1, steps + 1) if future_times is None else future_times
    data = prepare_steps(origin.model, steps, times, future_inputs, origin.time)
    with contexts.marks_allowed():
        states, drawn = jax.device_get(_onward(key, origin.model, origin.cloud, origin.done, data, steps, paths))
    if (broken := np.isnan(drawn).reshape(paths, -1).any(axis=1)).any():
        notices.warn(f"The model gave NaN on {broken.sum()} of {paths} paths. Check its parameters.")
    return Forecast(states, drawn, np.asarray(times, float), origin.past_times, origin.model.circular)

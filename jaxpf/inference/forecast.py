"""Paths simulated onward from a filtered state."""

import functools
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf import checks, contexts, notices
from jaxpf._kernels.noise import Noise, map_with_noise
from jaxpf._kernels.particles import take
from jaxpf._kernels.random import key_words, real_dtype
from jaxpf._kernels.sums import pick
from jaxpf._runtime.problems import identified
from jaxpf.control import Controller
from jaxpf.core.context import streams_at
from jaxpf.core.data import Data
from jaxpf.core.diversity import distinct_values, diversity
from jaxpf.core.ladder import round_up
from jaxpf.core.packed import PackedCloud
from jaxpf.core.shapes import as_state, probe
from jaxpf.core.spec import FilterSpec
from jaxpf.core.summaries import moments
from jaxpf.distributions import laws
from jaxpf.inference.arguments import configure
from jaxpf.inference.causes import gap_too_long, with_cause
from jaxpf.inference.doubts import FEWEST_DRAWS, filter_doubt, pass_on, watched
from jaxpf.inference.label_checks import remark_on_future_inputs
from jaxpf.inference.panels import for_each_series
from jaxpf.inference.precision import remark_on_precision
from jaxpf.inference.run import filter_in_chunks
from jaxpf.inference.series import parts_of, prepare, prepare_steps
from jaxpf.inference.streaming_state import FilterState, as_it_is_now, whole_cloud
from jaxpf.inference.times import usual_gap
from jaxpf.model import Model
from jaxpf.panel import Panel
from jaxpf.results.assembly import assemble
from jaxpf.results.forecast import Forecast
from jaxpf.results.labels import Labels, labels_of
from jaxpf.results.panels import PanelResult
from jaxpf.results.result import warn_of_problems

_OUTSIDE_TRANSFORMATIONS = "forecast cannot run under jit, vmap or grad. There, end the observations with rows of NaN."
_FROM_OLD_PARTICLES = (
    "The forecast runs the edited code, from particles that the earlier code made. To use one code for both, undo the "
    "edit or call jaxpf.init again"
)
_LEAST_STEP_BYTES = 8  # one number for the state and one for the observation, before the model has been traced
_BYTES_FOR_A_TIME = 64  # a step's time, gap and date, and their copies while they are checked


@functools.partial(jax.jit, static_argnames=("steps", "paths"))
@contexts.tracing()
def _onward(
    key: jax.Array, model: Model, cloud: PackedCloud | None, done: Any, data: Data, steps: int, paths: int
) -> Any:
    """States and observations with axes (path, step, ...). ``data.observations`` is the last real one, or None."""
    shapes, words, size = probe(model, data), key_words(key), round_up(paths)
    _check_room(steps, paths, checks.size_in_bytes((shapes.state, shapes.observation)))

    def one_step(before: Any, position: jax.Array) -> tuple[Any, Any]:
        step = data.at(position)[1]._replace(number=done + position + 1)

        def advance(before: Any, noise: Noise) -> tuple[Any, jax.Array]:
            x, own_step = before[0], step._replace(previous=before[1])
            x = as_state(shapes, laws.draw(model.transition(model.params, x, own_step), noise.fork(0)))
            y = laws.draw(model.observation(model.params, x, own_step), noise.fork(1))
            return x, jnp.where(laws.is_invalid(y), jnp.nan, y.astype(real_dtype()))

        after = map_with_noise(advance, streams_at(words, position + 1).simulate, before, size)
        return after, after

    def initial(_: None, noise: Noise) -> Any:
        return as_state(shapes, laws.draw(model.initial(model.params), noise))

    stream = streams_at(words, 0).simulate
    if cloud is None:
        first = map_with_noise(initial, stream, None, size)
    else:
        first = take(cloud.particles, pick(stream.uniform(1, size)[0], cloud.masked().slots.weights, cloud.total))
    shape = shapes.observation.shape
    last = jnp.full(shape, jnp.nan, real_dtype()) if data.observations is None else data.observations.reshape(shape)
    previous = jnp.broadcast_to(last[..., None], (*shape, size))
    _, drawn = lax.scan(one_step, (first, previous), jnp.arange(steps, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0)[:paths], drawn)


def _check_room(steps: int, paths: int, step_bytes: int) -> None:
    """The paths are held three times over: as drawn, with their axes in order, and on the host."""
    needed = steps * (3 * round_up(paths) * step_bytes + _BYTES_FOR_A_TIME)
    checks.fits_in_memory(f"A forecast of {steps:,} steps by {paths:,} paths", needed, "Lower steps or paths.")


class _Origin(NamedTuple):
    """Where a forecast starts."""

    model: Model
    cloud: PackedCloud | None
    done: int
    time: float
    gap: float
    last_row: np.ndarray | None = None
    past_times: np.ndarray | None = None
    warning: str = ""
    timed: bool = False
    """Whether the series came with times."""


def _of_stream(state: FilterState) -> _Origin:
    held = jax.device_get(state._streamed)
    done, time, ring = int(held.run.done), float(np.nan_to_num(held.time.sum(dtype=float))), held.recent.dt
    gaps = ring[np.arange(max(done - len(ring), 1), done) % len(ring)]  # the first lies before any observation
    spec = as_it_is_now(state._spec, held.recent, _FROM_OLD_PARTICLES)
    cloud = whole_cloud(spec, state._streamed.run, held.recent)
    warning = pass_on("The forecast", _cloud_doubt(spec, cloud)) if done else ""
    last_row = held.recent.observations[[(done - 1) % len(held.recent.observations)]] if done else None
    return _Origin(spec.model, cloud, done, time, usual_gap(gaps) or 1.0, last_row, None, warning)


@jax.jit
@contexts.tracing()
def _worth(spec: FilterSpec, cloud: PackedCloud) -> jax.Array:
    """About how many independent draws a cloud stands for, by its weights and by the values that it has left."""
    cloud = cloud.masked()
    variance = moments(cloud, cloud.particles)[1]
    in_families = spec.filter.is_built_in and not spec.filter._quasi_random  # only then are siblings neighbours
    families = (diversity if in_families else distinct_values)(cloud, variance)
    return jnp.minimum(cloud.ess, families / 2)  # as in Health.mean_error: families are uneven, and count for half


def _cloud_doubt(spec: FilterSpec, cloud: PackedCloud) -> str:
    """A stream keeps no record of its earlier steps, so only what they have left of its particles can be judged."""
    if not (worth := float(_worth(spec, cloud))) < FEWEST_DRAWS:
        return ""
    return f"the stream's particles are worth only about {worth:.0f} independent draws. Start it with more."


def _of_series(key: jax.Array, model: Model, observations: Any, particles: Any, options: dict[str, Any]) -> _Origin:
    series = {name: options.get(name) for name in ("times", "inputs", "start_time")}
    of_filter = {name: value for name, value in options.items() if name not in (*series, "progress")}
    spec = watched(configure(model, particles, **of_filter))
    if observations is None:
        if given := [name for name in ("times", "inputs") if series[name] is not None]:
            raise ValueError(f"{given[0]} belongs to observations. For the steps to come, pass future_{given[0]}.")
        return _Origin(spec.model, None, 0, float(series["start_time"] or 0), 1.0)
    data = prepare(spec.model, observations, **series)
    spec = identified(spec, data)
    finished, steps = filter_in_chunks(spec, key, data, False, options.get("progress")), len(data.observations)
    if finished is None:
        raise TypeError(_OUTSIDE_TRANSFORMATIONS)
    result = with_cause(assemble(spec, finished.records), spec.model, data)
    warn_of_problems(result)
    remark_on_precision(spec.model, data)
    warning = pass_on("The forecast", filter_doubt(result))
    times = parts_of(observations, series["times"], None)[1]
    past = np.arange(1.0, steps + 1) if times is None else np.asarray(times, float)
    cloud, gap = whole_cloud(spec, finished.state, data), usual_gap(np.diff(past)) or 1.0
    return _Origin(spec.model, cloud, steps, past[-1], gap, data.observations[-1:], past, warning, times is not None)


def _future(origin: _Origin, observations: Any, unit: Any, steps: int, given: Any) -> tuple[Any, dict[str, Any]]:
    """The times of the steps to come, and the forecast's attributes that label them."""
    labels = labels_of(observations)
    if labels is None or origin.past_times is None:
        return origin.time + origin.gap * np.arange(1, steps + 1) if given is None else given, {}
    from jaxpf.inference.future_dates import future_of  # which needs pandas

    future = future_of(labels.index, origin.past_times, unit, steps, given, origin.timed)
    dates = {} if future.dates is None else {"dates": future.dates, "past_dates": labels.index}
    return future.times, {"labels": Labels(future.as_index(), labels.columns), **dates}


def _remark_on_one_time(origin: _Origin) -> None:
    if origin.timed and origin.past_times is not None and np.ptp(origin.past_times) == 0:
        notices.warn(
            "The series has only one time, which shows no spacing, so the steps to come are taken to last 1 in the "
            "unit of its times. To choose them, pass future_times."
        )


def _warn_of_nan(model: Model, data: Data, drawn: np.ndarray) -> None:
    broken = np.isnan(drawn).reshape(*drawn.shape[:2], -1).any(axis=2)
    if broken.any():
        first = int(broken.any(axis=0).argmax())
        cause = gap_too_long(model, data, first) or "Check its parameters."
        paths = f"{broken.any(axis=1).sum()} of {len(drawn)} paths"
        notices.warn(f"The model gave NaN on {paths}, from step {first + 1} ahead. {cause}")


@overload
def forecast(  # type: ignore[overload-overlap]
    key: jax.Array, source: Model, observations: Panel, *, steps: int, **options: Any
) -> PanelResult: ...
@overload
def forecast(
    key: jax.Array, source: Model | FilterState, observations: Any = None, *, steps: int, **options: Any
) -> Forecast: ...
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
) -> Forecast | PanelResult:
    """Simulate what follows a series, from the filter's belief at its end.

    If the filter shows signs of too few particles, there is a ``FilterWarning``: its bands would be too narrow.

    Args:
        key: a JAX random key.
        source: a model, or a stream's state. A model with no ``observations`` starts from its initial law.
        observations: as in ``run``. Their dates are carried on by their own calendar, and a ``Panel`` gives a forecast
            for each series, from its own last observation.
        steps: how far ahead.
        paths: how many futures to draw.
        future_times: the time of each step to come, with shape (steps,); or their dates, if the series' times were
            counted from dates. By default they follow the dates, or else go on at the median of the last 64 gaps.
        future_inputs: their covariates, with a row for each step, if the model reads any. Rows and columns are
            taken by position, with a warning if their labels say otherwise.
        particles, options: for the filter, as in ``run``.

    Returns:
        A ``Forecast``, or for a panel a ``PanelResult`` of them.

    Raises:
        TypeError: under ``jit``, ``vmap`` or ``grad``.
        ValueError: if the paths would not fit in memory, or the series had inputs and ``future_inputs`` is missing.

    >>> import jaxpf
    >>> ahead = forecast(jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile(), steps=5)
    >>> ahead.observations.shape, ahead.band(0.9)[0].shape
    ((1000, 5), (5,))
    """
    key, steps, paths = checks.random_key(key), checks.step_count(steps), checks.whole("paths", paths)
    if checks.is_traced((key, source)) or contexts.is_staging():
        raise TypeError(_OUTSIDE_TRANSFORMATIONS)
    if isinstance(source, FilterState) and (observations is not None or options):
        raise ValueError("A stream's state has its own data and options. Pass neither, or pass the model.")
    if isinstance(observations, Panel) and not isinstance(source, FilterState):
        _check_room(steps, paths * len(observations), _LEAST_STEP_BYTES)
        ahead = {"steps": steps, "paths": paths, "future_times": future_times, "future_inputs": future_inputs}
        return for_each_series(forecast, key, source, observations, particles=particles, **ahead, **options)
    _check_room(steps, paths, _LEAST_STEP_BYTES)

    inputs = source._held.recent.inputs if isinstance(source, FilterState) else options.get("inputs")
    if future_inputs is None and parts_of(observations, None, inputs)[2] is not None:
        raise ValueError("The series had inputs, so the steps to come need theirs. Pass future_inputs.")
    with contexts.marks_allowed():
        if isinstance(source, FilterState):
            origin = _of_stream(source)
        else:
            origin = _of_series(jax.random.clone(key), source, observations, particles, options)

    unit = observations.unit if hasattr(observations, "input_names") and options.get("times") is None else None
    times, labelling = _future(origin, observations, unit, steps, future_times)
    if future_times is None and "dates" not in labelling:
        _remark_on_one_time(origin)
    data = prepare_steps(origin.model, steps, times, future_inputs, origin.time)._replace(observations=origin.last_row)
    from_table = inputs is None and hasattr(observations, "input_names")
    remark_on_future_inputs(future_inputs, observations if from_table else inputs, labelling.get("dates"))
    model = identified(origin.model, data)
    with contexts.marks_allowed():
        states, drawn = jax.device_get(_onward(key, model, origin.cloud, origin.done, data, steps, paths))
    _warn_of_nan(model, data, drawn)
    found = Forecast(states, drawn, np.asarray(times, float), origin.past_times, origin.model.circular)
    return found._with(warning=origin.warning, **labelling)

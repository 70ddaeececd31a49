"""Paths simulated onward from a filtered state."""

from typing import TYPE_CHECKING, Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import checks, contexts, notices
from jaxpf._runtime.problems import identified
from jaxpf.control import Controller
from jaxpf.core.data import Data
from jaxpf.core.diversity import distinct_values, diversity
from jaxpf.core.packed import PackedCloud
from jaxpf.core.spec import FilterSpec
from jaxpf.core.summaries import moments
from jaxpf.inference.arguments import configure, require_model
from jaxpf.inference.causes import gap_too_long, with_cause
from jaxpf.inference.doubts import FEWEST_DRAWS, filter_doubt, pass_on, watched
from jaxpf.inference.future_paths import check_room, onward
from jaxpf.inference.label_checks import remark_on_future_inputs
from jaxpf.inference.panels import for_each_series
from jaxpf.inference.posterior_draws import drawn_params
from jaxpf.inference.precision import remark_on_precision
from jaxpf.inference.run import filter_in_chunks
from jaxpf.inference.series import parts_of, prepare, prepare_steps
from jaxpf.inference.streaming_state import FilterState, as_it_is_now, whole_cloud
from jaxpf.inference.times import usual_gap
from jaxpf.model import Model
from jaxpf.panel import Panel, Series, is_panel
from jaxpf.results.assembly import assemble
from jaxpf.results.forecast import Forecast
from jaxpf.results.labels import Labels, labels_of
from jaxpf.results.panels import PanelResult
from jaxpf.results.result import warn_of_problems

if TYPE_CHECKING:
    import xarray as xr

_OUTSIDE_TRANSFORMATIONS = "forecast cannot run under jit, vmap or grad. There, end the observations with rows of NaN."
_FROM_OLD_PARTICLES = (
    "The forecast runs the edited code, from particles that the earlier code made. To use one code for both, undo the "
    "edit or call jaxpf.init again"
)
_LEAST_STEP_BYTES = 8  # one number for the state and one for the observation, before the model has been traced
_MOST_DRAWS = 250  # of a posterior, each with a filter: their mean is off by a sixteenth of a deviation
_MOST_DOUBTFUL = 0.1  # the share of those filters that may show too few particles: what a 90% band leaves out


class _Origin(NamedTuple):
    """Where a forecast starts."""

    model: Model
    cloud: PackedCloud | None
    done: int
    time: float
    gap: float
    last_row: np.ndarray | None = None
    past_times: np.ndarray | None = None
    doubt: str = ""
    timed: bool = False
    """Whether the series came with times."""
    filtered: tuple[FilterSpec, Data] | None = None
    """The filter and the series, to run again with other parameters."""


def _of_stream(state: FilterState) -> _Origin:
    held = jax.device_get(state._streamed)
    done, time, ring = int(held.run.done), float(np.nan_to_num(held.time.sum(dtype=float))), held.recent.dt
    gaps = ring[np.arange(max(done - len(ring), 1), done) % len(ring)]  # the first lies before any observation
    spec = as_it_is_now(state._spec, held.recent, _FROM_OLD_PARTICLES)
    cloud = whole_cloud(spec, state._streamed.run, held.recent)
    doubt = _cloud_doubt(spec, cloud) if done else ""
    last_row = held.recent.observations[[(done - 1) % len(held.recent.observations)]] if done else None
    return _Origin(spec.model, cloud, done, time, usual_gap(gaps) or 1.0, last_row, None, doubt)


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
    times = parts_of(observations, series["times"], None)[1]
    past = np.arange(1.0, steps + 1) if times is None else np.asarray(times, float)
    cloud, gap = whole_cloud(spec, finished.state, data), usual_gap(np.diff(past)) or 1.0
    return _Origin(
        spec.model,
        cloud,
        steps,
        past[-1],
        gap,
        data.observations[-1:],
        past,
        filter_doubt(result),
        times is not None,
        (spec, data),
    )


def _over_draws(key: jax.Array, origin: _Origin, model: Model, drawn: Any, data: Data, steps: int, paths: int) -> Any:
    """The futures, and any doubt. Each draw of the parameters has its own filter, and its share of the paths."""
    count, parts, doubts = len(jax.tree.leaves(drawn)[0]), [], []
    for number, (of_filter, of_paths) in enumerate(jax.random.split(jax.random.fold_in(key, 2), (count, 2))):
        params = jax.tree.map(lambda rows, own, at=number: rows[at].astype(own.dtype), drawn, model.params)
        cloud = None
        if origin.filtered is not None:
            spec, past = origin.filtered
            spec = spec.replace(model=spec.model.replace(params=params))
            finished: Any = filter_in_chunks(spec, of_filter, past, False, False)
            result, cloud = assemble(spec, finished.records), whole_cloud(spec, finished.state, past)
            doubts.append(filter_doubt(result) or "no particle explains some observation." * bool(result.failed_at > 0))
        parts.append(
            onward(of_paths, model.replace(params=params), cloud, origin.done, data, steps, -(-paths // count))
        )
    futures = jax.tree.map(lambda *each: np.stack(each, 1).reshape(-1, *each[0].shape[1:])[:paths], *parts)
    doubts = list(filter(None, doubts))
    is_doubtful = len(doubts) > _MOST_DOUBTFUL * count
    return futures, f"for {len(doubts)} of {count} draws of the parameters {doubts[0]}" if is_doubtful else ""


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
    key: jax.Array,
    source: Model | FilterState,
    observations: Series | Panel | None = None,
    *,
    steps: int,
    **options: Any,
) -> Forecast: ...
def forecast(
    key: jax.Array,
    source: Model | FilterState,
    observations: Series | Panel | None = None,
    *,
    steps: int,
    paths: int = 1000,
    future_times: Any = None,
    future_inputs: Any = None,
    particles: int | Controller = 4096,
    posterior: "xr.DataTree | xr.Dataset | None" = None,
    **options: Any,
) -> Forecast | PanelResult:
    """Simulate what follows a series, from the filter's belief at its end.

    If the filter shows signs of too few particles, there is a ``FilterWarning``: its bands would be too narrow.

    Args:
        key: a JAX random key.
        source: a model, or a stream's state. A model with no ``observations`` starts from its initial law.
        observations: with shape ``(steps, ...)``: an array, a pandas or xarray object, or a ``Table``. NaN is missing.
            Dates are carried on by their own calendar. A ``Panel`` gives a forecast for each series, from its own end.
        steps: how far ahead.
        paths: how many futures to draw.
        future_times: the time of each step to come, with shape (steps,); or their dates, if the series' times were
            counted from dates. By default they follow the dates, or else go on at the median of the last 64 gaps.
        future_inputs: their covariates, with a row for each step, if the model reads any. Rows and columns are
            taken by position, with a warning if their labels say otherwise.
        particles: the filter's number of particles, or a controller from ``jaxpf.control``.
        posterior: what ``sample_posterior`` returned for this model. The paths are then shared among up to 250 of its
            draws, each with its own filter, so that the bands hold the parameters' uncertainty too.
        options: those of ``run`` that choose the filter, such as ``filter`` and ``proposal``; and ``times``, ``inputs``
            and ``start_time``.

    Returns:
        A ``Forecast``, whose ``states`` and ``observations`` have axes (path, step, ...); or for a panel a
        ``PanelResult`` of them.

    Raises:
        TypeError: under ``jit``, ``vmap`` or ``grad``.
        ValueError: if the paths would not fit in memory, if the series had inputs and ``future_inputs`` is missing,
            or if ``posterior`` is of another model or comes with a stream.

    Examples:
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
    if isinstance(source, FilterState) and posterior is not None:
        raise ValueError(
            "A stream's particles are for its own parameters. With posterior, pass the model and the data."
        )
    drawn = None
    if posterior is not None:
        params = jax.tree.map(lambda leaf: checks.array("params", leaf), require_model(source).params)
        drawn = drawn_params(jax.random.fold_in(key, 1), posterior, params, min(paths, _MOST_DRAWS))
    options |= {"steps": steps, "paths": paths, "future_times": future_times, "future_inputs": future_inputs}
    if not isinstance(observations, Panel) or isinstance(source, FilterState):
        return _forecast(key, source, observations, particles=particles, drawn=drawn, **options)

    def own_draws(name: Any) -> Any:
        return jax.tree.map(lambda node: node.get(name) if is_panel(node) else node, drawn, is_leaf=is_panel)

    check_room(steps, paths * len(observations), _LEAST_STEP_BYTES)
    by_series = Panel({name: own_draws(name) for name in observations})
    return for_each_series(_forecast, key, source, observations, particles=particles, drawn=by_series, **options)


def _forecast(
    key: jax.Array,
    source: Any,
    observations: Any,
    *,
    steps: int,
    paths: int,
    future_times: Any,
    future_inputs: Any,
    particles: Any,
    drawn: Any,
    **options: Any,
) -> Forecast:
    """Of one series. ``drawn`` is the model's ``params`` with a leading axis of draws, or None."""
    check_room(steps, paths, _LEAST_STEP_BYTES)
    if drawn is not None:
        source = source.replace(params=jax.tree.map(lambda rows: rows[0], drawn))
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
        if drawn is None:
            futures, doubt = onward(key, model, origin.cloud, origin.done, data, steps, paths), origin.doubt
        else:
            futures, doubt = _over_draws(key, origin, model, drawn, data, steps, paths)
    states, observed = jax.device_get(futures)
    _warn_of_nan(model, data, observed)
    found = Forecast(states, observed, np.asarray(times, float), origin.past_times, origin.model.circular)
    return found._with(warning=pass_on("The forecast", doubt), **labelling)

"""Warnings about inputs that the filter would take at face value, although their labels or sizes say otherwise."""

from typing import Any

import jax
import numpy as np

from jaxpf import checks, contexts, notices
from jaxpf._kernels.noise import any_noise
from jaxpf._tracing.jumps import UNMARKED, marker
from jaxpf.core.data import Data
from jaxpf.core.shapes import any_step, probe
from jaxpf.distributions import laws
from jaxpf.inference.values import holds_dates
from jaxpf.model import Model, Step
from jaxpf.results.labels import labels_of

_AS_THEY_STAND = "To take the rows as they stand, pass an array with no labels."


def remark_on_labels(model: Model, data: Data, observations: Any, times: Any, inputs: Any) -> None:
    """Rows are paired and ordered by position. Say so wherever pandas' or xarray's labels would do otherwise."""
    leaves = _by_place(inputs).values()
    given = [("observations", observations), ("times", times), *(("inputs", leaf) for leaf in leaves)]
    indexes = []
    for name, value in given:
        _remark_on_axes(name, value)
        if (labels := labels_of(value)) is not None and not is_default(labels.index):
            indexes.append((name, labels.index))
    if not indexes:
        return
    (first_name, first), *others = indexes
    for name, index in others:
        if not index.equals(first):
            how = "the same labels in another order" if set(index) == set(first) else "other labels"
            notices.warn(
                f"{name} has {how} than {first_name}, but rows are paired by position. Align them first, for example "
                f"with reindex. {_AS_THEY_STAND}"
            )
    if times is None:
        _remark_on_spacing(first_name, first, model, data)


def remark_on_future_inputs(future: Any, past: Any, dates: Any) -> None:
    """The same for a forecast's covariates.

    Args:
        future: those of the steps to come.
        past: the series' own, or the ``Table`` that holds them, or None.
        dates: the labels of the steps to come, or None.
    """
    earlier = _by_place(past)
    for place, leaf in _by_place(future).items():
        if (labels := labels_of(leaf)) is None:
            continue
        now, before = _column_names(leaf), _column_names(earlier.get(place))
        if now and before and now != before:
            notices.warn(
                f"future_inputs has the columns {now}, and the series' inputs have {before}, but columns are paired "
                "by position. Give both the same, in the same order, or pass an array with no labels."
            )
        if not is_default(labels.index):
            _remark_on_future_rows(labels.index, dates)


def _by_place(inputs: Any) -> dict[Any, Any]:
    return dict(jax.tree.leaves_with_path(dict(inputs.data_vars) if hasattr(inputs, "data_vars") else inputs))


def _column_names(inputs: Any) -> list[Any] | None:
    """None unless there are several, and they do more than count the columns."""
    names = list(getattr(inputs, "input_names", None) or getattr(labels_of(inputs), "columns", None) or ())
    return names if len(names) > 1 and names != list(range(len(names))) else None


def _remark_on_future_rows(index: Any, dates: Any) -> None:
    from jaxpf.inference.calendars import orderly  # which needs pandas, as any labels do

    positions = _positions(index)
    if positions is not None and (wrong := np.flatnonzero(np.diff(positions) < 0)).size:
        notices.warn(
            f"The labels of future_inputs do not increase: {index[wrong[0] + 1]} follows {index[wrong[0]]}. The rows "
            f"are used in the order given, so sort them first, as with sort_index(). {_AS_THEY_STAND}"
        )
    elif dates is not None:
        labels = index if (read := orderly(index)) is None else read
        if odd := [(label, date) for label, date in zip(labels, dates, strict=True) if label != date]:
            notices.warn(
                f"future_inputs has other labels than the steps to come: its row {odd[0][0]} is used for {odd[0][1]}, "
                f"since rows are paired by position. Align them first, or pass future_times. {_AS_THEY_STAND}"
            )


def is_default(index: Any) -> bool:
    return type(index).__name__ == "RangeIndex" and (index.start, index.step, index.name) == (0, 1, None)


def _remark_on_axes(name: str, value: Any) -> None:
    if hasattr(value, "data_vars"):
        value = value.to_dataarray().transpose(..., "variable")
    if hasattr(value, "get_index") and value.ndim > 1:
        axes = [(dim, value.get_index(dim)) for dim in value.dims]
    elif hasattr(value, "iloc") and value.ndim > 1:
        axes = [(value.index.name, value.index), (value.columns.name or "the columns", value.columns)]
    else:
        return
    timed = [holds_dates(index) or str(dim).lower() in ("time", "date", "step") for dim, index in axes]
    if any(timed) and not timed[0]:
        notices.warn(
            f"Time runs along {axes[timed.index(True)][0]} in {name}, but must be the first axis. Transpose it."
        )


def _positions(index: Any) -> np.ndarray | None:
    """Labels as numbers, if they are numbers, dates or durations. A stacked index has those of its dates."""
    if index.nlevels > 1:
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        return next((_positions(level) for level in levels if holds_dates(level)), None)
    if index.dtype.kind in "iuf":
        return index.to_numpy(float, na_value=np.nan)
    if getattr(index, "asi8", None) is not None:
        return np.where(index.isna(), np.nan, index.asi8 - index.asi8[0])
    try:
        dates = np.array([str(label) for label in index], "datetime64[us]")
    except ValueError:
        return None
    return (dates - dates[0]) / np.timedelta64(1, "us")


def _follows_the_calendar(index: Any, gaps: np.ndarray) -> bool:
    """Whether the dates are the same number of months or of days on the clock apart, as the gaps need not be."""
    if not holds_dates(index) and index.dtype.kind in "iuf":
        return False
    if getattr(index, "tz", None) is not None and np.ptp(np.diff(index.tz_localize(None).asi8)) == 0:
        return True
    try:
        months = np.array([str(label)[:7] for label in index], "datetime64[M]").astype(int)
    except ValueError:
        return False
    return bool(np.ptp(np.diff(months)) == 0 and months[1] > months[0] and np.ptp(gaps) < 0.15 * gaps.min())


def _are_trading_days(index: Any) -> bool:
    if index.dtype.kind != "M":
        return False
    days = np.array(index.date, "datetime64[D]")
    return bool(np.is_busday(days).all() and (np.busday_count(days[:-1], days[1:]) == 1).all())


def _remark_on_spacing(name: str, index: Any, model: Model, data: Data) -> None:
    positions = _positions(index)
    if positions is None or len(positions) < 2:
        return
    gaps = np.diff(positions)
    if (wrong := np.flatnonzero(~(gaps > 0))).size:
        notices.warn(
            f"The labels of {name} do not increase: {index[wrong[0] + 1]} follows {index[wrong[0]]}. The rows are "
            f"filtered in the order given, so sort them first, as with sort_index(). {_AS_THEY_STAND}"
        )
    elif np.ptp(gaps) > 0.02 * gaps.min() and not _follows_the_calendar(index, gaps):
        reads = read_of_step(model, data)
        if reads or not _are_trading_days(index):  # which are even, to a model with no clock
            odd = np.argmax(np.abs(gaps - np.median(gaps)))
            remedy = (
                "Pass times=, in the model's unit." if reads else "Give absent steps a row of NaN, as with asfreq()."
            )
            notices.warn(
                f"The labels of {name} are unevenly spaced ({index[odd + 1]} follows {index[odd]}), but every step is "
                f"taken to last 1. {remedy} {_AS_THEY_STAND}"
            )


def remark_on_times(model: Model, data: Data, start_time: Any) -> None:
    """Point out times that the model would read wrongly."""
    if data.time is None or checks.is_traced((data.time, data.dt)) or len(data.dt) < 2:
        return
    gap = float(np.median(data.dt[1:]))
    rounding = np.abs(np.diff(data.time.astype(float)) - data.dt[1:]).max()
    if gap > 0 and rounding > gap / 20 and "time" in read_of_step(model, data):
        notices.warn(
            f"The model reads step.time, which in {data.time.dtype} is off by up to {rounding:.2g} at these times. "
            "Subtract the first time from all of them, or turn on jax_enable_x64."
        )
    if start_time is None and gap > 0 and not 0.1 < gap < 10 and "dt" in read_of_step(model, data):
        notices.warn(
            f"The first step.dt is 1, while the others are about {gap:.3g}. Pass start_time, the time of the initial "
            "state, to set it."
        )


@contexts.tracing()
def read_of_step(model: Model, data: Data) -> set[str]:
    """Which of "time" and "dt" the model depends on."""
    shapes = probe(model, data)

    def draws(params: Any, x: Any, step: Step) -> Any:
        noise = any_noise()
        functions = model.transition, model.observation
        return [laws.draw(function(params, x, step), noise.fork(place)) for place, function in enumerate(functions)]

    arguments = model.params, shapes.state, jax.eval_shape(lambda data: any_step(shapes, data), data)
    params, x, step = jax.tree.map(lambda _: UNMARKED, arguments)
    marks = marker(draws, *arguments)(params, x, step._replace(time=frozenset(["time"]), dt=frozenset(["dt"])))
    return {"time", "dt"} & {getattr(entry, "source", entry) for mark in jax.tree.leaves(marks) for entry in mark}

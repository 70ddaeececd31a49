"""A series' labels carried on into the future, and the model's times that go with them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpf.inference.calendars import evenly, next_dates, orderly
from jaxpf.inference.label_checks import is_default
from jaxpf.inference.times import usual_gap
from jaxpf.inference.values import as_numbers, holds_dates

_EXACT = 1e-3  # of a gap: what rounding leaves of times that were computed from the dates
_NEARLY = 0.1  # of a gap: decimal years are off by up to a day, which is a thirtieth of a monthly gap
_MOST_STEPS = 10**5  # that are laid out to find the labels of a few given times


class Future(NamedTuple):
    """The steps to come."""

    times: np.ndarray
    dates: pd.Index | None
    """The series' labels carried on, if they can be."""

    def as_index(self) -> pd.Index:
        """The dates, or else the times."""
        return pd.Index(np.ravel(self.times), name="time") if self.dates is None else self.dates


def future_of(index: pd.Index, past: np.ndarray, unit: Any, steps: int, given: Any, timed: bool) -> Future:
    """The times and labels of the steps that follow a labelled series.

    The labels go on by the series' own calendar. Where the times measure what has elapsed between the dates, they
    follow the new dates, so that a monthly series counted in days has steps of 28 to 31. Otherwise they go on at their
    usual gap.

    Args:
        index: the series' labels.
        past: its times.
        unit: the duration of 1 in those times, if that is known.
        steps: how many are to come.
        given: their times or their dates, if the user chose them.
        timed: whether the series came with times. If not, they count its steps, whatever the dates.
    """
    gap, labels = usual_gap(np.diff(past)) or 1.0, None if is_default(index) else orderly(index)
    clock = None if labels is None or not timed else _clock(labels, past, gap, unit)
    if given is None:
        ahead = None if labels is None else _carried_on(labels, steps)
        if clock is None or ahead is None:
            return Future(past[-1] + gap * np.arange(1, steps + 1), ahead)
        return Future(clock.times_of(ahead), ahead)
    if labels is None:
        return Future(as_numbers("future_times", given), None)
    if clock is not None and holds_dates(given) and holds_dates(labels[:1]):
        ahead = pd.Index(given, name=labels.name)
        if isinstance(labels, pd.DatetimeIndex):
            ahead = pd.DatetimeIndex(ahead)
            ahead = ahead.tz_localize(labels.tz) if ahead.tz is None else ahead.tz_convert(labels.tz)
        return Future(clock.times_of(ahead), ahead)
    times = as_numbers("future_times", given)
    if times.ndim != 1 or not times.size or not np.isfinite(times).all():
        return Future(times, None)  # to be refused with the other times' faults
    if clock is not None:
        return Future(times, clock.labels_of(times))
    counts = (times - past[-1]) / gap
    whole = np.round(counts).astype(int)
    if np.abs(counts - whole).max() > _EXACT or not 1 <= whole.min() <= whole.max() <= _MOST_STEPS:
        return Future(times, None)
    ahead = _carried_on(labels, whole.max())
    return Future(times, None if ahead is None else ahead[whole - 1])


def _carried_on(labels: pd.Index, steps: int) -> pd.Index | None:
    """The next labels. None if one label shows no spacing, or if they pass the last date that pandas can hold."""
    counts = np.arange(1, steps + 1)
    try:
        if isinstance(labels, pd.DatetimeIndex):
            ahead = next_dates(labels.unique() if labels.has_duplicates else labels, steps)
        elif isinstance(labels, pd.PeriodIndex):
            stride = int(usual_gap(np.diff(labels.asi8)) or labels.freq.n)
            ahead = pd.PeriodIndex.from_ordinals(labels.asi8[-1] + stride * counts, freq=labels.freq)
        else:
            ahead = evenly(labels, counts)
    except (OverflowError, ValueError):
        return None
    return None if ahead is None else ahead.rename(labels.name)


class _Clock(NamedTuple):
    """Times that are a linear function of the labels, and the inverse of that function."""

    times_of: Callable[[pd.Index], np.ndarray]
    labels_of: Callable[[np.ndarray], pd.Index]


def _clock(labels: pd.Index, past: np.ndarray, gap: float, unit: Any) -> _Clock | None:
    """The relation of times to labels, if the times measure the distance between them. None if they count steps."""
    if isinstance(labels, pd.PeriodIndex):
        return None
    if labels.dtype.kind in "iuf":
        same = np.allclose(labels, past, rtol=0, atol=_EXACT * gap)
        return _Clock(lambda ahead: ahead.to_numpy(float), lambda t: pd.Index(t, name=labels.name)) if same else None
    last, second = labels[-1], pd.Timedelta(seconds=1)
    seconds = np.asarray((labels - last) / second)
    if unit is not None:
        rate = second / unit
    elif seconds[0] < 0 and past[-1] > past[0]:
        rate = (past[0] - past[-1]) / seconds[0]
        multiples = np.diff(past) / gap
        may_count_steps = np.abs(multiples - np.round(multiples)).max() < _EXACT
        if np.abs(past - past[-1] - rate * seconds).max() > (_EXACT if may_count_steps else _NEARLY) * gap:
            return None
        if np.ptp(multiples) < _EXACT and (usual_gap(np.diff(seconds)) or 0) >= 28 * 86400:
            return None  # months that happen to be equally long
    else:
        return None
    return _Clock(
        lambda ahead: past[-1] + rate * np.asarray((ahead - last) / second),
        lambda times: (last + pd.to_timedelta((times - past[-1]) / rate, unit="s").round("ms")).rename(labels.name),
    )

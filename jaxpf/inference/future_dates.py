"""A series' labels carried on into the future, and the model's times that go with them."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpf.inference.label_checks import is_default
from jaxpf.inference.times import usual_gap
from jaxpf.inference.values import as_numbers, holds_dates

_EXACT = 1e-3  # of a gap: what rounding leaves of times that were computed from the dates
_NEARLY = 0.1  # of a gap: decimal years are off by up to a day, which is a thirtieth of a monthly gap
_DAYS_ADRIFT = 3  # by which the day of a monthly series may vary, as between the 28th and the 31st
_MOST_STEPS = 10**5  # that are laid out to find the labels of a few given times


class Future(NamedTuple):
    """The steps to come."""

    times: np.ndarray
    dates: pd.Index | None
    """The series' labels carried on, if they can be."""

    def as_index(self) -> pd.Index:
        """The dates, or else the times."""
        return pd.Index(np.ravel(self.times), name="time") if self.dates is None else self.dates


def future_of(index: pd.Index, past: np.ndarray, unit: Any, steps: int, given: Any) -> Future:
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
    """
    gap, labels = usual_gap(np.diff(past)) or 1.0, _orderly(index)
    clock = None if labels is None else _clock(labels, past, gap, unit)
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


def _orderly(index: pd.Index) -> pd.Index | None:
    """The labels as increasing dates, periods, durations or numbers. None if they are not, or merely count rows."""
    if is_default(index) or index.nlevels > 1 or index.hasnans:
        return None
    if not isinstance(index, pd.PeriodIndex) and index.dtype.kind not in "iufmM":
        try:
            index = pd.DatetimeIndex(pd.to_datetime(index.astype(str), format="ISO8601"), name=index.name)
        except ValueError:
            return None
    return index if index.is_monotonic_increasing else None


def _carried_on(labels: pd.Index, steps: int) -> pd.Index | None:
    """The next labels. None if one label shows no spacing, or if they pass the last date that pandas can hold."""
    counts = np.arange(1, steps + 1)
    try:
        if isinstance(labels, pd.DatetimeIndex):
            ahead = _next_dates(labels.unique() if labels.has_duplicates else labels, steps)
        elif isinstance(labels, pd.PeriodIndex):
            stride = int(usual_gap(np.diff(labels.asi8)) or labels.freq.n)
            ahead = pd.PeriodIndex.from_ordinals(labels.asi8[-1] + stride * counts, freq=labels.freq)
        else:
            ahead = _evenly(labels, counts)
    except (OverflowError, ValueError):
        return None
    return None if ahead is None else ahead.rename(labels.name)


def _evenly(labels: pd.Index, counts: np.ndarray) -> pd.Index | None:
    """At the usual gap, which is one of those between the labels and so has their type."""
    gaps = labels[1:] - labels[:-1]
    sizes = np.asarray(getattr(gaps, "asi8", None) if gaps.dtype.kind == "m" else gaps, float)
    if (gap := usual_gap(sizes)) is None:
        return None
    return labels[-1] + gaps[np.full(len(counts), np.argmax(sizes == gap))] * counts


def _next_dates(dates: pd.DatetimeIndex, steps: int) -> pd.Index | None:
    """By months, working days, days on the clock or elapsed time: whichever the series goes by."""
    if dates.freq is None and len(dates) < 2:
        return None
    local = dates.tz_localize(None)
    months, days = np.diff(local.year * 12 + local.month), np.ptp(local.day)
    monthly = len(dates) > 1 and months.min() > 0
    frequency = dates.freq
    if frequency is None and monthly and local.is_month_end.all():
        frequency = pd.offsets.MonthEnd(int(usual_gap(months) or 1))
    if frequency is None and len(dates) > 2 and not (monthly and days == 0):  # July to September are 31 days apart
        with warnings.catch_warnings(action="ignore"):  # that its answer's type will change; either type serves
            frequency = pd.infer_freq(dates)
    if frequency is None and _skips_weekends(local):
        frequency = pd.offsets.BusinessDay()

    if frequency is not None:
        return pd.date_range(dates[-1], periods=steps + 1, freq=frequency, unit=dates.unit)[1:]
    if monthly and days <= _DAYS_ADRIFT:
        stride, day = int(usual_gap(months) or 1), int(np.median(local.day))
        later = [local[-1] + pd.DateOffset(months=stride * count, day=day) for count in range(1, steps + 1)]
        return _in_zone(pd.DatetimeIndex(later).as_unit(dates.unit), dates.tz)
    counts = np.arange(1, steps + 1)
    at_one_hour = (local - local.normalize()).nunique() == 1
    return _in_zone(_evenly(local, counts), dates.tz) if at_one_hour else _evenly(dates, counts)


def _skips_weekends(local: pd.DatetimeIndex) -> bool:
    """Whether a daily series has passed over two weekends, and has no date in any. Holidays may be absent too."""
    days = np.diff(local.to_numpy()) / np.timedelta64(1, "D")
    return bool(usual_gap(days) == 1 and (local.day_of_week < 5).all() and (np.diff(local.day_of_week) < 0).sum() >= 2)


def _in_zone(local: Any, zone: Any) -> pd.Index:
    return local.tz_localize(zone, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward")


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

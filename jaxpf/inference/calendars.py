"""The calendar that some dates follow, and its next dates."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxpf import notices
from jaxpf.inference.times import RECENT_GAPS, usual_gap

_DAYS_ADRIFT = 3  # by which the day of a monthly series may vary, as between the 28th and the 31st
_JITTER = 0.1  # of a gap: what a logger's clock may add, and half of what sets the 15th to the 1st apart from 14 days
_LEAST_FILLED = 0.8  # of a calendar's days: the rest may be holidays, one in each working week
_TWO_MONTHS = 58  # days in which each day of the month up to the 28th comes twice
_THREE_WEEKS = 21  # days: in fewer, one working day may be a holiday every time, as at Christmas and the New Year


def orderly(index: pd.Index) -> pd.Index | None:
    """The labels as increasing dates, periods, durations or numbers. None if they are not."""
    if index.nlevels > 1 or index.hasnans:
        return None
    if not isinstance(index, pd.PeriodIndex) and index.dtype.kind not in "iufmM":
        try:
            index = pd.DatetimeIndex(pd.to_datetime(index.astype(str), format="ISO8601"), name=index.name)
        except ValueError:
            return None
    return index if index.is_monotonic_increasing else None


def evenly(labels: pd.Index, counts: np.ndarray) -> pd.Index | None:
    """At the usual gap, which is one of those between the labels and so has their type."""
    gaps = labels[1:] - labels[:-1]
    sizes = np.asarray(getattr(gaps, "asi8", None) if gaps.dtype.kind == "m" else gaps, float)
    if (gap := usual_gap(sizes)) is None:
        return None
    return labels[-1] + gaps[np.full(len(counts), np.argmax(sizes == gap))] * counts


def next_dates(dates: pd.DatetimeIndex, steps: int) -> pd.Index | None:
    """By months, days of the week or month, days on the clock or elapsed time: whichever the series goes by.

    If it goes by none of them, the dates are a guess, and there is a warning.
    """
    if dates.freq is None and len(dates) < 2:
        return None
    local, counts = dates.tz_localize(None), np.arange(1, steps + 1)
    months, days = np.diff(local.year * 12 + local.month), np.ptp(local.day)
    monthly = len(dates) > 1 and months.min() > 0
    frequency = dates.freq
    if frequency is None and monthly and local.is_month_end.all():
        frequency = pd.offsets.MonthEnd(int(usual_gap(months) or 1))
    if frequency is None and len(dates) > 2 and not (monthly and days == 0):  # July to September are 31 days apart
        frequency = _inferred(dates)
    if frequency is not None:
        return pd.date_range(dates[-1], periods=steps + 1, freq=frequency, unit=dates.unit)[1:]

    if monthly and days <= _DAYS_ADRIFT:
        stride, day = int(usual_gap(months) or 1), int(np.median(local.day))
        later = [local[-1] + pd.DateOffset(months=stride * count, day=day) for count in range(1, steps + 1)]
        if (local.day != np.minimum(day, local.days_in_month)).any():
            _warn_of_guess(f"on day {day} of the month")
        return _in_zone(pd.DatetimeIndex(later).as_unit(dates.unit), dates.tz)
    at_one_hour = (local - local.normalize()).nunique() == 1
    if (chosen := _on_the_same_days(local[-RECENT_GAPS - 1 :], steps, at_one_hour)) is not None:
        return _in_zone(chosen, dates.tz)
    ahead: Any = evenly(local if at_one_hour else dates, counts)
    if _is_uneven(local if at_one_hour else dates):
        _warn_of_guess(f"{ahead[0] - (local if at_one_hour else dates)[-1]} apart")
    return _in_zone(ahead, dates.tz) if at_one_hour else ahead


def _warn_of_guess(how: str) -> None:
    notices.warn(
        f"The calendar of the series' dates could not be told, so the steps to come are taken to be {how}. To choose "
        "them, pass future_times, or give the index a freq."
    )


def _inferred(dates: pd.DatetimeIndex) -> Any:
    """pandas' frequency, if it gives these very dates. It takes any eight hours of a day for those from 9 to 5."""
    with warnings.catch_warnings(action="ignore"):  # that its answer's type will change; either type serves
        frequency = pd.infer_freq(dates)
    recent = dates[-RECENT_GAPS - 1 :]
    fits = frequency is not None and pd.date_range(recent[0], recent[-1], freq=frequency, unit=dates.unit).equals(
        recent
    )
    return frequency if fits else None


def _on_the_same_days(local: pd.DatetimeIndex, steps: int, at_one_hour: bool) -> pd.Index | None:
    """The next dates of a series that keeps to some days of the week, or of the month."""
    span = pd.date_range(local[0].normalize(), local[-1])
    working = _skips_weekends(local)
    if at_one_hour and not (working and len(span) < _THREE_WEEKS):
        passed_over = np.delete(np.bincount(span.day_of_week, minlength=7), local.day_of_week)
        weekly = [_day_of_week] if (passed_over >= 2).all() else []
        for day_of in weekly + ([_day_of_month, _day_or_end] if len(span) > _TWO_MONTHS else []):
            seen = np.unique(day_of(local))
            if len(local) >= _LEAST_FILLED * np.isin(day_of(span), seen).sum():
                cycle = 7 if day_of is _day_of_week else 62  # the longest wait, from one 31st to the next
                later = pd.date_range(local[-1], periods=cycle * (steps // len(seen) + 2), unit=local.unit)[1:]
                return later[np.isin(day_of(later), seen)][:steps]
    return pd.date_range(local[-1], periods=steps + 1, freq="B", unit=local.unit)[1:] if working else None


def _day_of_week(dates: pd.DatetimeIndex) -> Any:
    return dates.day_of_week


def _day_of_month(dates: pd.DatetimeIndex) -> Any:
    return dates.day


def _day_or_end(dates: pd.DatetimeIndex) -> Any:
    return np.where(dates.is_month_end, 0, dates.day)


def _skips_weekends(local: pd.DatetimeIndex) -> bool:
    """Whether a daily series has passed over two weekends, and has no date in any. Holidays may be absent too."""
    days = np.diff(local.to_numpy()) / np.timedelta64(1, "D")
    return bool(usual_gap(days) == 1 and (local.day_of_week < 5).all() and (np.diff(local.day_of_week) < 0).sum() >= 2)


def _is_uneven(dates: pd.DatetimeIndex) -> bool:
    """Whether more than a pause, or rows absent here and there, sets the dates apart from even ones."""
    gaps = np.diff(dates.asi8)
    multiples = gaps / usual_gap(gaps)
    recent = multiples[-RECENT_GAPS:]
    if (np.abs(recent - np.maximum(np.round(recent), 1)) > _JITTER).sum() > 1:
        return True
    resumed = dates[1:][multiples > 1 + _JITTER].tz_localize(None)
    at_each_hour = (resumed - resumed.normalize()).value_counts()
    return len(resumed) > 1 and at_each_hour.max() > len(resumed) / 2  # as after each night


def _in_zone(local: Any, zone: Any) -> pd.Index:
    return local.tz_localize(zone, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward")

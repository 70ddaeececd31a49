"""Numbers such as 1871.12 or 0945, whose last digits count the parts of a year or an hour and then carry."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxpf.io.tables.dates import NUMBERS, read_dates
from jaxpf.io.tables.errors import TableError, describe, option
from jaxpf.io.tables.names import calendar_field

_YEARS, _HOURS = range(1600, 2200), range(25)
_LONG_WEEKEND = 5  # The days from one working day to the next, over a holiday.
_CHANCE = 1e-3  # Of a false alarm on plain numbers whose last digits are uniform.


class Count(NamedTuple):
    """A way to write a time as one number: `(whole * radix + part) / scale`."""

    meaning: str
    form: str | None
    scale: int
    radix: int
    wholes: range
    parts: range
    slack: int = 0  # The gap that may come at a carry, whatever the usual one.


_COUNTS = [
    Count("years and months", "%Y.%m", 100, 100, _YEARS, range(1, 13)),
    Count("years and months", "%y%m", 1, 100, range(1, 100), range(1, 13)),
    Count("years and quarters", "%Y.%q", 10, 10, _YEARS, range(1, 5)),
    Count("years and quarters", "%Y%q", 1, 10, _YEARS, range(1, 5)),
    Count("years and their halves", None, 10, 10, _YEARS, range(1, 3)),
    Count("years and their halves", None, 1, 10, _YEARS, range(1, 3)),
    Count("years and weeks", None, 100, 100, _YEARS, range(1, 54), 2),
    Count("years and days", "%Y%j", 1, 1000, _YEARS, range(1, 367), _LONG_WEEKEND),
    Count("years and days", "%Y.%j", 1000, 1000, _YEARS, range(1, 367), _LONG_WEEKEND),
    Count("years and days", "%y%j", 1, 1000, range(1, 100), range(1, 367), _LONG_WEEKEND),
    Count("months and days", "%m%d", 1, 100, range(1, 13), range(1, 32), _LONG_WEEKEND),
    Count("hours and minutes", "%H%M", 1, 100, _HOURS, range(60)),
    Count("hours and minutes", "%H.%M", 100, 100, _HOURS, range(60)),
    Count("hours, minutes and seconds", "%H%M%S", 1, 100, range(25, 2401), range(60)),
    Count("hours, minutes and seconds", "%H%M%S", 1, 10000, _HOURS, range(6000)),
]


def doubt_about_carries(values: NDArray[np.float64], column: pd.Series) -> str | None:
    """What to tell the reader if the numbers jump where a calendar or a clock would carry."""
    distinct = np.unique(values)
    counts = [count for count in _COUNTS if count.wholes == _YEARS or calendar_field(column.name) != "year"]
    ways = [_way(count) for count in counts if _fits(count, distinct, column) and _parses(count, column)]
    if not ways:
        return None
    return (
        f"{describe(column, 0)} is read as a plain number, but the column jumps where a date or a clock would carry. "
        f"{' '.join(dict.fromkeys(ways))} If they are plain numbers, say so with {option('date_format', NUMBERS)}."
    )


def _fits(count: Count, distinct: NDArray[np.float64], column: pd.Series) -> bool:
    scaled = distinct * count.scale
    if distinct[0] < 0 or distinct[-1] > 1e7 or np.abs(scaled - scaled.round()).max() > 1e-6:
        return False
    whole, part = np.divmod(scaled.round().astype(np.int64), count.radix)
    carries = np.diff(whole) > 0
    in_range = all(int(end) in count.wholes for end in whole[[0, -1]])
    in_range = in_range and int(part.min()) in count.parts and int(part.max()) in count.parts
    if not in_range or carries.all() or not carries.any():
        return False
    gaps = np.diff(whole * len(count.parts) + part)
    usual = np.bincount(gaps[~carries]).argmax()
    # A year of 365 days or 52 weeks is one part short of the longest.
    even = (gaps <= max(count.slack, usual + 1)) if count.slack else (gaps == usual)
    if count.wholes != _YEARS and not column.str.match(r"0\d").any():
        # Without a year or a leading zero to go by, the steps must go on as before, as 40, 50, 100, 150 do not.
        even &= np.r_[False, even[:-1]] & np.r_[even[1:], False]
    return bool(even[carries].mean() >= 0.5) or (count.scale == 1 and _fills_only_its_parts(count, whole, part))


def _fills_only_its_parts(count: Count, whole: NDArray[np.int64], part: NDArray[np.int64]) -> bool:
    """For uneven times: whether the last digits span their range, and are too many to have kept within it by chance."""
    elsewhere = np.unique(part[whole != np.bincount(whole).argmax()])
    spans = np.ptp(elsewhere) >= 0.9 * len(count.parts)
    return bool(spans and (len(count.parts) / count.radix) ** len(elsewhere) < _CHANCE)


def _parses(count: Count, column: pd.Series) -> bool:
    try:
        return count.form is None or not read_dates(column, None, count.form).empty
    except TableError:
        return False


def _way(count: Count) -> str:
    remedy = f"use {option('date_format', count.form)}"
    if count.meaning == "years and weeks":
        remedy = f"use {option('calendar', 'iso')} or {option('calendar', 'mmwr')}"
    elif count.form is None:
        remedy = "write each as a date"
    return f"If the numbers are {count.meaning}, {remedy}."

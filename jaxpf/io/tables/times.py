"""The time of each row: its label and its order."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxpf import notices
from jaxpf.io.tables.cells import CLOCK, DATE, MISSING, WEEK, is_number
from jaxpf.io.tables.dates import SERIAL, check_times, not_a_time, read_clocks, read_dates
from jaxpf.io.tables.errors import TableError, describe, fault, option
from jaxpf.io.tables.names import CALENDAR, calendar_field, fold
from jaxpf.io.tables.weeks import read_weeks

_WITHIN_YEAR = {"week": " W{}", "quarter": "Q{}", "day": "-{:0>3}"}

# Dates written as 20240131, whose differences as numbers would be wrong.
_YEAR, _MONTH, _DAY = r"(?:1[6-9]|2[01])\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_DATE = _YEAR + _MONTH + _DAY
_COMPACT = {"%Y%m": _YEAR + _MONTH, "%Y%m%d": _DATE, "%Y%m%d%H": rf"(?=19|20){_DATE}(?:[01]\d|2[0-3])"}
_COMPACT |= {"%Y%m%d%H%M": _DATE + r"\d{4}", "%Y%m%d%H%M%S": _DATE + r"\d{6}", "%Y-%j": _YEAR + r"-[0-3]\d\d"}


def join_time(parts: Sequence[pd.Series], formatted: bool) -> pd.Series:
    """One column of times from one column, from a date and a time of day, or from a year, a month and so on."""
    for part in parts:
        if (absent := part.isin(MISSING)).any():
            raise fault(part, absent.argmax(), "gives no time. Fill it in")
    if len(parts) == 1:
        return parts[0]
    fields = {(fold if formatted else calendar_field)(part.name): part.str.removesuffix(".0") for part in parts}
    within_year = next((field for field in _WITHIN_YEAR if set(fields) == {"year", field}), None)
    if set(fields) == set(CALENDAR[: len(parts)]):
        named_months = fields["month"].iloc[0].isalpha()
        cells = fields["month"] + " " + fields["year"] if named_months else fields["year"] + "-" + fields["month"]
        if "day" in fields:
            cells = fields["day"] + " " + cells if named_months else cells + "-" + fields["day"]
        if "hour" in fields:
            cells = cells + " " + fields["hour"] + ":" + fields.get("minute", "00") + ":" + fields.get("second", "00")
    elif within_year and not formatted:
        cells = fields["year"] + fields[within_year].str.lstrip("QW").map(_WITHIN_YEAR[within_year].format)
    else:  # A workbook stores a bare date as its midnight.
        cells = [" ".join(cell.removesuffix("T00:00:00") for cell in row) for row in zip(*parts, strict=True)]
    return pd.Series(list(cells), parts[0].index, object, " ".join(part.name for part in parts))


def read_labels(column: pd.Series, dayfirst: bool | None, form: str | None, calendar: str | None) -> pd.Index | None:
    """The column's dates or times of day; None if it holds plain numbers."""

    def all_are(pattern: str) -> bool:
        return all(map(re.compile(pattern).fullmatch, column))

    if not form and all_are(r"(?:19|20)\d[.,]\d" + _MONTH) and column.str[:5].nunique() > 1:
        column = column.str[:3] + column.str[4:]  # 199.011 is 199011, to which a spreadsheet has added a separator.
    first = column.iloc[0]
    if not form and WEEK.fullmatch(first):
        return read_weeks(check_times(column, WEEK), calendar)
    weekly = calendar or re.search("week|woche|ww", fold(column.name)) or {"52", "01"} <= set(column.str[-2:])
    if not form and weekly and all_are(_YEAR + r"[-_]?(?:0[1-9]|[1-4]\d|5[0-3])"):
        return read_weeks(column.str[:4] + " W" + column.str[-2:], calendar)
    form = form or next((form for form, pattern in _COMPACT.items() if all_are(pattern)), None)
    if form or DATE.fullmatch(first):
        return read_dates(column, dayfirst, form)
    if CLOCK.fullmatch(first):
        return read_clocks(column)
    if not is_number(first):
        raise not_a_time(column, 0)
    if all_are(r"\d\d" + _MONTH + _DAY) and column.str[:4].nunique() > 1:
        raise TableError(f"{describe(column, 0)} looks like a date. Read it with {option('date_format', '%y%m%d')}.")
    return None


def number_labels(values: NDArray[np.float64], column: pd.Series, calendar: str | None) -> pd.Index:
    """Whole numbers, such as years, label their rows as integers. Those such as 202401.0 are dates."""
    if re.search("dat[eu]|fecha|stamp|period|week", fold(column.name)) and 2e4 < values.min() < values.max() < 6e4:
        notices.warn(f"{describe(column, 0)} is read as a number. If it is a date, use date_format={SERIAL!r}.")
    if (values != np.round(values)).any() or np.abs(values).max() > 2**53:
        return pd.Index(values)
    whole = pd.Series(values.astype(np.int64), column.index, name=column.name)
    dates = read_labels(whole.astype(str), None, None, calendar) if whole.min() > 1e5 else None
    return pd.Index(whole.to_numpy()) if dates is None else dates


def time_order(labels: pd.Index, column: pd.Series, sort: bool) -> NDArray[np.intp]:
    """The positions of the rows in order of time, which must be the file's order unless `sort` is set."""
    if (repeated := labels.duplicated()).any():
        at, remedy = repeated.argmax(), "Keep one row for each time"
        if isinstance(labels, pd.DatetimeIndex) and labels.hour.any() and (labels[repeated].hour < 4).all():
            remedy = "If daylight saving ends there, write the times in UTC or with offsets. Else keep one of the rows"
        problem = f"repeats the time of row {column.index[(labels == labels[at]).argmax()]}. {remedy}"
    elif not sort and not labels.is_monotonic_increasing:
        at = (labels[1:] < labels[:-1]).argmax() + 1
        problem = f"is earlier than row {column.index[at - 1]}. Correct it, order the rows with {option('sort', True)}"
    else:
        return labels.argsort()
    raise TableError(f"{describe(column, at)} {problem}, or take the rows as they come with {option('time', False)}.")

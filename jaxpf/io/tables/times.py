"""The time of each row, from one column or from several."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxpf.io.tables.carries import doubt_about_carries
from jaxpf.io.tables.cells import CLOCK, MISSING, POINTED_CLOCK, WEEK, is_date, is_number
from jaxpf.io.tables.dates import NUMBERS, SERIAL, check_plain_numbers, check_times, not_a_time, read_clocks, read_dates
from jaxpf.io.tables.digits import with_decimals
from jaxpf.io.tables.errors import TableError, describe, fault, option, warn
from jaxpf.io.tables.fiscal import first_years
from jaxpf.io.tables.frequencies import mixed_frequencies
from jaxpf.io.tables.names import CALENDAR, calendar_fields, fold
from jaxpf.io.tables.order import calendar_run
from jaxpf.io.tables.seasons import are_dated, month_of
from jaxpf.io.tables.weeks import read_weeks

_WITHIN_YEAR = {"week": " W{}", "quarter": "Q{}", "day": "-{:0>3}", "doy": "-{:0>3}"}

# Dates written as 20240131, whose differences as numbers would be wrong.
_YEAR, _MONTH, _DAY = r"(?:1[6-9]|2[01])\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_DATE = _YEAR + _MONTH + _DAY
_COMPACT = {"%Y%m": _YEAR + _MONTH, "%Y%m%d": _DATE, "%Y%m%d%H": rf"(?=19|20){_DATE}(?:[01]\d|2[0-3])"}
_COMPACT |= {"%Y%m%d%H%M": _DATE + r"\d{4}", "%Y%m%d%H%M%S": _DATE + r"\d{6}", "%Y-%j": _YEAR + r"-[0-3]\d\d"}


def read_time(
    parts: Sequence[pd.Series], dayfirst: bool | None, form: str | None, calendar: str | None
) -> tuple[pd.Series, pd.Index | None]:
    """The times as one column of text, and as dates or times of day. The latter is None for plain numbers."""
    for part in parts:
        _check_filled(part)
    if len(parts) == 1 and form == NUMBERS:
        return parts[0], None
    if len(parts) == 1 and (years := first_years(parts[0], form)) is not None:
        return years, None
    if len(parts) == 2 and is_date(parts[0].iloc[0]) and POINTED_CLOCK.fullmatch(parts[1].iloc[0]) and not form:
        parts = [parts[0], parts[1].str.replace(".", ":")]
    fields = _fields(parts)
    within_day = {field: part for field, part in zip(fields, parts, strict=True) if field in CALENDAR[3:]}
    days = [part for field, part in zip(fields, parts, strict=True) if field not in within_day]
    if (form and re.search("%[HI]", form)) or not days or "hour" not in within_day:
        text = _joined(parts, form)
        if mixed := mixed_frequencies(text):
            raise TableError(mixed)
        return text, read_labels(text, dayfirst, form, calendar)
    text = _joined(days, form)
    dates = read_labels(text, dayfirst, form, calendar)
    if not isinstance(dates, pd.DatetimeIndex):
        raise not_a_time(_side_by_side(parts), np.ones(len(text), bool))
    for field, part in within_day.items():
        dates += _durations(part, field)
    return _side_by_side(parts), dates


def _check_filled(part: pd.Series) -> None:
    """To leave a row out is advised only if it is alone."""
    absent = part.isin(MISSING)
    if absent.sum() == 1:
        raise fault(part, absent.argmax(), "gives no time. Fill it in")
    if absent.any():
        raise TableError(
            f"{describe(part, absent.argmax())} gives no time, the first of {absent.sum()} such rows. Fill them in. "
            "If a label stands for several rows, as under merged cells, repeat it in each."
        )


def _fields(parts: Sequence[pd.Series]) -> list[str]:
    """What part of the time each column holds, by its name, or else by its place and its values."""
    fields = calendar_fields([part.name for part in parts])
    unnamed = not any(field in (*CALENDAR[1:], *_WITHIN_YEAR) for field in fields)
    return list(CALENDAR[: len(parts)]) if unnamed and len(calendar_run(parts)) == len(parts) > 1 else fields


def _durations(part: pd.Series, field: str) -> pd.TimedeltaIndex:
    """A column of hours, minutes or seconds. Hours may run from 1 to 24, or be times of day."""
    if field == "hour" and CLOCK.fullmatch(part.iloc[0]):
        return read_clocks(part).as_unit("us")
    numbers = pd.to_numeric(part.str.replace(",", "."), errors="coerce")
    if (unfit := ~numbers.between(0, 24 if field == "hour" else 60).to_numpy()).any():
        raise not_a_time(part, unfit)
    return pd.to_timedelta(numbers.to_numpy(), unit=field).as_unit("us")


def _side_by_side(parts: Sequence[pd.Series]) -> pd.Series:
    # A workbook stores a bare date as its midnight.
    cells = [" ".join(cell.removesuffix("T00:00:00") for cell in row) for row in zip(*parts, strict=True)]
    return pd.Series(cells, parts[0].index, object, " ".join(part.name for part in parts))


def _as_whole(part: pd.Series) -> pd.Series:
    """Whole numbers without the point or the exponent that a spreadsheet or NumPy gave them."""
    numbers = {
        cell: float(cell) for cell in part.unique() if re.fullmatch(r"\d+(?:\.\d*|(?:\.\d*)?[eE]\+?\d\d?)", cell)
    }
    return part.replace({cell: str(int(number)) for cell, number in numbers.items() if number.is_integer()})


def _joined(parts: Sequence[pd.Series], form: str | None) -> pd.Series:
    """One column of times from one column, from a date and a time of day, or from a year, a month and so on."""
    if len(parts) == 1:
        return parts[0]
    if form and form not in ("%Y-%m", "%Y-%m-%d"):  # A format describes the cells as they stand.
        return _side_by_side(parts)
    names = [part.name for part in parts]
    fields = {key: _as_whole(part) for key, part in zip(_fields(parts), parts, strict=True)}
    year = fields.pop("year", None)
    if year is None or len(fields) != len(parts) - 1:
        return _side_by_side(parts)
    if year.str.fullmatch(r"\d\d").all():
        year = read_dates(year, None, "%y").year.astype(str).to_series(year.index)
    field, within = ("month", fields["month"]) if "month" in fields else next(iter(fields.items()))
    named = are_dated(within)
    if (named or field == "month") and (len(fields) == 1 or set(fields) == {"month", "day"}):
        months = within.map(lambda label: f"-{month_of(label)}" if month_of(label) else "") if named else "-" + within
        cells = year + months + ("-" + fields["day"] if len(fields) > 1 else "")
    elif field in _WITHIN_YEAR and len(fields) == 1:
        cells = year + within.str.lstrip("QW").map(_WITHIN_YEAR[field].format)
    else:
        return _side_by_side(parts)
    return pd.Series(list(cells), parts[0].index, object, " ".join(names))


def read_labels(column: pd.Series, dayfirst: bool | None, form: str | None, calendar: str | None) -> pd.Index | None:
    """The column's dates or times of day; None if it holds plain numbers."""

    def all_are(pattern: str) -> bool:
        return all(map(re.compile(pattern).fullmatch, column))

    if not form and all_are(r"(?:19|20)\d[.,]\d" + _MONTH) and column.str[:5].nunique() > 1:
        column = column.str[:3] + column.str[4:]  # 199.011 is 199011, to which a spreadsheet has added a separator.
    if not form and calendar and all_are(_YEAR + r"[.,]\d\d?"):
        column = with_decimals(column, 2).str.replace(".", " W")
    first = column.iloc[0]
    if not form and WEEK.fullmatch(first):
        return read_weeks(check_times(column, WEEK.fullmatch), calendar)
    weekly = calendar or re.search("week|woche|ww", fold(column.name)) or {"52", "01"} <= set(column.str[-2:])
    if not form and weekly and all_are(_YEAR + r"[-_]?(?:0[1-9]|[1-4]\d|5[0-3])"):
        return read_weeks(column.str[:4] + " W" + column.str[-2:], calendar)
    form = form or next((form for form, pattern in _COMPACT.items() if all_are(pattern)), None)
    if form or is_date(first):
        return read_dates(column, dayfirst, form)
    if CLOCK.fullmatch(first):
        return read_clocks(column)
    if not is_number(first):
        raise not_a_time(column, ~column.map(is_date if is_date(column.iloc[-1]) else is_number).to_numpy(bool))
    check_plain_numbers(column)
    return None


def number_labels(values: NDArray[np.float64], column: pd.Series, form: str | None, calendar: str | None) -> pd.Index:
    """Whole numbers, such as years, label their rows as integers. Those such as 202401.0 are dates."""
    is_whole = (values == np.round(values)).all() and np.abs(values).max() <= 2**53
    numbers = pd.Index(values.astype(np.int64) if is_whole else values)
    if form == NUMBERS:
        return numbers
    with_clock = fold(column.name) == "time" and (values % 1 != 0).any()  # Whole ones may well be seconds.
    if (
        with_clock or re.search("dat[eu]|fecha|stamp|period|week", fold(column.name))
    ) and 2e4 < values.min() < values.max() < 6e4:
        warn(f"{describe(column, 0)} is read as a number. If it is a date, use {option('date_format', SERIAL)}.")
    if is_whole and values.min() > 1e5:
        whole = pd.Series(numbers, column.index, name=column.name).astype(str)
        if (dates := read_labels(whole, None, None, calendar)) is not None:
            return dates
    if doubt := doubt_about_carries(values, column):
        warn(doubt)  # At once, since it may explain an error of order.
    return numbers

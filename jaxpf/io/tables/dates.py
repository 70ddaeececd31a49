"""A column of text to dates or times of day."""

import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxpf.io.tables.cells import CLOCK, is_date, plain_date, shapes_of
from jaxpf.io.tables.digits import quarters_as_months, with_zeros
from jaxpf.io.tables.errors import TableError, describe, fault, option
from jaxpf.io.tables.names import fold
from jaxpf.io.tables.order import as_they_come, direction

SERIAL = "spreadsheet"  # As a format: days since 30 December 1899.
NUMBERS = "numbers"  # As a format: no dates at all.
_DAY_FIRST = [f"%d{gap}%m{gap}{year}" for gap in "/-." for year in ("%Y", "%y")]
_MONTH_FIRST = [f"%m{gap}%d{gap}{year}" for gap in "/-." for year in ("%Y", "%y")]
# Nobody puts the month first between points.
_EITHER = [*_DAY_FIRST, *(form for form in _MONTH_FIRST if "." not in form), "%y-%m-%d"]
_YEAR_FIRST = ["%y.%m.%d", "%y/%m/%d", "%y-%b-%d", "%y %b %d"]
_NAMED = ["%d %b %Y", "%d-%b-%Y", "%d %b %y", "%d-%b-%y", "%b %d, %Y", "%b %d %Y", "%b-%d-%Y", "%b %Y", "%b-%Y"]
_NAMED += ["%b-%y", "%Y %b", "%Y-%b", "%Y %b %d", "%Y-%b-%d", "%b %d, %y"]
_EVIDENT = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y/%m", "%m/%Y", "%YM%m", "%Y-M%m", *_NAMED]
_EVIDENT += [form.replace("%b", "%B") for form in _NAMED]
_AS_NUMBERS = ["%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y", "%m%Y", "%m.%Y", "%Y.%m"]
_DAYS_IN_MONTH = 31  # A series of days and one of months are both likely; one of years with the same digits is not.
_ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$")
_QUARTER = re.compile(r"[- ]?q([1-4])$", re.IGNORECASE)
_BEFORE_CLOCK = re.compile(r"(?:T|,? )(?=\d\d?:)")


def read_dates(column: pd.Series, dayfirst: bool | None, date_format: str | None) -> pd.DatetimeIndex:
    """The dates of a column that has one format throughout, save that the time of day may come and go."""
    if date_format == SERIAL:
        days = pd.to_numeric(column.str.replace(",", "."), errors="coerce").where(lambda days: abs(days) < 1e5)
        dates = pd.DatetimeIndex(pd.to_datetime(days.to_numpy(), unit="D", origin="1899-12-30")).round("s")
    elif date_format is not None:
        dates = _read_as(column, date_format)
    elif re.fullmatch(r"\d{4}-\d.*(?<![mM])", (plain := _plain_dates(column)).iloc[0]):
        dates = _read_iso(plain)
    else:
        forms = {None: _EITHER + _YEAR_FIRST, True: _DAY_FIRST, False: _MONTH_FIRST}[dayfirst]
        dates = _only_reading(_readings(plain, _EVIDENT + forms), column)
    if dates.hasnans:
        raise not_a_time(column, dates.isna())
    return dates


def _plain_dates(column: pd.Series) -> pd.Series:
    """Each cell as `plain_date` writes it. One cell of each shape shows whether any needs that."""
    examples = dict(zip(shapes_of(cells := column.to_numpy()), cells, strict=True)).values()
    if all(is_date(cell) and plain_date(cell) == cell for cell in examples):
        return column
    return check_times(column, is_date).map(plain_date)


def _read_as(column: pd.Series, form: str) -> pd.DatetimeIndex:
    """A format without a time of day also serves dates that have one."""
    column, form = quarters_as_months(with_zeros(column, form), form)
    if form in ("%H%M", "%H%M%S", "%H.%M") and (ends_day := column.str.fullmatch(r"24\.?0+")).any():
        return _read_as(column.mask(ends_day, "00" + column.str[2:]), form) + pd.to_timedelta(
            ends_day.to_numpy(int), "D"
        )
    try:
        dates = _parse(list(column), form, utc="%z" in form)
    except (ValueError, re.error) as error:
        raise TableError(f"{option('date_format', form)} is not a usable format: {error}.") from None
    if dates.hasnans and not re.search("%[HIXcz]", form):
        return _readings(column.map(plain_date), [form]).get(form, dates)
    return dates


def _readings(column: pd.Series, forms: list[str]) -> dict[str, pd.DatetimeIndex]:
    """The dates in each format that fits the first, with NaT where it does not fit."""
    parts = [[*_BEFORE_CLOCK.split(cell, 1), "0:00"] for cell in column]
    days = [_QUARTER.sub(lambda found: f"/{3 * int(found[1]) - 2}", part[0]) for part in parts]
    fitting = [form for form in forms if not _parse(days[:1], form).hasnans]
    if not fitting:
        return {}
    clocks = read_clocks(pd.Series([part[1] for part in parts], column.index, name=column.name))
    return {form: _parse(days, form) + clocks.as_unit("us") for form in fitting}


def _turns(times: pd.Index) -> int:
    """How many steps go against the usual direction."""
    steps = np.diff(times.asi8 if isinstance(times, pd.DatetimeIndex) else times)
    return int(min((steps > 0).sum(), (steps < 0).sum()))


def _only_reading(readings: dict[str, pd.DatetimeIndex], column: pd.Series) -> pd.DatetimeIndex:
    """The one reading that fits, or else the one that fits longest. Where several fit, the user must choose."""
    complete = {form: dates for form, dates in readings.items() if not dates.hasnans}
    # Nearly every 31.01.24 could be a year first. That rare order counts only if it makes more of a series: with fewer
    # steps out of order, or else with days that follow each other where the usual order has years.
    usual = [dates for form, dates in complete.items() if form not in _YEAR_FIRST]
    for form in complete.keys() & _YEAR_FIRST:
        merit = _turns(complete[form]), 2 * np.ptp(complete[form].asi8)
        if any((_turns(dates), np.ptp(dates.asi8)) <= merit for dates in usual):
            del complete[form]
    if not usual and any(form not in _YEAR_FIRST and dates.isna().mean() < 0.1 for form, dates in readings.items()):
        complete = {}  # A slip, such as 30.02.24, does not turn the other days into years.
        readings = {form: dates for form, dates in readings.items() if form not in _YEAR_FIRST}
    if not complete:
        unread = pd.DatetimeIndex([pd.NaT] * len(column))
        return max(readings.values(), key=lambda dates: dates.isna().argmax(), default=unread)
    first, *others = complete.values()
    if all(other.equals(first) for other in others):
        return first
    cell = describe(column, np.any([other != first for other in others], axis=0).argmax())
    ordered = {form: dates for form, dates in complete.items() if _turns(dates) == 0} or complete
    if len(ordered) == 2 and not any(form.startswith("%y") for form in complete):
        choice = f"{option('dayfirst', True)} or {option('dayfirst', False)}, or give a {option('date_format')}"
        raise TableError(f"{cell} may have the day or the month first. Use {choice}.")
    ways = [f"{_choice(form, complete)} for {_span(dates)}" for form, dates in ordered.items()]
    rest = f" In any other order the rows are shuffled; if they are, give a {option('date_format')}."
    parts = "the year, the day" if any(form.startswith("%y") for form in complete) else "the day"
    raise TableError(
        f"{cell} may have {parts} or the month first. Use {', or '.join(ways)}.{rest * (len(ordered) < len(complete))}"
    )


def _choice(form: str, among: Collection[str]) -> str:
    """The option that picks a format."""
    if any(other.startswith("%y") for other in among):
        return option("date_format", form)
    return option("dayfirst", form in _DAY_FIRST)


def check_plain_numbers(column: pd.Series) -> None:
    """Refuse numbers, such as 31012024 or 12.2024, that make more sense as dates."""
    shapes = (r"\d{6}", r"\d{8}", r"\d\d?\.(?:19|20)\d\d", r"(?:19|20)\d\d\.\d\d?")
    if not any(all(map(re.compile(shape).fullmatch, column)) for shape in shapes):
        return
    cells = list(column)
    forms = [form for form in _AS_NUMBERS if "." in form or len(f"{pd.Timestamp(0):{form}}") == len(cells[0])]
    readings = {form: dates for form in forms if not (dates := _parse(cells, form)).hasnans}
    turns = _turns(pd.to_numeric(pd.Index(cells), errors="coerce"))
    fewest = min(map(_turns, readings.values()), default=turns + 1)
    # Dates that sort as their digits do still have other gaps.
    is_dated = re.search("dat[eu]|fecha", fold(column.name)) or ("%y%m%d" in readings and column.str[:4].nunique() > 1)
    if fewest < turns or (fewest == turns and is_dated and "." not in cells[0]):
        spans = {form: np.ptp(dates.asi8) for form, dates in readings.items() if _turns(dates) == fewest}
        close = [form for form, span in spans.items() if span <= _DAYS_IN_MONTH * min(spans.values())]
        ways = ", or ".join(f"{option('date_format', form)} for {_span(readings[form])}" for form in close)
        raise TableError(f"{describe(column, 0)} looks like a date. Read it with {ways}.")


def _span(dates: pd.DatetimeIndex) -> str:
    return f"{dates.min():%d %B %Y} to {dates.max():%d %B %Y}"


def check_times(column: pd.Series, fits: Callable[[str], object]) -> pd.Series:
    """The column, all of whose cells must be of one kind."""
    if (unfit := np.array([not fits(cell) for cell in column])).any():
        raise not_a_time(column, unfit)
    return column


def not_a_time(column: pd.Series, unfit: NDArray[np.bool_]) -> TableError:
    """To leave a row out is advised only if it is alone, and to do without times only if the rows may run forward."""
    problem, describing = "is not a time of the column's kind", f"describe the dates with {option('date_format')}"
    if unfit.sum() == 1:
        return fault(column, unfit.argmax(), f"{problem}. Correct it, {describing}")
    otherwise = f" {as_they_come(column)}" if unfit.all() and direction(column) >= 0 else ""
    return TableError(f"{describe(column, unfit.argmax())} {problem}. Correct it, or {describing}.{otherwise}")


def read_clocks(column: pd.Series) -> pd.TimedeltaIndex:
    def seconds(cell: str) -> float:
        cell = cell.lower()
        hour, minute, second, *_ = *map(float, cell.rstrip(" apm").replace(",", ".").split(":")), 0.0
        if cell.endswith("m"):
            hour = hour % 12 + 12 * cell.endswith("pm")
        return 3600 * hour + 60 * minute + second

    return pd.to_timedelta(np.fromiter(map(seconds, check_times(column, CLOCK.fullmatch)), float), unit="s")


def _parse(cells: list[str], form: str, utc: bool = False) -> pd.DatetimeIndex:
    dates = pd.to_datetime(cells, format=form, errors="coerce", utc=utc, cache=False)
    if "%y" in form and {1969, 2068} <= set(dates.year):  # Two-digit years that run from 68 into 69.
        before_first = max(set(range(1968, 2068)) - set(dates.year))
        dates = dates.where(dates.year < before_first, dates - pd.DateOffset(years=100))
    elif "%y" in form and not dates.hasnans and _turns(dates) == 1:  # Or that pass over them.
        earlier = dates.where(dates.year < max(dates.year[[0, -1]]), dates - pd.DateOffset(years=100))
        widest, widest_as_read = (np.abs(np.diff(each.year)).max() for each in (earlier, dates))
        dates = earlier if _turns(earlier) == 0 and 2 * widest < widest_as_read else dates
    return dates


def _read_iso(column: pd.Series) -> pd.DatetimeIndex:
    zoned = column.map(_ZONE.search).notna().to_numpy()
    if zoned.any() != zoned.all():
        cell = f"{describe(column, (zoned != zoned[0]).argmax())} {'lacks' if zoned[0] else 'has'}"
        raise TableError(f"{cell} a time zone, unlike the first row. Give a zone to every time or to none.")
    return _parse([cell.replace(" UTC", "Z") for cell in column], "ISO8601", utc=bool(zoned[0]))

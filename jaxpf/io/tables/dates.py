"""A column of text to dates or times of day."""

import re

import numpy as np
import pandas as pd

from jaxpf.io.tables.cells import CLOCK, DATE
from jaxpf.io.tables.errors import TableError, describe, fault, option

SERIAL = "spreadsheet"  # As a format: days since 30 December 1899.
_DAY_FIRST = [f"%d{gap}%m{gap}{year}" for gap in "/-." for year in ("%Y", "%y")]
_MONTH_FIRST = [f"%m{gap}%d{gap}{year}" for gap in "/-." for year in ("%Y", "%y")]
# Nobody puts the month first between points.
_EITHER = [*_DAY_FIRST, *(form for form in _MONTH_FIRST if "." not in form), "%y-%m-%d"]
_NAMED = ["%d %b %Y", "%d-%b-%Y", "%d %b %y", "%d-%b-%y", "%b %d, %Y", "%b %d %Y", "%b-%d-%Y", "%b %Y", "%b-%Y"]
_NAMED += ["%b-%y", "%Y %b", "%Y-%b"]
_EVIDENT = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y/%m", "%m/%Y", "%YM%m", "%Y-M%m", *_NAMED]
_EVIDENT += [form.replace("%b", "%B") for form in _NAMED]
_ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$")
_QUARTER = re.compile(r"[- ]?q([1-4])$", re.IGNORECASE)
_BEFORE_CLOCK = re.compile(r"(?:T|,? )(?=\d\d?:)")


def read_dates(column: pd.Series, dayfirst: bool | None, date_format: str | None) -> pd.DatetimeIndex:
    """The dates of a column that has one format throughout, save that the time of day may come and go."""
    if date_format == SERIAL:
        days = pd.to_numeric(column.str.replace(",", "."), errors="coerce").where(lambda days: abs(days) < 1e5)
        readings = [pd.DatetimeIndex(pd.to_datetime(days.to_numpy(), unit="D", origin="1899-12-30")).round("s")]
    elif date_format is not None:
        try:
            readings = [_parse(list(column), date_format, utc="%z" in date_format)]
        except (ValueError, re.error) as error:
            raise TableError(f"{option('date_format', date_format)} is not a usable format: {error}.") from None
    elif re.fullmatch(r"\d{4}-\d.*(?<![mM])", check_times(column, DATE).iloc[0]):
        readings = [_read_iso(column)]
    else:
        parts = [[*_BEFORE_CLOCK.split(cell, 1), "0:00"] for cell in column]
        days = [_QUARTER.sub(lambda found: f"/{3 * int(found[1]) - 2}", part[0]) for part in parts]
        clocks = read_clocks(pd.Series([part[1] for part in parts], column.index, name=column.name))
        forms = _EVIDENT + {None: _EITHER, True: _DAY_FIRST, False: _MONTH_FIRST}[dayfirst]
        readings = [_parse(days, form) + clocks.as_unit("us") for form in forms if not _parse(days[:1], form).hasnans]
    complete = [dates for dates in readings if not dates.hasnans]
    if not complete:
        raise not_a_time(column, max((int(dates.isna().argmax()) for dates in readings), default=0))
    for other in complete[1:]:
        if not other.equals(complete[0]):
            cell = describe(column, (other != complete[0]).argmax())
            choice = f"{option('dayfirst', True)} or {option('dayfirst', False)}, or give a {option('date_format')}"
            raise TableError(f"{cell} may have the day or the month first. Use {choice}.")
    return complete[0]


def check_times(column: pd.Series, kind: re.Pattern[str]) -> pd.Series:
    """The column, all of whose cells must be of this kind."""
    if not (valid := column.map(kind.fullmatch).notna()).all():
        raise not_a_time(column, int(valid.argmin()))
    return column


def not_a_time(column: pd.Series, position: int) -> TableError:
    remedy = f"describe the dates with {option('date_format')}, use {option('time', False)} for evenly spaced steps"
    return fault(column, position, f"is not a time of the column's kind. Correct it, {remedy}")


def read_clocks(column: pd.Series) -> pd.TimedeltaIndex:
    def seconds(cell: str) -> float:
        cell = cell.lower()
        hour, minute, second, *_ = *map(float, cell.rstrip(" apm").replace(",", ".").split(":")), 0.0
        if cell.endswith("m"):
            hour = hour % 12 + 12 * cell.endswith("pm")
        return 3600 * hour + 60 * minute + second

    return pd.to_timedelta(np.fromiter(map(seconds, check_times(column, CLOCK)), float), unit="s")


def _parse(cells: list[str], form: str, utc: bool = False) -> pd.DatetimeIndex:
    dates = pd.to_datetime(cells, format=form, errors="coerce", utc=utc, cache=False)
    if "%y" in form and {1969, 2068} <= set(dates.year):  # Two-digit years that run from 68 into 69.
        before_first = max(set(range(1968, 2068)) - set(dates.year))
        dates = dates.where(dates.year < before_first, dates - pd.DateOffset(years=100))
    return dates


def _read_iso(column: pd.Series) -> pd.DatetimeIndex:
    zoned = column.map(_ZONE.search).notna().to_numpy()
    if zoned.any() != zoned.all():
        cell = f"{describe(column, (zoned != zoned[0]).argmax())} {'lacks' if zoned[0] else 'has'}"
        raise TableError(f"{cell} a time zone, unlike the first row. Give a zone to every time or to none.")
    return _parse([cell.replace(" UTC", "Z") for cell in column], "ISO8601", utc=bool(zoned[0]))

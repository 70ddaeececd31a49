"""`read_table`: its arguments, and the stages from a file to a `Table`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from jaxpf.io.tables import groups, options, order, roles, times, wide, zones
from jaxpf.io.tables.axis import UNITS, Origin, axis_of
from jaxpf.io.tables.body import as_frame, settle_blank_rows
from jaxpf.io.tables.cells import MISSING
from jaxpf.io.tables.decoding import decode
from jaxpf.io.tables.delimited import read_delimited
from jaxpf.io.tables.errors import TableError, extend_advice, fault, option, warn
from jaxpf.io.tables.frequencies import check_untimed
from jaxpf.io.tables.layout import split_header
from jaxpf.io.tables.markers import as_numbers, check_markers
from jaxpf.io.tables.names import find, matches
from jaxpf.io.tables.numeric import read_numbers
from jaxpf.io.tables.parquet import read_parquet
from jaxpf.io.tables.source import ZIP, read_bytes
from jaxpf.io.tables.table import Table
from jaxpf.io.tables.weeks import CALENDARS
from jaxpf.io.tables.workbook import read_workbook
from jaxpf.panel import Panel

_MOST_WARNINGS = 5  # A panel of many series may raise the same doubt in each.


@overload
def read_table(path: str | os.PathLike[str], *, group: None = None, **options: Any) -> Table: ...
@overload
def read_table(path: str | os.PathLike[str], *, group: str | Sequence[str], **options: Any) -> Panel: ...
def read_table(  # type: ignore[misc]
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | Literal[False] | None = None,
    columns: str | Sequence[str] | None = None,
    inputs: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    group: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    calendar: Literal["iso", "mmwr"] | None = None,
    sort: bool = False,
    missing: str | float | Sequence[str | float] | None = None,
    not_missing: float | Sequence[float] | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header: int | bool | None = None,
    skip_rows: int | str | Sequence[int | str | range] | None = None,
    blank_rows: Literal["missing", "skip"] | None = None,
    origin: Origin | None = None,
    across: Literal["months", "quarters"] | None = None,
) -> Table | Panel:
    """Read observations, with their times and inputs, from a text, xlsx or Parquet file.

    What is left as None is found from the file. Names match in any case, and "column1", "column2"... name columns
    by position. Rows count from 1, as in an editor or a spreadsheet.

    Args:
        path: The file. Its content tells its format; its extension does not matter.
        time: The column of times, a list of the columns that make them up, or False for none. By default, the
            column of dates or the one with a name such as "time" or "year".
        columns: The column or columns to filter. By default, the only other column of numbers.
        inputs: The column or columns of covariates.
        where: The value that a row must have in each of some columns, as in {"district": "A"}.
        group: The column or columns that tell series apart. The result is then a `Panel` of `Table`s, not a `Table`.
        time_unit: The unit of the time elapsed between dates, from "milliseconds" to "years"; "days" by default.
        dayfirst: Whether 01/02/2024 is in February.
        date_format: The dates' `strptime` format, such as "%Y-%j"; "spreadsheet" for serial numbers; or "numbers" for
            times that only look like dates.
        calendar: The numbering of weeks: "iso", from Monday, or "mmwr", from Sunday.
        sort: Whether to put the rows in order of time, where otherwise disorder is an error. It needs a time.
        missing: Further text or numbers that mark a missing value, such as -999.
        not_missing: Numbers that look like such markers and are true values.
        decimal: The decimal mark, "." or ",". The other one may separate thousands.
        delimiter: The character between cells, or "tab" or "space".
        encoding: The encoding of a text file.
        sheet: The name of a workbook's sheet.
        header: The number of the row of names, or False if there is none.
        skip_rows: Rows to leave out: numbers, ranges, or text such as "8-13".
        blank_rows: Whether a blank row in a table without times is a "missing" observation or one to "skip".
        origin: The date at which `times` is 0, such as "2024-01-31" or another table's `origin`. By default, the
            earliest date that is read, in whichever series.
        across: That each row is a year, followed by its "months" or "quarters", where the names do not say so.

    Returns:
        A `Table`, or with `group` a `Panel` of them. A `FilterWarning` says if no time was found among several columns.

    Raises:
        TableError: If the file cannot be read, or can be read in more than one way.

    Examples:
        >>> import jaxpf
        >>> table = jaxpf.read_table(jaxpf.data.NILE_CSV)
        >>> table.columns, table.time_name, table.observations.shape
        (('volume',), 'year', (100,))
    """
    options.check_choice("decimal", decimal, (".", ","))
    options.check_choice("blank_rows", blank_rows, ("missing", "skip"))
    options.check_choice("time_unit", time_unit, tuple(UNITS))
    options.check_choice("calendar", calendar, tuple(CALENDARS))
    options.check_choice("across", across, tuple(wide.ACROSS))
    options.row_spans("header", None if isinstance(header, bool) else header)
    if not isinstance(where, Mapping | None):
        raise TableError(f"{option('where')} takes columns and their values, as in {option('where', {'site': 'A'})}.")
    skip, delimiter = options.row_spans("skip_rows", skip_rows), options.check_delimiter(delimiter)
    wanted = {str(name): str(value) for name, value in (where or {}).items()}
    time_names, observed_names, input_names, group_names = map(options.as_texts, (time or None, columns, inputs, group))
    named = time_names + observed_names + input_names
    markers = [marker.strip() for marker in options.as_texts(missing)]
    absent = MISSING.union(markers)

    earlier = {"skip_rows": skip, "missing": markers, "where": wanted, "group": group_names}
    earlier["not_missing"] = options.as_texts(not_missing)
    doubts: list[str | None] = []
    try:
        data = read_bytes(path)
        if data.startswith(ZIP):
            rows, delimiter = read_workbook(data, sheet), None
        elif data.startswith(b"PAR1\x15"):
            rows, delimiter, header = read_parquet(data), None, 1
        else:
            rows, delimiter = read_delimited(decode(data, encoding), delimiter, decimal, header is False, skip)
        skipped = options.rows_in(skip, rows[-1].number if rows else 0)
        heading, rows = split_header([row for row in rows if row.number not in skipped], header, named, absent)
        if delimiter and blank_rows != "missing" and any(len(row.cells) > 1 for row in rows):
            rows = [row for row in rows if row.cells or row.width > 1]  # Missing values would have their separators.
        frame = as_frame(heading, rows, delimiter, absent)
        keys = [at for key in [*wanted, *group_names] for at in matches(key, list(frame))]
        doubts += [groups.spelled_alike(frame.iloc[:, at]) for at in keys]
        frame = groups.select(frame, wanted)
        del data, rows

        timing, observed = [], []
        if across and named:
            raise TableError(f"{option('across')} reads whole rows. Name no columns, time or inputs with it.")
        if not (across or named) and wide.guess_across(frame):
            across = "months"
            doubts.append(f"each row is read as a year and its months. If so, say so with {option('across', across)}.")
        if not any(matches(name, list(frame)) for name in named):
            if (long := wide.lengthen(frame, group_names, next(iter(observed_names), None), across)) is not None:
                if named != observed_names[:1]:
                    raise TableError("time runs across the columns. Name one row to filter, and no time or inputs.")
                frame, observed, timing, observed_names = long, [0], [1] * (time is None), []
            frame = frame if wanted or named else wide.stand_up(frame)
        names = list(frame)
        observed += [find(name, names, "columns") for name in observed_names]
        timing += [find(name, names, "time") for name in time_names]
        driving = [find(name, names, "inputs") for name in input_names]
        grouping = [find(name, names, "group") for name in group_names]
        if time is None and not timing:
            timing = roles.evident_time(frame, observed + grouping, absent)
        if not timing:
            doubts.append(check_untimed(frame, observed + driving + grouping, refuse=time is not False))
        taken = timing + driving + grouping + [at for name in wanted for at in matches(name, names)]
        observed = observed or [roles.evident_observation(frame, taken, absent, timed=bool(timing))]
        frame = settle_blank_rows(frame, "skip" if grouping else blank_rows, bool(timing), markers)

        numeric = [frame.iloc[:, at] for at in observed + driving]
        labels = None
        if timing:
            clock, labels = times.read_time([frame.iloc[:, at] for at in timing], dayfirst, date_format, calendar)
        untyped = [clock] if timing and labels is None else []
        unmarked = [column.mask(column.isin(markers), "") for column in numeric]
        values = read_numbers(unmarked + untyped, decimal, delimiter)
        if untyped:
            labels = times.number_labels(values.pop(), clock, date_format, calendar)
        for position, column in enumerate(values):
            column[np.isin(column, as_numbers(markers))] = np.nan
            if position >= len(observed) and (gaps := np.isnan(column)).any():
                raise fault(numeric[position], gaps.argmax(), "gives no input, and inputs may have no gaps. Fill it in")

        tables, spare = {}, frame.iloc[:, [at for at in range(len(names)) if at not in taken + observed]]
        members = groups.split(frame.iloc[:, grouping])
        if timing:
            labels, spare = zones.apply_zones(labels, clock.name, spare, list(members.values()))
        axis = axis_of(labels, origin, time_unit)
        for name, steps in members.items():
            if time is not False:
                groups.check_one_series(None if labels is None else labels[steps], spare.iloc[steps], sort)
            index = pd.RangeIndex(1, len(steps) + 1, name="step")
            if labels is not None:
                positions, doubt = order.time_order(labels[steps], clock.iloc[steps], sort)
                steps = steps[positions]
                index = labels[steps].rename(labels.name or clock.name)
            else:
                doubt = order.without_time(spare.iloc[steps], by_choice=time is False, sort=sort)
            doubts.append(doubt)
            series = [column[steps] for column in values]
            for column, cells in zip(series, numeric, strict=True):
                doubts.append(check_markers(column, cells.iloc[steps], options.as_texts(not_missing)))
            seen, given = series[: len(observed)], series[len(observed) :]
            tables[name] = Table(
                observations=seen[0] if len(seen) == 1 else np.column_stack(seen),
                times=axis.times(index) if timing else None,
                inputs=None if not given else given[0] if isinstance(inputs, str) else np.column_stack(given),
                columns=tuple(names[at] for at in observed),
                input_names=tuple(names[at] for at in driving),
                time_name=index.name if timing else None,
                index=index,
                origin=axis.origin,
                time_unit=axis.time_unit,
            )
    except TableError as error:
        error.args = (f"{os.fspath(path)}: {extend_advice(error.args[0], earlier)}",)
        raise
    for doubt in list(dict.fromkeys(filter(None, doubts)))[:_MOST_WARNINGS]:
        warn(f"{os.fspath(path)}: {extend_advice(doubt, earlier)}")
    return Panel(tables) if group_names else tables[None]

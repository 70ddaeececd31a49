"""Which columns are the time and the observations, where the user has not said."""

import re
from collections.abc import Collection
from itertools import filterfalse, islice, pairwise

import pandas as pd

from jaxpf.io.tables.cells import CLOCK, POINTED_CLOCK, WEEK, is_date, is_number, is_value
from jaxpf.io.tables.errors import TableError, listing, option
from jaxpf.io.tables.grid import counts_rows
from jaxpf.io.tables.names import CALENDAR, calendar_fields, names_counter, names_metadata, names_time, placeholder
from jaxpf.io.tables.seasons import are_dated
from jaxpf.io.tables.wide import may_be_months


def _samples(frame: pd.DataFrame, taken: Collection[int], missing: frozenset[str]) -> dict[int, list[str]]:
    """The first cells that are not missing, however far down they are, of each column that has some and no role."""
    samples = (list(islice(filterfalse(missing.__contains__, column), 200)) for _, column in frame.items())
    return {at: sample for at, sample in enumerate(samples) if sample and at not in taken}


def evident_time(frame: pd.DataFrame, taken: Collection[int], missing: frozenset[str]) -> list[int]:
    """The column that is evidently the time, or the columns that together are; empty if there is none."""
    names, samples = list(frame), _samples(frame, taken, missing)
    dates, clocks = (
        [at for at, sample in samples.items() if 2 * sum(map(bool, map(fits, sample))) > len(sample)]
        for fits in (is_date, CLOCK.fullmatch)
    )
    named = [at for at in samples if names_time(names[at])]
    counters = [at for at in samples if names_counter(names[at]) and re.search(r"\d", samples[at][0])]
    pointed = len(dates) == 2 and all(map(POINTED_CLOCK.fullmatch, samples[dates[1]]))
    if pointed and any(".00." in cell for cell in samples[dates[1]]):  # No date has a month 0.
        return dates
    if len(dates) == len(clocks) == 1 and (clocks[0] in named or names[clocks[0]] == placeholder(clocks[0])):
        has_clock = any(":" in cell.removesuffix("T00:00:00") for cell in samples[dates[0]])
        return dates if has_clock else dates + clocks
    if len(frame) > 1 and len({*dates, *named, *counters}) > 1:  # A date that never changes is that of an update.
        dates = [at for at in dates if len(set(frame.iloc[:, at]) - {""}) > 1]
    exact = [at for at in dates if not WEEK.fullmatch(samples[at][0]) and len(set(samples[at])) == len(samples[at])]
    dates = [at for at in dates if not (exact and WEEK.fullmatch(samples[at][0]))]
    if parts := _parts_of_time(frame, samples, dates):
        return parts
    found = dates or named + [at for at in clocks if at not in named] or counters
    if not found and 0 in samples and names[0] != placeholder(0) and _counts_periods(samples[0]):
        # A name such as "Title" heads the rows that describe the series, and says nothing of the column below.
        beside_numbers = any(is_number(sample[0]) for at, sample in samples.items() if at)
        return [0] if names_metadata(names[0]) or (beside_numbers and not taken and len(samples[0]) > 1) else []
    found = [at for at in found if at == found[0] or samples[at] != samples[found[0]]]
    if len(found) > 1:
        raise TableError(
            f"several columns could be the time: {listing([names[at] for at in found])}. Choose one, or list the parts "
            f"of one, with {option('time')}, or use {option('time', False)} for evenly spaced steps."
        )
    return found


def _counts_periods(sample: list[str]) -> bool:
    """Whether the cells are years, or months such as 202401, that follow one another in either direction."""
    if not all(re.fullmatch(r"(?:1[6-9]|2[01])\d\d(?:0[1-9]|1[0-2])?", cell) for cell in sample):
        return False
    counts = [12 * int(cell[:4]) + int(cell[4:]) if cell[4:] else int(cell) for cell in sample]
    return {new - old for old, new in pairwise(counts)} in (set(), {1}, {-1})


def _parts_of_time(frame: pd.DataFrame, samples: dict[int, list[str]], dates: list[int]) -> list[int]:
    """The columns that make up the time, such as a year, a month and a day, or a date and an hour."""
    fields = calendar_fields(list(frame))
    parts = [at for at in samples if names_time(fields[at]) or fields[at] == "doy"]
    within_day = [at for at in parts if fields[at] in CALENDAR[3:]]
    if sorted(fields[at] for at in within_day) != sorted(CALENDAR[3 : 3 + len(within_day)]):
        return []
    compact = [at for at in samples if re.fullmatch(r"yyyymmdd|dat(?:e|um)", fields[at])]
    if days := dates or compact:
        repeats = (
            len(days) == 1
            and not frame.iloc[:, days[0]].is_unique
            and ":" not in samples[days[0]][0].removesuffix("T00:00:00")
        )
        return days + within_day if repeats and within_day else []
    if {"month", "day"} <= {fields[at] for at in parts}:
        parts = [at for at in parts if fields[at] != "doy"]
    of_date = {fields[at]: at for at in parts if at not in within_day}
    if len(of_date) + len(within_day) < len(parts) or "year" not in of_date:
        return []
    others = sorted(of_date.keys() - {"year"})
    if others in (["day", "month"], ["doy"]) or (others in (["month"], ["week"], ["quarter"]) and not within_day):
        return parts
    seasons = [at for at in samples if are_dated(samples[at]) and len(set(samples[at])) > 1]
    if len(parts) == len(seasons) == 1 and not frame.iloc[:, parts[0]].is_unique:
        return parts + seasons
    return []


def evident_observation(frame: pd.DataFrame, taken: Collection[int], missing: frozenset[str], timed: bool) -> int:
    """The one column of numbers that has no other role."""
    names, samples = list(frame), _samples(frame, taken, missing)
    found = [at for at in samples if any(map(_is_quantity, samples[at]))]
    if len(found) > 1:
        found = [at for at in found if not _numbers_rows(frame, at, samples[at])] or found
    if len(found or samples) == 1:  # If the only column left is text, reading it reports the first cell.
        return min(found or samples)
    if not found:
        raise TableError(
            f"no column of numbers is left to filter among {listing(names)}. Name one with {option('columns')}, or "
            f"check {option('delimiter')} and {option('header')}."
        )
    advice = f"Choose what to filter with {option('columns')}"
    if not timed:
        advice += f", and the time, if one is, with {option('time')}"
    if may_be_months(frame):
        advice = f"If each row is a year and its twelve months, use {option('across', 'months')}. Else c{advice[1:]}"
    if names == [placeholder(0), placeholder(1)] and all(cell.isdigit() for cell in samples[1]):
        advice += f". If each row is one number with a decimal comma, use {option('decimal', ',')}"
    raise TableError(f"several columns hold numbers: {listing([names[at] for at in found])}. {advice}.")


def _is_quantity(cell: str) -> bool:
    """Also true of '<5' and '12 mm', so that such a column is not passed over in favour of a cleaner one."""
    return is_number(cell) or (not is_value(cell) and bool(re.match(r"=|[^\w#]{0,3}\d", cell)))


def _numbers_rows(frame: pd.DataFrame, position: int, sample: list[str]) -> bool:
    """Whether this is a column of row numbers, such as pandas and R write first."""
    names = list(frame)
    unnamed = position == 0 and names[0] in (placeholder(0), "Unnamed: 0") and names[1] != placeholder(1)
    return counts_rows(sample, frame.index) and (unnamed or names_counter(names[position]))

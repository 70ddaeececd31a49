"""A column of time zones beside local times, as where daylight saving starts or ends."""

import re

import numpy as np
import pandas as pd

from jaxpf.io.tables.cells import MISSING
from jaxpf.io.tables.errors import quote, warn
from jaxpf.io.tables.names import fold

_NAME = re.compile(r"(?:^|[\W_])(?:tz|time[ _]?zone|zeitzone|(?:utc|gmt)[ _]?offset)(?:$|[\W_])")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+]?)(0?\d|1[0-4])(?::?([0-5]\d)|\.0)?")
# Hours ahead of UTC in winter, by the names for winter and summer. Only a pair tells Chicago's CST from China's.
_PAIRS = {"NST NDT": -3.5, "AST ADT": -4, "EST EDT": -5, "CST CDT": -6, "MST MDT": -7, "PST PDT": -8, "AKST AKDT": -9}
_PAIRS |= {"HST HDT": -10, "GMT BST": 0, "GMT IST": 0, "WET WEST": 0, "CET CEST": 1, "MEZ MESZ": 1, "EET EEST": 2}
_PAIRS |= {"ACST ACDT": 9.5, "AEST AEDT": 10, "NZST NZDT": 12}


def _hours_ahead(zones: set[str]) -> dict[str, float]:
    """The offset of each zone that is known."""
    hours = {"UTC": 0.0}
    for pair, offset in _PAIRS.items():
        winter, summer = pair.split()
        if {winter, summer} <= zones:
            hours |= {winter: offset, summer: offset + 1}
    for zone in zones:
        if found := _OFFSET.fullmatch(zone):
            hours[zone] = (-1 if found[1] == "-" else 1) * (int(found[2]) + int(found[3] or 0) / 60)
    return hours


def _holds_zones(column: pd.Series) -> bool:
    zones = set(column) - MISSING
    if _NAME.search(fold(column.name)):
        return len(zones) > 1
    return len(zones) == 2 and any(zones == set(pair.split()) for pair in _PAIRS)


def apply_zones(
    labels: pd.Index | None, name: str, spare: pd.DataFrame, series: list[np.ndarray]
) -> tuple[pd.Index | None, pd.DataFrame]:
    """The times in UTC if a spare column's zone changes within a series, and the spare columns without that one."""
    if labels is None or not isinstance(labels, pd.DatetimeIndex):
        return labels, spare
    if labels.tz is not None or labels.is_normalized or re.search("utc|gmt", fold(name)):
        return labels, spare
    for at, (_, column) in enumerate(spare.items()):
        if _holds_zones(column) and any(column.iloc[steps].nunique() > 1 for steps in series):
            if any(_overlap(labels[steps]) for steps in series):
                break  # Several series, which their zones may tell apart.
            return _in_utc(labels, column, series), spare.iloc[:, np.arange(spare.shape[1]) != at]
    return labels, spare


def _overlap(times: pd.DatetimeIndex) -> bool:
    """Whether times repeat for longer on one day than the hour by which clocks go back."""
    repeated = times[times.duplicated()]
    by_day = repeated.to_series().groupby(repeated.normalize())
    return bool((by_day.max() - by_day.min() > pd.Timedelta(hours=1)).any())


def _in_utc(labels: pd.DatetimeIndex, zones: pd.Series, series: list[np.ndarray]) -> pd.DatetimeIndex:
    hours = zones.map(_hours_ahead(set(zones))).to_numpy(float)
    problem = f"the time zone in {quote(zones.name)} changes, but the times are read as written"
    if np.isnan(hours).any():
        unknown = quote(zones.iloc[np.isnan(hours).argmax()])
        warn(f"{problem}, since the offset of {unknown} is not known. Write the zones as offsets, such as -05:00.")
        return labels
    if all(_runs_on(labels[steps], hours[steps]) for steps in series):
        warn(f"{problem}, since they do not jump with it. If they are local times, write each with its offset.")
        return labels
    return (labels - pd.to_timedelta(hours, unit="h").as_unit("us")).tz_localize("UTC")


def _runs_on(times: pd.DatetimeIndex, hours: np.ndarray) -> bool:
    """Whether the times keep their usual step wherever the offset changes, as if they were in UTC already."""
    gaps, changes = np.diff(times.asi8), np.diff(hours) != 0
    return not changes.all() and bool((gaps[changes] == np.median(gaps[~changes])).all())

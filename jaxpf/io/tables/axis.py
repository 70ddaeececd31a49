"""The axis on which a table's dates become numbers: its origin and its unit."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxpf.io.tables.errors import TableError, option

UNITS = dict(milliseconds="1ms", seconds="1s", minutes="1min", hours="1h", days="1D", weeks="7D", years="365.25D")
Origin = str | datetime.date | datetime.timedelta | np.datetime64


class Axis(NamedTuple):
    """Both are None where the times are plain numbers, or there are none."""

    origin: pd.Timestamp | pd.Timedelta | None = None
    time_unit: str | None = None

    def times(self, labels: pd.Index) -> NDArray[np.float64]:
        """Numbers as they are; dates as the time since the origin."""
        if self.time_unit is None:
            return np.array(labels, dtype=np.float64)
        return np.array((labels - self.origin) / pd.Timedelta(UNITS[self.time_unit]).as_unit("us"), dtype=np.float64)


def axis_of(labels: pd.Index | None, origin: Origin | None, time_unit: str | None) -> Axis:
    """One axis for all the rows that are read, whichever series they belong to."""
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return Axis(labels.min() if origin is None else _checked_origin(origin, labels), time_unit or "days")
    if labels is not None and (time_unit is not None or origin is not None):
        given = option("origin" if time_unit is None else "time_unit")
        raise TableError(f"{given} applies to dates, and these times are numbers. Leave it out.")
    if origin is not None:
        raise TableError(f"{option('origin')} applies to dates, and no time was read. Name it with {option('time')}.")
    return Axis()


def _checked_origin(origin: Origin, labels: pd.DatetimeIndex | pd.TimedeltaIndex) -> pd.Timestamp | pd.Timedelta:
    dated = isinstance(labels, pd.DatetimeIndex)
    try:
        if dated:  # Only ISO 8601, since 01/02/2024 would be a guess.
            moment = pd.Timestamp(datetime.datetime.fromisoformat(origin) if isinstance(origin, str) else origin)
        else:
            moment = pd.Timedelta(origin)
    except (ValueError, TypeError):
        moment = pd.NaT
    if moment is pd.NaT or not isinstance(origin, Origin):
        example = "2024-01-31" if dated else "08:00:00"
        raise TableError(f"{option('origin', str(origin))} is not a time of the table's kind. Write it as {example}.")
    if not dated or (moment.tz is None) == (labels.tz is None):
        return moment
    if labels.tz is None:
        raise TableError(f"{option('origin')} has a time zone, and the table's times have none. Leave the zone out.")
    return moment.tz_localize(labels.tz)

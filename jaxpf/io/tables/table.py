"""What reading a table gives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxpf.io.tables.axis import UNITS


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A file's numbers, ready to filter, and their labels.

    Attributes:
        observations: Shape `(steps,)` for one column, else `(steps, columns)`. NaN is a missing value.
        times: Numbers as written, or the time elapsed since `origin`. None without a time column.
        inputs: Shape `(steps,)` for a single name, `(steps, n)` for a list of names, or None.
        columns: The names of the observed columns, as the file spells them.
        input_names: The names of the input columns.
        time_name: The name of the time column, or None.
        index: The time labels, with dates kept as dates. Without a time column, the step numbers from 1.
        origin: The date, or the time of day, at which `times` is 0. The series of one table share it. None unless the
            times are dates or times of day.
        time_unit: The unit of `times`, such as "days". None likewise.

    Examples:
        >>> import jaxpf
        >>> jaxpf.read_table(jaxpf.data.FLU_CSV).times[:3].tolist()
        [1.0, 2.0, 3.0]
    """

    observations: NDArray[np.float64]
    times: NDArray[np.float64] | None
    inputs: NDArray[np.float64] | None
    columns: tuple[str, ...]
    input_names: tuple[str, ...]
    time_name: str | None
    index: pd.Index
    origin: pd.Timestamp | pd.Timedelta | None = None
    time_unit: str | None = None

    @property
    def unit(self) -> pd.Timedelta | None:
        """`time_unit` as a duration, so that a time is the date `origin + time * unit`."""
        return None if self.time_unit is None else pd.Timedelta(UNITS[self.time_unit])

    def __repr__(self) -> str:
        time = "no time: rows in the file's order" if self.time_name is None else f"time={self.time_name!r}"
        return (
            f"Table(steps={len(self.index)}, columns={self.columns}, {time}, "
            f"inputs={self.input_names}, missing={int(np.isnan(self.observations).sum())})"
        )

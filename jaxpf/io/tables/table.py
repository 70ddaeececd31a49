"""What reading a table gives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A file's numbers, ready to filter, and their labels.

    Attributes:
        observations: Shape `(steps,)` for one column, else `(steps, columns)`. NaN is a missing value.
        times: Numbers as written, or the time elapsed since the first date. None without a time column.
        inputs: Shape `(steps,)` for a single name, `(steps, n)` for a list of names, or None.
        columns: The names of the observed columns, as the file spells them.
        input_names: The names of the input columns.
        time_name: The name of the time column, or None.
        index: The time labels, with dates kept as dates. Without a time column, the step numbers from 1.
    """

    observations: NDArray[np.float64]
    times: NDArray[np.float64] | None
    inputs: NDArray[np.float64] | None
    columns: tuple[str, ...]
    input_names: tuple[str, ...]
    time_name: str | None
    index: pd.Index

    def __repr__(self) -> str:
        return (
            f"Table(steps={len(self.index)}, columns={self.columns}, time={self.time_name!r}, "
            f"inputs={self.input_names}, missing={int(np.isnan(self.observations).sum())})"
        )

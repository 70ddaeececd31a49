"""A file's cells as text, before anything is known of their meaning, and the limits on their number."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.tables.errors import TableError, quote

MAX_BYTES = 500_000_000
MAX_CELLS = 50_000_000


def check_size(size: int = 0, cells: int = 0) -> None:
    """Refuse a file beyond either limit."""
    if size > MAX_BYTES or cells > MAX_CELLS:
        limit = f"{MAX_BYTES / 1e6:g} MB" if size > MAX_BYTES else f"{MAX_CELLS:,} cells"
        raise TableError(
            f"the table is over the limit of {limit}. Keep only the columns that you need, or load it yourself "
            "and give the filter the arrays."
        )


@dataclass(frozen=True)
class Column:
    """A named column of cells, with the row of the file that each came from."""

    name: str
    cells: NDArray[np.object_]
    rows: NDArray[np.int64]

    def describe(self, position: int | np.integer) -> str:
        cell = self.cells[position]
        return f"row {self.rows[position]}, column {quote(self.name)}" + (f": {quote(cell)}" if cell else "")


@dataclass(frozen=True)
class Grid:
    """Rows of trimmed cells, stored end to end so that one very wide row does not widen the others."""

    cells: NDArray[np.object_]  # The last one is an extra empty cell, which stands for those that a row lacks.
    starts: NDArray[np.int64]
    widths: NDArray[np.int64]  # Cells in each row.
    extents: NDArray[np.int64]  # Cells up to the last that is not empty.
    rows: NDArray[np.int64]  # Row numbers as an editor or a spreadsheet shows them.
    delimiter: str | None  # None for a workbook.

    @classmethod
    def from_rows(cls, rows: Iterable[tuple[int, Iterable[str]]], delimiter: str | None) -> "Grid":
        flat: list[str] = []
        numbers, offsets = array("q"), array("q", [0])
        for number, row in rows:
            flat.extend(row)
            numbers.append(number)
            offsets.append(len(flat))
        cells = np.array([*flat, ""], dtype=object)
        starts, ends = np.asarray(offsets)[:-1], np.asarray(offsets)[1:]
        filled = np.append(-1, np.flatnonzero(cells != ""))
        extents = np.maximum(filled[np.searchsorted(filled, ends) - 1] + 1 - starts, 0)
        return cls(cells, starts, ends - starts, extents, np.asarray(numbers), delimiter)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: slice | NDArray) -> "Grid":
        starts, widths, extents, rows = (part[which] for part in (self.starts, self.widths, self.extents, self.rows))
        return replace(self, starts=starts, widths=widths, extents=extents, rows=rows)

    def row(self, position: int | np.integer) -> list[str]:
        return list(self.cells[self.starts[position] : self.starts[position] + self.extents[position]])

    def column(self, position: int, name: str) -> Column:
        return Column(name, self.cells[np.where(position < self.extents, self.starts + position, -1)], self.rows)

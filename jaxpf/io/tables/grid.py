"""A file's cells as text, before anything is known of their meaning, and the limits on their number."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxpf.io.tables.errors import TableError

MAX_BYTES = 500_000_000
MAX_CELLS = 50_000_000
SAMPLE_ROWS = 400  # How many rows settle the layout.


def check_size(size: int = 0, cells: int = 0) -> None:
    """Refuse a file beyond either limit."""
    if size > MAX_BYTES or cells > MAX_CELLS:
        limit = f"{MAX_BYTES / 1e6:g} MB" if size > MAX_BYTES else f"{MAX_CELLS:,} cells"
        raise TableError(f"the table is over the limit of {limit}. Cut it down, or load it and pass the arrays.")


def counts_rows(cells: Sequence[str], row_numbers: Iterable[int]) -> bool:
    """Whether the cells count the rows from 0 or 1, perhaps including rows that have been left out."""
    if not all(cell.isdecimal() and len(cell) < 12 for cell in cells):
        return False
    lags = {number - int(cell) for cell, number in zip(cells, row_numbers, strict=False)}
    return {int(cell) - step for step, cell in enumerate(cells)} in ({0}, {1}) or (len(lags) == 1 and min(lags) > 0)


class Row(NamedTuple):
    number: int  # As an editor or a spreadsheet shows it.
    cells: tuple[str, ...]  # Up to the last that is not empty.
    width: int  # With the empty cells at the end.
    quoted: bool = False  # Whether its first cell was in quotation marks.

    @classmethod
    def of(cls, number: int, cells: Iterable[str], quoted: bool = False) -> "Row":
        cells = tuple(cells)
        end = len(cells)
        while end and not cells[end - 1]:
            end -= 1
        return cls(number, cells[:end], len(cells), quoted)

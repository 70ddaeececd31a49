"""The rows of data as a frame of text, labelled by row number, with each cell in its column."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import filterfalse, islice

import pandas as pd

from jaxpf.io.tables.cells import MISSING, is_value
from jaxpf.io.tables.errors import TableError, fault, option
from jaxpf.io.tables.grid import SAMPLE_ROWS, Row, check_size, counts_rows
from jaxpf.io.tables.names import names_time, placeholder


def as_frame(heading: Row | None, body: list[Row], delimiter: str | None, missing: frozenset[str]) -> pd.DataFrame:
    """`delimiter` is None where the file itself keeps the columns apart."""
    names = [heading.cells[0].removeprefix("# "), *heading.cells[1:]] if heading else []  # As numpy.savetxt writes.
    if delimiter is not None:
        sample = [row for row in body if row.cells][:SAMPLE_ROWS]
        usual = Counter(row.width for row in sample).most_common(1)[0][0]
        width = heading.width if heading else usual
        if width + 1 == usual and _has_row_names(sample, names, delimiter):
            names, width = ["", *names], usual
        body = _aligned(body, width, len(names) or usual, delimiter, missing)
    names += [""] * (max(len(row.cells) for row in body) - len(names))
    check_size(cells=len(body) * len(names))
    cells = [row.cells + ("",) * (len(names) - len(row.cells)) for row in body]
    names = [name or placeholder(position) for position, name in enumerate(names)]
    return pd.DataFrame(cells, [row.number for row in body], pd.Index(names, dtype=object), dtype=object)


def _has_row_names(sample: list[Row], names: list[str], delimiter: str) -> bool:
    """Whether a header that is one name short leaves the first column without one, as R's write.table does."""
    counts = counts_rows([row.cells[0] for row in sample], [row.number for row in sample])
    numbered = all(row.quoted and row.cells[0].isdecimal() for row in sample)  # R quotes no other numbers.
    if numbered and (counts or any(is_value(row.cells[-1]) for row in sample)):
        return True
    signs = [counts, any(is_value(row.cells[-1]) for row in sample), not names_time(names[0])]
    return all(signs) if delimiter == "," else sum(signs) >= 2  # A decimal comma also adds a cell.


def _aligned(body: list[Row], width: int, named: int, delimiter: str, missing: frozenset[str]) -> list[Row]:
    """Cut off notes at the ends of rows, and refuse rows whose cells may have slid into the wrong columns."""

    def is_odd(row: Row) -> bool:  # Spaces cannot mark an empty cell.
        return (row.width > width and len(row.cells) > named) or (delimiter == " " and 1 < len(row.cells) < named)

    def valued(cells: Sequence[str]) -> set[int]:
        return {at for at, cell in enumerate(cells) if re.match(r"\W?\d", cell) or (cell and cell in missing)}

    usual = {at for row in islice(filterfalse(is_odd, body), SAMPLE_ROWS) for at in valued(row.cells)}
    for row in filter(is_odd, body):
        empty = {at for at, cell in enumerate(row.cells) if not cell}
        if usual and named not in empty and valued(row.cells[: named + 1]) == usual - empty:
            continue
        cause = f"Put quotation marks round any cell that holds the separator, or set {option('delimiter')}."
        if delimiter == " ":
            cause = "Write NA in any blank cell, or if the file is fixed-width, convert it with pandas.read_fwf."
        advice = f"If the row is no data, leave it out with {option('skip_rows', [row.number])}."
        if not usual:
            advice = f"If the names do not fit, leave them out with {option('skip_rows', [f'1-{row.number - 1}'])}."
        raise TableError(f"row {row.number} has {len(row.cells)} cells where the table has {named}. {cause} {advice}")
    return [Row.of(row.number, row.cells[:named]) if is_odd(row) else row for row in body]


def settle_blank_rows(frame: pd.DataFrame, blank_rows: str | None, timed: bool, markers: Sequence[str]) -> pd.DataFrame:
    """Drop the blank rows that are only spacing. Where one could be a missing observation, the user must say."""
    if timed:  # A row of dashes or NAs has neither a time nor a value to lose.
        return frame[~frame.isin(MISSING).all(axis=1)]
    blank = (frame == "").all(axis=1)
    if blank.any() and blank_rows is None:
        raise TableError(
            f"row {blank.idxmax()} is blank, and without a time column it may be a missing observation or only "
            f"spacing. Use {option('blank_rows', 'missing')} or {option('blank_rows', 'skip')}."
        )
    frame = frame if blank_rows == "missing" else frame[~blank]
    if set(frame.iloc[0]) - {""} == {"-"} and "-" not in markers and not (frame.iloc[1:] == "-").any(axis=None):
        problem = f"may be a missing observation or stand for a unit. Use {option('missing', '-')}"
        raise fault(frame.iloc[:, (frame.iloc[0] == "-").argmax()], 0, problem)
    return frame

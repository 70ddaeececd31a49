"""Years, quarters, months and days that share a column, as statistics offices publish them."""

import re
from itertools import groupby

import pandas as pd

from jaxpf.io.tables.cells import MISSING, MONTH, shapes_of
from jaxpf.io.tables.errors import TableError, option, quote

# The shapes of labels, with every digit written as 1.
_FREQUENCIES = {
    "years": r"1111",
    "halves of years": r"1111[- ]?[hs]1",
    "quarters": r"1111[- ]?q1|q1[- /]?1111",
    "months": rf"1111(?:11|[-/]11?|[- ]?m11?|[- ]{MONTH})|(?:11?/|{MONTH}[- ])1111|{MONTH}-11",
    "weeks": r"1111[- ]?w11?",
    "days": r"1111[-/.]?11[-/.]?11|11?[-/.]11?[-/.]1111",
}


def _frequency(shape: str) -> str | None:
    return next((name for name, pattern in _FREQUENCIES.items() if re.fullmatch(pattern, shape, re.IGNORECASE)), None)


def mixed_frequencies(column: pd.Series) -> str | None:
    """If the column's labels are periods of several lengths: where the second starts, and how to keep each alone."""
    column = column[~column.isin(MISSING)]
    shapes = shapes_of(column.to_numpy())
    known = {shape: _frequency(shape) for shape in set(shapes)}
    if None in known.values() or len(set(known.values())) < 2:
        return None
    if set(known) <= {"1111", "111111", "11111111"} and not column.str.match(r"1[6-9]|2[01]").all():
        return None  # Plain numbers of several sizes.
    runs = []
    for frequency, positions in groupby(range(len(shapes)), lambda at: known[shapes[at]]):
        first, *rest = positions
        runs.append((frequency, first, rest[-1] if rest else first))

    def without(kept: str | None) -> str:
        spans = [(column.index[first], column.index[last]) for frequency, first, last in runs if frequency != kept]
        return option("skip_rows", [str(low) if low == high else f"{low}-{high}" for low, high in spans])

    frequency, start, _ = runs[1]
    ways = [f"the {kept} with {without(kept)}" for kept in dict.fromkeys(run[0] for run in runs)]
    return (
        f"a second table of another frequency starts at row {column.index[start]}, where {frequency} "
        f"({quote(column.iloc[start])}) follow {runs[0][0]}. Keep {', or '.join(ways)}."
    )


def check_untimed(frame: pd.DataFrame, taken: list[int], refuse: bool) -> str | None:
    """The same for a table without a time, in which any column without a role may hold the labels."""
    spare = (column for at, (_, column) in enumerate(frame.items()) if at not in taken)
    mixed = next(filter(None, map(mixed_frequencies, spare)), None)
    if mixed and refuse:
        raise TableError(mixed)
    return mixed

"""Columns of text to numbers, with either decimal mark."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxpf.io.tables.amounts import without_unit
from jaxpf.io.tables.cells import GROUPING, MINUS, MISSING, NUMBER, StoredNumber, is_number
from jaxpf.io.tables.errors import TableError, describe, fault, option

_NO_VALUE = re.compile(r"#DIV/0!|[<>≤≥]=? ?[-\d.,]+")  # A failed formula, or a bound in place of a measurement.
_OTHER = {".": ",", ",": "."}
_SIGNS = dict.fromkeys(MINUS + "(", "-") | {")": "", "\N{INFINITY}": "inf"} | dict.fromkeys(GROUPING, "")
_TO_PLAIN = {mark: str.maketrans(_SIGNS | {mark: ".", other: ""}) for mark, other in _OTHER.items()}


def read_numbers(columns: Sequence[pd.Series], decimal: str | None, delimiter: str | None) -> list[NDArray[np.float64]]:
    """Each column's values, NaN where missing. A column whose decimal mark is in doubt follows the others."""
    present = [~column.isin(MISSING).to_numpy() for column in columns]
    filled = [without_unit(column[mask]) for column, mask in zip(columns, present, strict=True)]
    proven = [decimal or _proven_mark(column) for column in filled]
    marks = {mark for mark in proven if mark}
    results = []
    for column, mask, mark in zip(filled, present, proven, strict=True):
        mark = mark or (next(iter(marks)) if len(marks) == 1 else _likely_mark(column, delimiter))
        values = np.full(len(mask), np.nan)
        values[mask] = _convert(column.to_numpy(), mark)
        if not (finite := np.isfinite(values[mask])).all():
            raise _unusable(column, int(finite.argmin()), mark)
        results.append(values)
    return results


def _has_mark(cell: str) -> bool:
    return ("." in cell or "," in cell) and type(cell) is not StoredNumber


def _proven_mark(column: pd.Series) -> str | None:
    """The decimal mark of the first cell that can be read with only one of the two."""
    fitting = ([mark for mark in NUMBER if NUMBER[mark].fullmatch(cell)] for cell in filter(_has_mark, column))
    return next((marks[0] for marks in fitting if len(marks) == 1), None)


def _likely_mark(column: pd.Series, delimiter: str | None) -> str:
    """The decimal mark of a column in which every mark, as in 1,250 or 1.250, has exactly three digits after it."""
    doubtful = [at for at, cell in enumerate(column) if _has_mark(cell) and is_number(cell)]
    if not doubtful:
        return "."
    usual = "," if delimiter == ";" else "."
    written = {"," if "," in cell else "." for cell in column.iloc[doubtful]}
    hundreds = column.str.fullmatch(r"-?\d{3}").any()
    if written == {usual} and (delimiter == "," or not hundreds):
        return usual
    # Beside 963, the last zero of 1,120 is no decimal: a format that pads one number pads them all.
    if written == {_OTHER[usual]} and hundreds and any(cell.endswith("0") for cell in column.iloc[doubtful]):
        return usual
    choice = f"Say which is the decimal mark with {option('decimal', '.')} or {option('decimal', ',')}"
    raise TableError(f"{describe(column, doubtful[0])} may have a decimal mark or a thousands separator. {choice}.")


def _convert(cells: NDArray[np.object_], mark: str) -> NDArray[np.float64]:
    """The numbers, with NaN for text."""
    if mark == "." and re.fullmatch(r"[-+.\deE]*", "".join(cells)):
        with suppress(ValueError):  # The slower way finds the cell.
            return cells.astype(np.float64)
    bare = (cell.rstrip("*#") for cell in cells)  # Without the mark of a footnote.
    plain = (cell.translate(_TO_PLAIN[mark]) if NUMBER[mark].fullmatch(cell) else "nan" for cell in bare)
    values = np.array([-float(cell[:-1]) if cell[-1] == "-" else float(cell) for cell in plain])
    stored = [isinstance(cell, StoredNumber) for cell in cells]
    values[stored] = cells[stored]
    return values


def _unusable(column: pd.Series, position: int, mark: str) -> TableError:
    cell, place = str(column.iloc[position]), describe(column, position)
    if cell.startswith("="):
        return TableError(f"{place} is a formula with no saved result. Open the file in a spreadsheet and save it.")
    if NUMBER[_OTHER[mark]].fullmatch(cell) and not NUMBER[mark].fullmatch(cell):
        return fault(column, position, f"has another decimal mark than {mark!r}. Use one mark throughout")
    if re.search(r"\d", cell) and not (is_number(cell) or _NO_VALUE.fullmatch(cell)):  # Missing would lose the number.
        return TableError(f"{place} is not a number. Write it as a plain number, or as NA if it has no value.")
    if column.nunique() > 2 and not column.map(is_number).any():
        return TableError(f"{place} is not a number, nor is any cell below it. Check {option('columns')}.")
    marker = option("missing", cell if len(cell) <= 60 and cell.isprintable() else None)
    problem = "is infinite" if is_number(cell) else "is not a number"
    return fault(column, position, f"{problem}. Correct it, read it as missing with {marker}")

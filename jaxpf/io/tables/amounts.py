"""Numbers that are written with a currency, a per cent sign or a unit."""

import re

import pandas as pd

from jaxpf.io.tables.cells import GROUPING, MINUS, is_number
from jaxpf.io.tables.errors import TableError, describe, quote

_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪]|[A-Z]{3}(?=\s))"
_UNIT = r"(?:[%‰$€£¥₹₩₽₺₪]|°?[^\W\d_]{1,7}(?:[23²³]?/[^\W\d_]{1,4}[23²³]?)?|°)"
_AMOUNT = re.compile(
    rf"(?P<sign>[-+({MINUS}]?)(?P<before>{_CURRENCY})?\s?(?P<size>[-+({MINUS}]?[.,]?\d(?:[\d.,{GROUPING}]*\d)?)"
    rf"\s?(?P<after>{_UNIT})?(?P<end>\)?)"
)


def split_amount(cell: str) -> tuple[str, str] | None:
    """The number and the unit of a cell such as "-$1,200", "1.5%" or "3 m/s". None for any other cell."""
    found = None if is_number(cell) else _AMOUNT.fullmatch(cell)
    if not found or not is_number(number := found["sign"] + found["size"] + found["end"]):
        return None
    unit = (found["before"] or "") + (found["after"] or "")
    return (number, unit) if unit else None


def without_unit(column: pd.Series) -> pd.Series:
    """The column's numbers as they are written, if all have the same unit. Zero needs none. No cell may be missing.

    Raises:
        TableError: If units differ, as in "900K" and "1.2M", or only some numbers have one.
    """
    if re.fullmatch(r"[-+.,\deE]*", "".join(column)):
        return column
    amounts = list(map(split_amount, column))
    first = next((at for at, amount in enumerate(amounts) if amount), None)
    if first is None:
        return column
    units = [amount[1] if amount else "" for amount in amounts]
    for at, cell in enumerate(column):
        if units[at] != units[first] and (units[at] or (is_number(cell) and re.search("[1-9]", cell))):
            raise TableError(
                f"{describe(column, first)} is a number with {quote(units[first])}, unlike row {column.index[at]} "
                f"({quote(cell)}). Write all the column's numbers in one unit, and without flags."
            )
    numbers = [amount[0] if amount else cell for amount, cell in zip(amounts, column, strict=True)]
    return pd.Series(numbers, column.index, object, column.name)

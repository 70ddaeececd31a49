"""Years that straddle New Year, written as 2001-02, 2001/02 or 2001-2002."""

import re

import pandas as pd

from jaxpf.io.tables.errors import TableError, describe, option, warn

_SPAN = re.compile(r"((?:1[6-9]|2[01])\d\d)[-/\N{EN DASH}](\d\d|\d{4})")
_FORMS = ("%Y-%y", "%Y/%y")


def first_year(cell: str) -> int | None:
    """The first of two years in a row; None for any other cell."""
    span = _SPAN.fullmatch(cell)
    return int(span[1]) if span and str(int(span[1]) + 1).endswith(span[2]) else None


def first_years(column: pd.Series, form: str | None) -> pd.Series | None:
    """Each cell's first year, if all are such years. Up to 2011-12 they may be months, and `form` must say."""
    if form not in (None, *_FORMS) or not all(map(first_year, column)):
        return None
    if form is None and column.str.fullmatch(r"\d{4}[-/](?:0[1-9]|1[0-2])").all():
        mark = column.iloc[0][4]
        doubt = (
            f"{describe(column, 0)} may be a financial year or a month. Use {option('date_format', f'%Y{mark}%y')} "
            f"for years, or {option('date_format', f'%Y{mark}%m')} for months."
        )
        if column.nunique() > 2:
            raise TableError(doubt)
        if column.nunique() == 2:  # Two months may well be thirteen apart.
            warn(f"{doubt} It is read as a month.")
        return None
    return column.str[:4]

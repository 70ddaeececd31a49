"""Dates and times of day that were stored as numbers, and so have lost their leading or trailing zeros."""

import re

import pandas as pd

_WIDTHS = {"%H%M": 4, "%H%M%S": 6, "%m%d": 4, "%y%m": 4, "%y%j": 5, "%Y%j": 7, "%Y%q": 5}
_DECIMALS = {"%Y.%m": 2, "%Y.%j": 3, "%Y.%q": 1, "%H.%M": 2}


def with_zeros(column: pd.Series, form: str) -> pd.Series:
    """The cells at the format's full width. Else `strptime` takes 115 for 11:05, and 1871.1 for January."""
    if form in _WIDTHS:
        return column.str.replace(r"\.0+$", "", regex=True).str.zfill(_WIDTHS[form])
    return with_decimals(column, _DECIMALS[form]) if form in _DECIMALS else column


def with_decimals(column: pd.Series, decimals: int) -> pd.Series:
    """Beside 1871.09, 1871.1 is 1871.10. Beside 1871.9 and 1871.10, it is left as it is."""
    if not column.str.fullmatch(r"\d+(?:[.,]\d+)?").all():
        return column
    parts = column.str.replace(",", ".").str.partition(".")
    whole, fraction = parts[0], parts[2]
    keeps_zeros = fraction.str.fullmatch(r"\d+0").any()
    if not keeps_zeros and fraction.str.match(r"0|$").any():
        fraction = fraction.str.ljust(decimals, "0")
    return (whole + "." + fraction).rename(column.name)


def quarters_as_months(column: pd.Series, form: str) -> tuple[pd.Series, str]:
    """A format that ends in %q, which `strptime` lacks, and its cells, with the quarter's first month instead."""
    if not form.endswith("%q"):
        return column, form

    def first_month(found: re.Match[str]) -> str:
        return f"{3 * int(found[0]) - 2:02}" if found[0] in "1234" else "?"

    return column.str.replace(r"\d$", first_month, regex=True), form.removesuffix("%q") + "%m"

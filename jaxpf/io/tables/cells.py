"""What a single cell looks like: missing, a number, a date or text."""

import re
from collections.abc import Iterable
from itertools import product


class StoredNumber(str):
    """A number that a workbook stored as one. Its point is a decimal point whatever the text cells use."""

    __slots__ = ()


_MISSING = ("na", "n/a", "n.a.", "nan", "-nan", "#n/a", "#na", "<na>", "null", "none", "nil", "missing", "nd", "n.d.")
MISSING = frozenset(
    {"", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "?", "\\N", "NaT", "#NV"}
    | {"".join(cased) for word in _MISSING for cased in product(*({letter, letter.upper()} for letter in word))}
)

GROUPING = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
MINUS = "\N{MINUS SIGN}\N{EN DASH}"


def _number(decimal: str, thousands: str) -> re.Pattern[str]:
    group = f"[{thousands}{GROUPING}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"  # Also 12,34,567.
    size = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+{MINUS}]?\d+)?"
    return re.compile(rf"[-+{MINUS}]?(?:{size}|inf|infinity|\N{{INFINITY}})|\({size}\)|{size}-", re.IGNORECASE)


NUMBER = {".": _number(".", ","), ",": _number(",", ".")}  # By decimal mark.

MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)", re.IGNORECASE)
CLOCK = re.compile(r"\d+:[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?(?: ?[ap]m)?", re.IGNORECASE)
POINTED_CLOCK = re.compile(r"(?:[01]?\d|2[0-4])\.[0-5]\d\.[0-5]\d")  # Beside a date, 18.30.00 is a time of day.
_DATE = re.compile(
    rf"(?:\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d{{4}}[-/]\d\d?|\d\d?/\d{{4}}|\d{{4}}[- ]?(?:q[1-4]|[mw]\d\d?)"
    rf"|(?:\d\d?[- ])?{MONTH}[- ](?:\d\d?(?:,? |-))?\d{{2,4}}|\d{{4}}[- ]{MONTH}(?:[- ]\d\d?)?)"
    r"(?:(?:t|,? )\d\d?:.*)?",
    re.IGNORECASE,
)
_MONTH_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
# Each spelling of a date, and the plain one that replaces it, in the order in which they apply.
_SPELLINGS = [
    (re.compile(spelling, re.IGNORECASE), plain)
    for spelling, plain in [
        (r"\s+", " "),
        (r"(?<=\d[-/.]) (?=\d)", ""),  # 2024- 3- 8
        (r"^(?:mon|tue|wed|thu|fri|sat|sun)(?:[a-z]{0,3}day|[a-z]{0,2})\.?,? ", ""),
        (r"(?<=\d)(?:st|nd|rd|th)\b(?: of)?", ""),
        (r"\bsept\b", "Sep"),
        (rf"\b({_MONTH_NAME})\.", r"\1"),
        (rf"^(\d\d?)(?:\. ?|/)?({MONTH})(?:,? |/)?(\d{{4}}|\d\d)\b", r"\1 \2 \3"),  # 08MAR2024, 8. Mar 2024
        (rf"^(\d\d? )?({MONTH}), (\d{{4}})", r"\1\2 \3"),
        (rf"^({MONTH} \d\d?) (\d\d?:[\d:]+) (\d{{4}})$", r"\1 \3 \2"),  # As C's ctime writes.
        (r"^(q[1-4])[- /]?(\d{4})$", r"\2\1"),
    ]
]
_MAY_BE_RESPELLED = re.compile(r"[a-su-y]|\s\s|[-/.]\s|[^\S ]", re.IGNORECASE)
_AS_ONES = str.maketrans("0123456789", "1" * 10)
# A spreadsheet writes #N/A or #DIV/0! for a value that failed, and #### for one that is too wide.
COMMENT = re.compile(r"(?!#(?:NA|NV|N/A|[A-Z/0]+[!?]|#{2,10})(?:$|[,;|\t\n]))[#%]", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))


def shapes_of(cells: Iterable[str]) -> list[str]:
    """The cells with every digit written as 1. A long column has few shapes."""
    return "\0".join(cell.replace("\0", " ") for cell in cells).translate(_AS_ONES).split("\0")


def plain_date(cell: str) -> str:
    """A date without padding, a weekday or an ordinal's ending: "Mar 8 2024" for "Fri, Mar.  8th 2024"."""
    if _MAY_BE_RESPELLED.search(cell):
        for spelling, plain in _SPELLINGS:
            cell = spelling.sub(plain, cell)
    return cell


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell) or (len(cell) < 60 and _DATE.fullmatch(plain_date(cell))))


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a time of day."""
    return is_number(cell) or is_date(cell) or bool(CLOCK.fullmatch(cell))

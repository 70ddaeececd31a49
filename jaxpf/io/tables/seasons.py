"""Names for the parts of a year: months, quarters and seasons."""

import re
from collections.abc import Iterable

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_INITIALS = "djfmamjjasondj"

_MONTH_OF = {name[:length]: month for month, name in enumerate(_MONTHS, 1) for length in (3, 4, None)}
_MONTH_OF |= {f"m{month:0{digits}}": month for month in range(1, 13) for digits in (1, 2)}
_MONTH_OF |= {f"{word}{quarter}": 3 * quarter - 2 for quarter in range(1, 5) for word in ("q", "q0", "qtr", "quarter")}
_MONTH_OF |= {_INITIALS[month - 1 : month + 2]: month for month in range(1, 13)}  # DJF is dated by its middle month.

_WHOLE_YEAR = re.compile(r"m13|q05|ann(?:ual)?(?: \w+)?|year|total|avg|average|mean", re.IGNORECASE)
_UNDATED = re.compile(r"spring|summer|autumn|fall|winter|[hs]0?[12]|i{1,3}|iv", re.IGNORECASE)


def month_of(label: str) -> int | None:
    """The month, from 1, that dates a label such as "Feb", "M02", "Q1" or the running season "JFM"."""
    return _MONTH_OF.get(label.lower().replace(" ", "").removesuffix("."))


def are_dated(labels: Iterable[str]) -> bool:
    """Whether the labels give months, apart from any that stands for the whole year."""
    parts = {label for label in labels if not _WHOLE_YEAR.fullmatch(label)}
    return bool(parts) and all(map(month_of, parts))


def are_undated(labels: Iterable[str]) -> bool:
    """Whether the labels are parts of a year, such as "Spring" or "H1", that do not say when they start."""
    return all(map(_UNDATED.fullmatch, set(labels)))

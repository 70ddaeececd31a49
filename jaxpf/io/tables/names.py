"""What a column's name says, and finding a column by its name."""

import re
import unicodedata
from collections.abc import Sequence

from jaxpf.io.tables.errors import TableError, listing, option, quote

CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_TIMES = re.compile(
    r"t|time|times|date|dates|date time|datetime|time ?stamp|(?:year|quarter|month|week|day|hour|minute|second)s?"
    r"|yr|zeit|datum|jahr|temps|année|annee|fecha|año|tiempo|anno|ano|jaar|år|год|дата|время|日付|年|日期|时间"
)
_WEEKS = r"(?:bi|epi|iso|mmwr|year|calendar) ?week|(?:kalender|melde)?woche"
_COUNTERS = re.compile(rf"step|time ?step|(?:time |ref )?period|index|ref date|year ?month|yyyy(?:mm|ww)|{_WEEKS}")
_GROUPS = re.compile(r"(?:\w+ )?(?:id|group|site|station|subject|patient|unit|series|run|region|district|set)")
_FIELDS = dict.fromkeys(["mon", "mo", "mth", "mnth", "monat", "mois", "mes"], "month") | {"dy": "day", "tag": "day"}
_FIELDS |= dict(yr="year", jahr="year", yyyy="year", hr="hour", qtr="quarter", wk="week", woche="week", kw="week")
_FIELDS |= dict(yy="year", année="year", annee="year", año="year", dd="day", jour="day", día="day", dia="day")
_FIELDS |= dict(hh="hour", stunde="hour", heure="hour", hora="hour", ss="second", quartal="quarter")
_FIELDS |= {"day of year": "doy", "dayofyear": "doy", "yday": "doy", "jday": "doy", "julian day": "doy"}
# Names that are a part of the time only after the part before it: "mm" may also be rain, and "min" a minimum.
_AFTER = {"hour": dict.fromkeys(["mm", "mn", "mi", "min"], "minute"), "minute": {"sec": "second"}}
_METADATA = re.compile(
    r".*:|title|description|(?:pre ?)?units?|unit multiplier|multiplier|scale|decimals|currency|source|frequency|type"
    r"|(?:series|data) (?:id|key|code|name|type|start|end)|code|cdid|ticker|(?:important )?notes?|comments?"
    r"|last updated?|(?:release|publication) date|next release"
    r"|einheit|dimension|dezimalstellen|quelle|stand vom|kommentar|unité|fuente|unidad"
)
_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^][]*\])$")


def fold(name: str) -> str:
    """A name without its differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _stem(name: str) -> str:
    stem = _UNIT.sub("", fold(name).replace("_", " ").lstrip("#% "))
    return re.sub(r"(?<=time) (?:s|ms|sec|min|h|utc)$", "", stem)


def names_time(name: str) -> bool:
    return bool(_TIMES.fullmatch(_stem(name)))


def hints_at_time(name: str) -> bool:
    """Whether the name is of the time, or has a word for it inside, as "obs_date" has."""
    words = "dat[aeou]|time|day|week|month|quarter|year|period|when|zeit|jour|fecha|^ds$"
    return names_time(calendar_field(name)) or names_counter(name) or bool(re.search(words, fold(name)))


def names_counter(name: str) -> bool:
    """Whether the name is of a count of steps, which serves as the time where there is no other."""
    return bool(_COUNTERS.fullmatch(_stem(name)))


def names_group(name: str) -> bool:
    return bool(_GROUPS.fullmatch(_stem(name)))


def calendar_field(name: str) -> str:
    """The part of a date that a column holds, such as "year" for "Yr" or "ISO_YEAR". Any other name, folded."""
    stem = re.sub(r"^(?:iso|mmwr|epi) ?", "", _stem(name))
    return _FIELDS.get(stem, stem)


def calendar_fields(names: Sequence[str]) -> list[str]:
    """The same for neighbouring columns, which tell the month from the minute in "YY MM DD hh mm"."""
    fields = list(map(calendar_field, names))
    for at, field in enumerate(fields):
        fields[at] = _AFTER.get(fields[at - 1], {}).get(field, field) if at else field
        spelled_alike = "day" in fields or any(_stem(name) in ("yy", "yyyy") for name in names)
        if fields[at] == "mm" and "month" not in fields and spelled_alike:
            fields[at] = "month"
    return fields


def names_metadata(cell: str) -> bool:
    """Whether a row that starts with this cell describes the columns, as "Unit" or "Source:" does."""
    return bool(_METADATA.fullmatch(fold(cell))) and not names_time(cell.rstrip(":"))


def is_unit(cell: str) -> bool:
    """Whether a cell in the heading is a unit such as (mm) or m3/s."""
    return bool(_UNIT.match(cell) or re.fullmatch(r"(?![#\d])\S{0,4}[/%°^²³]\S{0,4}|[kcm]?[msg]|yyyy\S*", cell))


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The positions of the columns with this name, or else with it in another case, or else that it stands for."""
    found = [position for position, other in enumerate(names) if other == name]
    found = found or [position for position, other in enumerate(names) if fold(other) == fold(name)]
    return found or [position for position in range(len(names)) if placeholder(position) == fold(name)]


def find(name: str, names: Sequence[str], argument: str) -> int:
    """The position of the one column that matches the name."""
    found = matches(name, names)
    if len(found) > 1:
        places = listing([placeholder(position) for position in found])
        raise TableError(f"several columns are called {quote(name)}. Give {option(argument)} a position: {places}.")
    if not found:
        remedy = f"Give {option(argument)} one of {listing(names)}, or say which row holds the names with"
        raise TableError(f"there is no column {quote(name)}. {remedy} {option('header')}.")
    return found[0]


def placeholder(position: int) -> str:
    """The name of a column that has none."""
    return f"column{position + 1}"

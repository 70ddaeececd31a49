"""Several series in one table: choosing one, splitting them, and noticing them."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxpf.io.tables.cells import is_value
from jaxpf.io.tables.errors import TableError, listing, option, quote
from jaxpf.io.tables.names import find, fold, names_group, names_time
from jaxpf.io.tables.seasons import are_undated

_PART_OF_YEAR = re.compile(r"seas(?:on)?|saison|term|semester|trimest(?:er|re)|half|period")


def select(frame: pd.DataFrame, wanted: Mapping[str, str]) -> pd.DataFrame:
    """The rows that hold the wanted value in each named column, or else that value in another case or as 1.0 for 1."""
    for name, value in wanted.items():
        column = frame.iloc[:, find(name, list(frame), "where")]
        levels = list(column.unique())
        alike = [level for level in levels if fold(level).removesuffix(".0") == fold(value).removesuffix(".0")]
        if not alike:
            raise TableError(f"no row has {quote(value)} in {name!r}. Give {option('where')} one of {listing(levels)}.")
        if column.iloc[0] and (column == "").mean() > 0.5 and column[column != ""].is_unique:
            raise TableError(f"{name!r} is blank in most rows, as under merged cells. Repeat the label in each row.")
        frame = frame[column.isin([value] if value in alike else alike)]
    return frame


def spelled_alike(column: pd.Series) -> str | None:
    """A doubt about labels that differ only in case, spacing, a closing point or Unicode form."""
    seen: dict[str, str] = {}
    for label in column.unique():
        if (other := seen.setdefault(fold(label).removesuffix(".0").rstrip("."), label)) != label:
            both = f"{quote(other)} and {quote(label)} in {quote(column.name)}"
            return f"{both} are read as two series. If they are one, spell them alike."
    return None


def split(keys: pd.DataFrame) -> dict[Hashable, np.ndarray]:
    """The positions of each series' rows by its cell or tuple of cells, in the file's order. Without keys, by None."""
    groups = keys.groupby(list(keys)).indices if keys.size else {None: np.arange(len(keys))}
    return dict(sorted(groups.items(), key=lambda group: group[1][0]))


def check_one_series(times: pd.Index | None, spare: pd.DataFrame, sort: bool) -> None:
    """Refuse series that are stacked. `spare` has the columns without a role."""
    if times is not None and times.is_unique and (sort or times.is_monotonic_increasing):
        return
    labels = spare.loc[:, spare.nunique().between(2, 2 / 3 * len(spare)).to_numpy()]
    if times is None or times.is_unique:
        numbers = spare.apply(pd.to_numeric, errors="coerce") if labels.size else spare
        if keys := [key for _, key in labels.items() if _stacks(key, numbers)]:
            remedy = option("time", False) if times is None else option("sort", True)
            raise several_series(keys[:1], f" If the rows are one series, use {remedy}.")
    # A rare repeat is a slip or a change of the clocks, which some column may set apart by chance.
    elif times.duplicated().mean() > 0.02 and (keys := separating([times], labels)):
        error, name = several_series(keys), keys[0].name
        if len(keys) == 1 and _divides_years(keys[0], times):
            remedy = "Give each row a date."
            if times.is_monotonic_increasing:
                remedy = f"If the rows are in order, take them as they come with {option('time', False)}."
            raise TableError(f"times repeat, and {quote(name)} seems to name parts of the year. {remedy}")
        if is_value(keys[0].iloc[0]) and not names_group(name):
            parts = f"list the parts in {option('time')}, with a {option('date_format')} ('%Y %m' for a month)"
            error = TableError(f"times repeat. If {quote(name)} is part of them, {parts}. If not, {error.args[0]}")
        raise error


def _divides_years(key: pd.Series, times: pd.Index) -> bool:
    """Whether the times are years, and the labels that tell their rows apart are seasons or terms without a date."""
    if times.dtype.kind != "i" or not 1600 <= times.min() <= times.max() < 2200:
        return False
    return are_undated(key) or bool(_PART_OF_YEAR.fullmatch(fold(key.name)))


def separating(known: list, columns: pd.DataFrame) -> list[pd.Series]:
    """The columns that tell apart the rows which agree in the `known` arrays. Text is tried before whole numbers."""
    candidates = [column for _, column in columns.items()]
    codes = pd.DataFrame(dict(enumerate(pd.factorize(cells)[0] for cells in [*candidates, *known])))
    texts = [at for at, column in enumerate(candidates) if not all(map(is_value, filter(None, column[:200])))]
    wholes = [at for at, column in enumerate(candidates) if not re.search(r"\.\d*[1-9]", " ".join(column[:200]))]
    chosen = list(codes)[len(candidates) :]
    left = repeats = codes.duplicated(chosen).sum()
    for pool in (texts, wholes):
        while pool and left > 0.01 * repeats:
            fewest, _, best = min((codes.duplicated([*chosen, at]).sum(), codes[at].max(), at) for at in pool)
            if fewest > 0.9 * left:
                break
            left, chosen = fewest, [*chosen, best]
    return [column for at, column in enumerate(candidates) if at in chosen and left <= 0.1 * repeats]


def _stacks(key: pd.Series, numbers: pd.DataFrame) -> bool:
    """Whether labels come in blocks or have a count that starts anew for each, and no column counts throughout."""
    if (key == "").any() or names_time(key.name) or (is_value(key.iloc[0]) and not names_group(key.name)):
        return False
    counts_anew = (numbers.groupby(key.to_numpy()).diff() > 0).sum() == len(key) - key.nunique()
    in_blocks = (key != key.shift()).sum() == key.nunique() and key.duplicated(keep=False).all()
    return (in_blocks or counts_anew.any()) and not (numbers.diff()[1:] > 0).all().any()


def several_series(keys: list[pd.Series], otherwise: str = "") -> TableError:
    """The error that names the columns of groups, and the options that use them."""
    first = {key.name: str(key.iloc[0]) for key in keys}
    return TableError(
        f"the table holds several series, told apart by {listing(list(first))}. Pick one, as with "
        f"{option('where', first)}, or read them all with {option('group', list(first))}.{otherwise}"
    )

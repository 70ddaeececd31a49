"""Which coordinates get a panel, and a word about those that do not."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxpf.plots.style import MOST_PANELS

Coordinates = str | Sequence[str] | None
_MOST_NAMED = 8  # What fits on a line of a figure.


class Choice(NamedTuple):
    """The positions to draw, in order, and the names of the rest."""

    shown: list[int]
    omitted: list[str]


def _wanted(coordinates: Coordinates) -> list[str]:
    return [coordinates] if isinstance(coordinates, str) else [str(name) for name in coordinates or ()]


def _covered(wanted: str, names: Sequence[str]) -> list[int]:
    """A name covers all that lies under it: "x" stands for "x[0]", "x[1]" and "x.north"."""
    return [at for at, name in enumerate(names) if name == wanted or name.startswith((f"{wanted}[", f"{wanted}."))]


def check(coordinates: Coordinates, names: Sequence[str]) -> None:
    """Refuse a name that covers no coordinate."""
    for wanted in _wanted(coordinates):
        if not _covered(wanted, names):
            raise ValueError(
                f"There is no coordinate {wanted!r} to draw. Give coordinates= some of: {_listed(names, 40)}."
            )


def choose(names: Sequence[str], coordinates: Coordinates, dull: Collection[int] = ()) -> Choice:
    """Those of `names` that the user asked for, in the order asked.

    If none was, `MOST_PANELS` of them, with x2 before x10. Each part of the state gets one panel before any gets a
    second, and the `dull` positions come last.
    """
    shown = list(dict.fromkeys(at for wanted in _wanted(coordinates) for at in _covered(wanted, names)))
    order = sorted(range(len(names)), key=lambda at: _natural(names[at]))
    if not shown:
        seen, turn = Counter[str](), {}
        for at in order:
            part = names[at].partition("[")[0]
            turn[at] = at in dull, seen[part]
            seen[part] += at not in dull
        first = sorted(order, key=turn.__getitem__)[:MOST_PANELS]
        shown = [at for at in order if at in first]
    return Choice(shown, [names[at] for at in order if at not in shown])


def choose_columns(names: Sequence[str], coordinates: Coordinates) -> Choice:
    """The same for observed coordinates, which keep the order of the data."""
    if any(_covered(wanted, names) for wanted in _wanted(coordinates)):
        return choose(names, coordinates)
    return Choice(list(range(len(names)))[:MOST_PANELS], list(names[MOST_PANELS:]))


def _natural(name: str) -> list[str | int]:
    return [int(part) if at % 2 else part.casefold() for at, part in enumerate(re.split(r"(\d+)", name))]


def _listed(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def left_out(omitted: Sequence[str]) -> str:
    """A sentence that names what was not drawn; empty if all was."""
    return f"Not drawn: {_listed(omitted, _MOST_NAMED)}." if omitted else ""

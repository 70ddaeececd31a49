"""The pieces of the page: numbers, tables and figures."""

import contextlib
import math
import pathlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.verdicts import Estimate, is_close

FIGURES = "figures/paper"


class Section(NamedTuple):
    """One experiment's part of the page."""

    title: str
    verdicts: dict[str, str]
    runs: str
    """Ours, and the paper's."""
    parts: list[str]


def number(ours: Estimate) -> str:
    """A mean to the second digit of its standard error, and to five digits at most."""
    mean, error = ours
    if not error:
        return f"{mean:,.5g} ± 0"
    places = max(0, 1 - math.floor(math.log10(max(error, abs(mean) / 1000))))
    return f"{mean:,.{places}f} ± {error:,.{places}f}"


def marked(ours: Estimate, reference: float) -> str:
    """Ours, in bold unless it is close to the reference."""
    return number(ours) if is_close(ours, reference) else f"**{number(ours)}**"


def beside(ours: Estimate, reference: float) -> str:
    """Ours, with the reference in brackets."""
    return f"{marked(ours, reference)} ({reference:,.5g})"


def span(values: Iterable[int]) -> str:
    """The least and the greatest, or the only one."""
    values = list(values)
    return " to ".join(f"{value:,}" for value in sorted({min(values), max(values)}))


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [" | ".join(f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in row) for row in (header, *rows)]
    return "\n".join([f"| {lines[0]} |", "|" + "---|" * len(header), *(f"| {line} |" for line in lines[1:])])


def link(name: str, description: str) -> str:
    """To a figure."""
    return f"![{description}]({FIGURES}/{name}.png)"


@contextlib.contextmanager
def panels(folder: pathlib.Path, name: str, columns: int, rows: int = 1, **shared: Any) -> Iterator[Any]:
    """A flat array of axes, saved on leaving under the page's ``folder``."""
    figure = Figure(figsize=(min(3.4 * columns, 10.2), 2.8 + 1.1 * (rows - 1)), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    yield axes
    (folder / FIGURES).mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / FIGURES / f"{name}.png", dpi=80, metadata={"Software": None})


def curve(axis: Any, xs: Sequence[float], estimates: Sequence[Estimate], **style: Any) -> None:
    """Means with bars of one standard error."""
    means, errors = np.transpose(estimates)
    axis.errorbar(xs, means, errors, **({"marker": "o", "markersize": 3, "linewidth": 1.2} | style))

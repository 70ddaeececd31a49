"""What all pictures share. No matplotlib setting is changed."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

BLUE, ORANGE, GREEN, RED, INK, GREY = "#1f6fb2", "#d9791c", "#2b8a5e", "#c0362c", "#2a2f36", "#9aa3ad"
WIDTH = 8.0
MOST_PANELS = 6
"""Of a state's or an observation's coordinates, no more than these are drawn unless the user names them."""


def literal(text: Any, longest: int = 36) -> str:
    """A user's text, made short and printable, and safe from being read as mathtext."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return (shown if len(shown) <= longest else shown[: longest - 1] + "…").replace("$", r"\$")


def canvas(figure: Figure | None, height: float, width: float = WIDTH) -> Figure:
    """The figure to draw on, at this size in inches."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def dress(axes: Axes, title: str) -> None:
    """Give a panel its title, which is already ``literal``, and a light frame."""
    axes.set_title(title, loc="left", fontsize=10, color=INK)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(which="both", labelsize=8.5, color=GREY)
    axes.grid(axis="y", color="#e8ebee", linewidth=0.6)
    axes.set_axisbelow(True)


def legend(axes: Axes) -> None:
    """A legend in one row, level with the title, where it hides no data."""
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize=8.5, borderaxespad=0, columnspacing=1
    )


def plain_numbers(axis: Any) -> None:
    """Label a logarithmic axis with numbers in place of powers."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def caption(figure: Figure, text: str) -> None:
    """A line of small print above the panels, if there is any text."""
    if text:
        figure.suptitle(literal(text, 130), fontsize=9, color=INK)


def label_time(axes: Axes, times: np.ndarray, name: str) -> None:
    """Give the lowest panel its axis of dates or numbers."""
    if times.dtype.kind == "M":
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    elif times.dtype.kind in "iu":
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.set_xlabel(literal(name, 80), fontsize=9)

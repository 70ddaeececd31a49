"""Pictures of calibration: histograms and autocorrelation, with the bands that a right filter stays in."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from jaxpf.plots import choice, style, tracks
from jaxpf.plots.choice import Coordinates
from jaxpf.results.result import Result

COVERAGE = 0.95
"""Of each bar on its own."""
_LAGS, _MOST_BARS = 15, 21


def _bars(axes: Axes, centres: np.ndarray, heights: np.ndarray, width: Any, low: Any, high: Any) -> None:
    outside = (heights < low) | (heights > high)
    axes.bar(centres, heights, 0.8 * width, color=np.where(outside, style.RED, style.BLUE).tolist(), alpha=0.85)
    edges = np.append(centres - width / 2, (centres + width / 2)[-1])
    low, high = (np.broadcast_to(edge, centres.shape) for edge in (low, high))
    axes.stairs(high, edges, baseline=low, fill=True, color=style.GREY, alpha=0.35, zorder=0.8)


def _binomial_interval(trials: int, chances: np.ndarray) -> list[np.ndarray]:
    """As ``scipy.stats.binom.interval``, whose module takes longer to import than the report takes to draw."""
    distinct, places = np.unique(chances.round(12), return_inverse=True)
    below = special.bdtr(np.arange(trials + 1)[:, None], trials, distinct)
    return [(below < level).sum(axis=0)[places] for level in ((1 - COVERAGE) / 2, (1 + COVERAGE) / 2)]


def _histogram(axes: Axes, values: np.ndarray, edges: np.ndarray) -> None:
    widths = np.diff(edges)
    low, high = _binomial_interval(len(values), widths / widths.sum())
    _bars(axes, edges[:-1] + widths / 2, np.histogram(values, edges)[0], widths, low, high)
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def _autocorrelation(axes: Axes, values: np.ndarray) -> None:
    lags = np.arange(1, min(_LAGS, len(values) // 2) + 1)
    if lags.size and values.std() > 0:
        centred = values - values.mean()
        found = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
        limit = special.ndtri((1 + COVERAGE) / 2) / len(values) ** 0.5
        _bars(axes, lags, found, 1, -limit, limit)
    axes.use_sticky_edges = False
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))


def calibration(result: Result, *, figure: Figure | None = None, coordinates: Coordinates = None) -> Figure:
    """Draw histograms of the ranks and PITs, and their autocorrelation, in a row for each observed coordinate.

    For a calibrated filter, each bar ends in the grey band with a probability of 95%. Those that do not are red. A U
    shape means that the predictions were too narrow, a hump too wide, and a slope off to one side.

    Args:
        result: one run under a controller, or from ``estimate``.
        figure: an empty figure to draw on. By default a new pyplot figure.
        coordinates: the observed columns to draw; by default the first six.

    Returns:
        The matplotlib figure.

    Raises:
        TypeError: if ``result`` is not a ``Result``.
        ValueError: if it has no ranks and no PITs.

    Examples:
        >>> calibration(jaxpf.run(key, model, ys, jaxpf.control.Fixed(1000)))  # doctest: +SKIP
    """
    tracks.require_run(result)
    given = {"rank": result.rank, "PIT": result.pit}
    found = {kind: tracks.columns(values).T.astype(float) for kind, values in given.items() if values is not None}
    if not found:
        raise ValueError("The result has no ranks or PITs. Run the filter with a controller, such as control.Fixed.")
    finest = list(found)[-1]
    names = tracks.observed_names(result, len(found[finest]))
    choice.check(coordinates, [*names, *tracks.state_names(result.mean)])
    shown, omitted = choice.choose_columns(names, coordinates)
    figure = style.canvas(figure, 1.9 * len(shown) + 0.3)
    for at, row in zip(shown, figure.subplots(len(shown), len(found) + 1, squeeze=False), strict=True):
        seen = {kind: values[at][values[at] >= 0] for kind, values in found.items()}
        for axes, (kind, values) in zip(row, seen.items(), strict=False):
            if kind == "rank":
                ranks = result.draws + 1
                edges = np.append(np.arange(0, ranks, -(-ranks // _MOST_BARS)), ranks) - 0.5
                axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
            else:
                edges = np.linspace(0, 1, 11 if len(values) < 1000 else 21)
            _histogram(axes, values, edges)
            style.dress(axes, f"Ranks among {result.draws} draws" if kind == "rank" else "PITs")
        _autocorrelation(row[-1], seen[finest])
        style.dress(row[-1], f"{finest[0].upper()}{finest[1:]} autocorrelation by lag")
        if len(names) > 1:
            row[0].set_ylabel(style.literal(names[at], 20), fontsize=9)
    style.caption(figure, choice.left_out(omitted))
    return figure

"""Pictures over time: the estimate, the data, the count and the tests."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpf.panel import Series
from jaxpf.plots import choice, style, tracks
from jaxpf.plots.choice import Coordinates
from jaxpf.plots.style import BLUE, GREEN, GREY, INK, ORANGE, RED, literal
from jaxpf.plots.tracks import Track
from jaxpf.records import PyTree
from jaxpf.results.result import Result

Panel = tuple[float, Callable[[Axes, np.ndarray], None]]
"""A height in inches, and what draws on the axes given the times."""


def _line(axes: Axes, times: np.ndarray, values: Any, **look: Any) -> None:
    shown = tracks.extremes(values := np.asarray(values))
    look.setdefault("marker", "." if len(values) == 1 else "")
    look.setdefault("linewidth", 1.4 if len(values) < 400 else 0.7)
    axes.plot(times[shown], values[shown], **look)


def _track(track: Track, title: str, truth: np.ndarray | None, axes: Axes, times: np.ndarray) -> None:
    if track.data is not None:
        size = 3 if len(times) < 400 else 1.5
        _line(
            axes,
            times,
            track.beside(track.data),
            linestyle="",
            marker="o",
            markersize=size,
            markeredgewidth=0,
            color=INK,
            label="data",
        )
    if truth is not None:
        _line(axes, times, track.beside(truth), color=ORANGE, linewidth=0.9, label="truth")
    if track.centre is not None:
        _line(axes, times, track.centre, color=BLUE, label="mean")
    if track.band is not None:
        low, high, name = track.band
        colour = GREEN if track.centre is None else BLUE
        axes.fill_between(*tracks.envelope(times, low, high), color=colour, alpha=0.22, linewidth=0, label=name)
    style.dress(axes, title)
    style.legend(axes)


def _estimate_panels(
    result: Result, observations: Any, states: Any, coordinates: Coordinates, predictions: bool
) -> tuple[list[Panel], list[str]]:
    """The panels, and the names of the coordinates that have none."""
    hidden, observed = tracks.state_tracks(result), tracks.data_tracks(result, observations)
    truths: Any = [None] * len(hidden) if states is None else tracks.columns(states).T
    if states is not None and truths.shape != (len(hidden), len(result.num_particles)):
        raise ValueError("states must have the form of result.mean. Pass the states that jaxpf.simulate gave.")
    hidden_names, observed_names = [track.name for track in hidden], [track.name for track in observed]
    choice.check(coordinates, hidden_names + observed_names)
    constant = {at for at, track in enumerate(hidden) if np.ptp(np.asarray(track.centre, float)) == 0}
    of_state = choice.choose(hidden_names, coordinates, dull=constant)
    of_data = choice.choose_columns(observed_names, coordinates)

    panels: list[Panel] = []
    alone = observed = [observed[at] for at in of_data.shown]
    for at in of_state.shown:
        track, title = hidden[at], f"Filtered {literal(hidden[at].name)}"
        if followed := next((other for other in alone if tracks.follows(track, other)), None):
            track, title = track._replace(data=followed.data), f"{title}, over {literal(followed.name)}"
            alone = [other for other in alone if other is not followed]
        panels.append((2.4 if len(hidden) == 1 else 1.6, functools.partial(_track, track, title, truths[at])))
    for track in observed:
        if any(track is other for other in alone) or (predictions and track.band):
            title = literal(track.name) + (", and its prediction one step ahead" if track.band else "")
            panels.append((1.8, functools.partial(_track, track, title, None)))
    return panels, of_state.omitted + of_data.omitted


def _count(result: Result, axes: Axes, times: np.ndarray) -> None:
    count = np.asarray(result.num_particles)
    _line(axes, times, count, color=ORANGE, linewidth=1.4, drawstyle="steps-mid", label="in use", zorder=3)
    if result.ess is not None:
        _line(axes, times, result.ess, color=GREY, linewidth=0.7, label="effective")
    trouble = np.asarray(result.log_predictive) == -np.inf
    if result.unexplained is not None:
        trouble = trouble | np.asarray(result.unexplained)
    if (where := np.flatnonzero(trouble)).size:
        where = where[:: -(-where.size // tracks.BINS)]
        axes.plot(times[where], count[where], "x", color=RED, markersize=5, label="unexplained", zorder=4)
    axes.set_yscale("log", base=2)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, count.min() / 2.1), max(high, count.max() * 1.3))
    style.plain_numbers(axes.yaxis)
    style.dress(axes, "Particles")
    style.legend(axes)


def _tests(result: Result, axes: Axes, times: np.ndarray) -> None:
    blocks = result.blocks
    every = -(-len(blocks.end) // tracks.BINS)
    size = 4 if len(blocks.end) < 100 else 1.5
    axes.plot(times[blocks.end[::every] - 1], blocks.p_value[::every], "o", color=BLUE, markersize=size)
    axes.set_ylim(-0.06, 1.06)
    style.dress(axes, "p-value of each block's test" if every == 1 else f"p-value of one block in {every}")


def _stack(result: Result, panels: list[Panel], figure: Figure | None, omitted: Sequence[str] = ()) -> Figure:
    heights, (times, name) = [height for height, _ in panels], tracks.time_axis(result)
    figure = style.canvas(figure, sum(heights) + 0.5)
    rows = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, (_, draw) in zip(rows, panels, strict=True):
        axes.margins(x=0.01)
        draw(axes, times)
    style.label_time(rows[-1], times, name)
    style.caption(figure, choice.left_out(omitted))
    return figure


def estimate(
    result: Result,
    observations: Series | None = None,
    *,
    states: PyTree = None,
    figure: Figure | None = None,
    coordinates: Coordinates = None,
) -> Figure:
    """Draw the filtered mean and its band, with the data.

    The band spans the outermost ``quantiles`` of the run, or else two standard deviations. Data are drawn over a state
    that is on their scale. With quantiles, they also get a panel with the band that was predicted for them.

    Args:
        result: one run, from ``run`` or ``estimate``.
        observations: the data that were filtered, with shape ``(steps, ...)``.
        states: the true states from ``simulate``, shaped like ``result.mean``.
        figure: an empty figure to draw on. By default a new pyplot figure.
        coordinates: the parts of the state and the observed columns to draw, in order, such as ``["I", "x[7]"]``. Of a
            kind that it does not name, six are drawn.

    Returns:
        The matplotlib figure.

    Raises:
        TypeError: if ``result`` is not a ``Result``.
        ValueError: if it has no mean, the shapes differ, or ``coordinates`` names nothing.

    Examples:
        >>> import jax, jaxpf
        >>> flow = jaxpf.data.nile()
        >>> result = jaxpf.run(jax.random.key(0), jaxpf.models.local_level(), flow, 256)
        >>> len(estimate(result, flow, figure=Figure()).axes)
        1
    """
    tracks.require_run(result)
    panels, omitted = _estimate_panels(result, observations, states, coordinates, predictions=True)
    return _stack(result, panels, figure, omitted)


def counts(result: Result, *, figure: Figure | None = None) -> Figure:
    """Draw the number of particles and the effective sample size over time, above each block's p-value.

    Args:
        result: one run, from ``run`` or ``estimate``.
        figure: an empty figure to draw on. By default a new pyplot figure.

    Returns:
        The matplotlib figure.

    Raises:
        TypeError: if ``result`` is not a ``Result``.

    Examples:
        >>> import jax, jaxpf
        >>> flow = jaxpf.data.nile()
        >>> result = jaxpf.run(jax.random.key(0), jaxpf.models.local_level(), flow, 256)
        >>> len(counts(result, figure=Figure()).axes)
        1
    """
    tracks.require_run(result)
    panels: list[Panel] = [(1.9, functools.partial(_count, result))]
    if result.blocks.end.size:
        panels.append((1.2, functools.partial(_tests, result)))
    return _stack(result, panels, figure)


def overview(
    result: Result,
    observations: Series | None = None,
    *,
    states: PyTree = None,
    figure: Figure | None = None,
    coordinates: Coordinates = None,
) -> Figure:
    """Draw the filtered mean, its band and the number of particles in one small picture.

    Args:
        result: one run, from ``run`` or ``estimate``.
        observations: the data that were filtered, with shape ``(steps, ...)``.
        states: the true states from ``simulate``, shaped like ``result.mean``.
        figure: an empty figure to draw on. By default a new pyplot figure.
        coordinates: the parts of the state and the observed columns to draw, in order, such as ``["I", "x[7]"]``. Of a
            kind that it does not name, six are drawn.

    Returns:
        The matplotlib figure.

    Raises:
        TypeError: if ``result`` is not a ``Result``.
        ValueError: if it has no mean, the shapes differ, or ``coordinates`` names nothing.

    Examples:
        >>> import jax, jaxpf
        >>> flow = jaxpf.data.nile()
        >>> result = jaxpf.run(jax.random.key(0), jaxpf.models.local_level(), flow, 256)
        >>> len(overview(result, flow, figure=Figure()).axes)
        2
    """
    tracks.require_run(result)
    panels, omitted = _estimate_panels(result, observations, states, coordinates, predictions=False)
    return _stack(result, [*panels, (1.1, functools.partial(_count, result))], figure, omitted)

"""Pictures of simulated paths: a forecast after the data, and the model's own simulations over them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpf.inference.arguments import checked_model
from jaxpf.inference.forecast import Forecast
from jaxpf.inference.forecast import forecast as simulate_onward
from jaxpf.inference.series import prepare
from jaxpf.inference.values import as_numbers
from jaxpf.model import Model
from jaxpf.panel import Series
from jaxpf.plots import choice, style, tracks
from jaxpf.plots.choice import Coordinates
from jaxpf.results.labels import labels_of

_SHARES = (0.9, 0.5)


class _Times(NamedTuple):
    """Where the paths and the data are drawn, and the name of that axis."""

    of_paths: np.ndarray
    of_data: np.ndarray | None
    name: str = "time"


def _draw(
    paths: Forecast,
    shown: int,
    observations: Any,
    times: _Times,
    title: str,
    figure: Figure | None,
    coordinates: Coordinates,
) -> Figure:
    drawn, labels = tracks.columns(paths.observations, lead=2), labels_of(observations) or paths.labels
    size, data = drawn.shape[-1], None
    if observations is not None and times.of_data is not None:
        data = tracks.columns(as_numbers("observations", getattr(observations, "observations", observations)))
        if data.shape != (expected := (len(times.of_data), size)):
            raise ValueError(f"observations has shape {data.shape}, not {expected}. Pass the filtered data.")
    names = [f"observation{f'[{at}]' * (size > 1)}" for at in range(size)]
    names = list(map(str, labels.columns)) if labels and labels.columns else names
    choice.check(coordinates, names)
    chosen, omitted = choice.choose_columns(names, coordinates)
    figure = style.canvas(figure, 0.6 + (2.6 if size == 1 else 1.7) * len(chosen))
    for at, axes in zip(chosen, figure.subplots(len(chosen), sharex=True, squeeze=False)[:, 0], strict=True):
        _paths(axes, times.of_paths, drawn[..., at], shown)
        if data is not None:
            axes.plot(times.of_data, data[:, at], "o", markersize=3, markeredgewidth=0, color=style.INK, label="data")
        style.dress(axes, title.format(style.literal(names[at])))
        style.legend(axes)
    style.label_time(axes, times.of_paths, times.name)
    style.caption(figure, choice.left_out(omitted))
    return figure


def _paths(axes: Axes, times: np.ndarray, values: np.ndarray, shown: int) -> None:
    for share in _SHARES:
        edges = np.nanquantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)
        look = {"alpha": 0.6 - share / 2, "linewidth": 0, "label": f"{share:.0%} band"}
        axes.fill_between(*tracks.envelope(times, *edges), color=style.BLUE, **look)  # type: ignore[arg-type]
    axes.plot(times, values[:shown].T, color=style.BLUE, linewidth=0.5, alpha=0.6, marker="." * (len(times) == 1))


def _times_of(paths: Forecast, observations: Any) -> _Times:
    """The data's own dates and their continuation if both are known, and else the model's times."""
    labels = labels_of(observations)
    future = tracks.drawable(paths.dates)
    past = tracks.drawable(labels.index if labels else paths.past_dates)
    if future and observations is None:
        return _Times(future[0], None, future[1])
    if future and past and (future[0].dtype.kind == "M") == (past[0].dtype.kind == "M"):
        return _Times(future[0], past[0], future[1])
    if (
        paths.past_times is None and observations is not None
    ):  # a stream's, taken to have had the spacing of what follows
        gap = paths.times[1] - paths.times[0] if len(paths.times) > 1 else 1
        steps = len(getattr(observations, "observations", observations))
        return _Times(paths.times, paths.times[0] - gap * np.arange(steps, 0, -1))
    return _Times(paths.times, paths.past_times)


def forecast(
    paths: Forecast,
    observations: Series | None = None,
    *,
    shown: int = 5,
    figure: Figure | None = None,
    coordinates: Coordinates = None,
) -> Figure:
    """Draw the bands of a forecast and some of its paths. The axis has the forecast's ``dates``, if it has any.

    Args:
        paths: from ``jaxpf.forecast``.
        observations: the data that the forecast follows, with shape ``(steps, ...)``.
        shown: how many single paths to draw.
        figure: an empty figure to draw on. By default a new pyplot figure.
        coordinates: the observed columns to draw; by default the first six.

    Returns:
        The matplotlib figure.

    Raises:
        TypeError: if ``paths`` is not a ``Forecast``.
        ValueError: if ``observations`` has other coordinates than the forecast.

    Examples:
        >>> forecast(jaxpf.forecast(key, model, ys, steps=10), ys)  # doctest: +SKIP
    """
    if not isinstance(paths, Forecast):
        raise TypeError(f"paths must come from jaxpf.forecast, not be a {type(paths).__name__}.")
    return _draw(paths, shown, observations, _times_of(paths, observations), "Forecast of {}", figure, coordinates)


def simulations(
    key: jax.Array,
    model: Model,
    observations: Series,
    *,
    shown: int = 20,
    figure: Figure | None = None,
    coordinates: Coordinates = None,
    **series: Any,
) -> Figure:
    """Draw the data over simulations from the model, to show whether it could have produced them.

    The bands are those of 1,000 simulations, which have not seen the data.

    Args:
        key: a JAX random key.
        model: the state-space model.
        observations: the data, with shape ``(steps, ...)``.
        shown: how many single simulations to draw.
        figure: an empty figure to draw on. By default a new pyplot figure.
        coordinates: the observed columns to draw; by default the first six.
        **series: the series' ``times`` and ``inputs``, each with a row for each step, and its ``start_time``.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: if ``observations`` has other coordinates than the model's.

    Examples:
        >>> simulations(key, jaxpf.models.flu(), jaxpf.data.flu())  # doctest: +SKIP
    """
    data = prepare(checked_model(model), observations, **series)
    steps, times, start = len(data.observations), None, None
    if data.time is not None:
        start = float(data.time[0]) - float(data.dt[0])
        times = start + np.cumsum(data.dt, dtype=float)
    paths = simulate_onward(key, model, steps=steps, future_times=times, future_inputs=data.inputs, start_time=start)
    labels = labels_of(observations)
    places, name = tracks.drawable(labels.index if labels and "times" not in series else None) or (paths.times, "time")
    return _draw(paths, shown, observations, _Times(places, places, name), "Simulations of {}", figure, coordinates)

"""Pictures of simulated paths: a forecast after the data, and the model's own simulations over them."""

from typing import Any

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
from jaxpf.plots import style, tracks
from jaxpf.results.labels import labels_of

_SHARES = (0.9, 0.5)


def _draw(paths: Forecast, shown: int, observations: Any, times: Any, title: str, figure: Figure | None) -> Figure:
    drawn, labels = tracks.columns(paths.observations, lead=2), labels_of(observations)
    size, data = drawn.shape[-1], None
    if observations is not None:
        data = tracks.columns(as_numbers("observations", getattr(observations, "observations", observations)))
        if data.shape != (len(times), size):
            raise ValueError(f"observations has shape {data.shape}, not {(len(times), size)}. Pass the filtered data.")
    names = (
        labels.columns if labels and labels.columns else [f"observation{f'[{at}]' * (size > 1)}" for at in range(size)]
    )
    panels = min(size, style.MOST_PANELS)
    figure = style.canvas(figure, 0.6 + (2.6 if size == 1 else 1.7) * panels)
    for at, axes in enumerate(figure.subplots(panels, sharex=True, squeeze=False)[:, 0]):
        _paths(axes, paths.times, drawn[..., at], shown)
        if data is not None:
            axes.plot(times, data[:, at], "o", markersize=3, markeredgewidth=0, color=style.INK, label="data")
        style.dress(axes, title.format(style.literal(names[at])))
        style.legend(axes)
    axes.set_xlabel("time")
    style.note_omitted(figure, size)
    return figure


def _paths(axes: Axes, times: np.ndarray, values: np.ndarray, shown: int) -> None:
    for share in _SHARES:
        edges = np.nanquantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)
        look = {"alpha": 0.6 - share / 2, "linewidth": 0, "label": f"{share:.0%} band"}
        axes.fill_between(*tracks.envelope(times, *edges), color=style.BLUE, **look)  # type: ignore[arg-type]
    axes.plot(times, values[:shown].T, color=style.BLUE, linewidth=0.5, alpha=0.6, marker="." * (len(times) == 1))


def forecast(paths: Forecast, observations: Any = None, *, shown: int = 5, figure: Figure | None = None) -> Figure:
    """The bands of a forecast and ``shown`` of its paths, after the ``observations`` that it followed."""
    if not isinstance(paths, Forecast):
        raise TypeError(f"paths must come from jaxpf.forecast, not be a {type(paths).__name__}.")
    past = paths.past_times
    if past is None and observations is not None:  # a stream's, taken to have had the spacing of what follows
        gap = paths.times[1] - paths.times[0] if len(paths.times) > 1 else 1
        past = paths.times[0] - gap * np.arange(len(observations), 0, -1)
    return _draw(paths, shown, observations, past, "Forecast of {}", figure)


def simulations(
    key: jax.Array, model: Model, observations: Any, *, shown: int = 20, figure: Figure | None = None, **series: Any
) -> Figure:
    """The data over ``shown`` simulations from the model, and the bands of 1,000. They have not seen the data.

    ``series`` is ``times``, ``inputs`` and ``start_time``, as in ``run``.
    """
    data = prepare(checked_model(model), observations, **series)
    steps, times, start = len(data.observations), None, None
    if data.time is not None:
        start = float(data.time[0]) - float(data.dt[0])
        times = start + np.cumsum(data.dt, dtype=float)
    paths = simulate_onward(key, model, steps=steps, future_times=times, future_inputs=data.inputs, start_time=start)
    return _draw(paths, shown, observations, paths.times, "Simulations of {}", figure)

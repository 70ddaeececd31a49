"""Curves with error bars from a sweep."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jaxpf.plots import style
from jaxpf.plots.style import literal


def _spans_decades(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return values.size > 1 and values.min() > 0 and values.max() >= 10 * values.min()


def _chosen(sweep: Any, y: str | None, x: str | None) -> tuple[xr.DataArray, str]:
    """The values with ``x`` and ``run`` as their last dimensions, and the name of ``x``."""
    if not isinstance(sweep, xr.Dataset) or "run" not in sweep.dims:
        raise TypeError("sweep must be a dataset from jaxpf.sweep, with its run dimension.")
    y = y or ("mse" if "mse" in sweep else "log_likelihood")
    if y not in sweep.data_vars:
        raise ValueError(f"The sweep has no {y!r}. Choose y from: {', '.join(map(str, sweep.data_vars))}.")
    values = sweep[y].astype(float)
    if "finished" in sweep:
        values = values.where(sweep["finished"])
    axes = [str(dim) for dim in values.dims if dim != "run"]
    if not axes:
        raise ValueError(f"{y} has nothing to be drawn against. Give the sweep a grid, or keep a field for each step.")
    x = x or ("step" if "step" in axes else axes[0])
    if x not in axes:
        raise ValueError(f"{y} has no dimension {x!r}. Choose x from: {', '.join(axes)}.")
    return values.transpose(..., x, "run"), x


def _means(values: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The means over the runs, which are the last dimension, and two standard errors."""
    with np.errstate(invalid="ignore", divide="ignore"):
        runs = values.count("run").values
        means = np.nansum(values, axis=-1) / runs
        return means, 2 * np.sqrt(np.nansum((values.values - means[..., None]) ** 2, axis=-1) / (runs - 1) / runs)


def _settings(values: xr.DataArray, cell: tuple[int, ...]) -> str:
    return ", ".join(literal(f"{dim} = {values[dim].values[at]}") for dim, at in zip(values.dims, cell, strict=False))


def _against_spending(sweep: xr.Dataset, y: str | None, x: str, figure: Figure | None) -> Figure:
    """A point for each cell, at the mean of what its runs spent."""
    values, _ = _chosen(sweep, y, "particles" if "particles" in sweep.dims else None)
    if "step" in values.dims or not set(sweep[x].dims) <= set(values.dims):
        raise ValueError(f"To be drawn against each other, {values.name} and {x} must be one number for each run.")
    means, errors = _means(values)
    spent, _ = _means(sweep[x].astype(float).broadcast_like(values).where(values.notnull()).transpose(*values.dims))
    figure = style.canvas(figure, 3.2)
    axes, handles, names = figure.subplots(), [], []
    counts = values[values.dims[-2]].values
    for cell in np.ndindex(means.shape[:-1]):
        order = np.argsort(spent[cell])
        places, mean = spent[cell][order], np.where(np.isfinite(means[cell]), means[cell], np.nan)[order]
        handles += axes.plot(places, mean, "o-" if counts.dtype.kind in "iuf" else "o", markersize=4)
        axes.errorbar(places, mean, errors[cell][order], fmt="none", capsize=3, color=handles[-1].get_color())
        for count, point in zip(counts[order], zip(places, mean, strict=True), strict=True):
            axes.annotate(literal(count), point, (4, 4), textcoords="offset points", fontsize=7, color=style.INK)
        names.append(_settings(values, cell))
    if _spans_decades(spent):
        axes.set_xscale("log")
    _finish(axes, values, means, handles, names, x)
    return figure


def curves(sweep: xr.Dataset, y: str | None = None, *, x: str | None = None, figure: Figure | None = None) -> Figure:
    """Draw a sweep's means over its runs, with two standard errors, and a curve for each other setting.

    Args:
        sweep: the dataset from ``jaxpf.sweep``.
        y: the variable to draw; by default "mse" if there is one, and else "log_likelihood".
        x: the axis to draw it against; by default "step" or the grid's first. It may also be what the runs spent,
            "seconds" or "cost". Each curve then joins the particle counts of one method.
        figure: an empty figure to draw on. By default a new pyplot figure.

    Returns:
        The matplotlib figure.

    Raises:
        TypeError: if ``sweep`` is not such a dataset.
        ValueError: if it has no such ``y`` or ``x``.

    Examples:
        >>> curves(jaxpf.sweep(key, model, runs=100, steps=200, grid={"particles": [16, 64, 256]}))  # doctest: +SKIP
    """
    if isinstance(sweep, xr.Dataset) and x in sweep.data_vars:
        return _against_spending(sweep, y, str(x), figure)
    values, x = _chosen(sweep, y, x)
    if values[x].dtype.kind in "iuf":
        values = values.sortby(x)
    means, errors = _means(values)
    ticks, numeric = values[x].values, values[x].dtype.kind in "iuf"
    places = ticks if numeric else np.arange(len(ticks))
    figure = style.canvas(figure, 3.2)
    axes, handles, names = figure.subplots(), [], []
    cells = list(np.ndindex(means.shape[:-1]))
    for number, cell in enumerate(cells):
        beside = (
            0 if numeric else 0.4 * ((number + 0.5) / len(cells) - 0.5)
        )  # so that named points do not cover each other
        mean, error = means[cell], errors[cell]
        mean = np.where(np.isfinite(mean), mean, np.nan)
        if len(ticks) > 40:
            handles += axes.plot(places, mean, linewidth=1)
            axes.fill_between(
                places, mean - error, mean + error, color=handles[-1].get_color(), alpha=0.25, linewidth=0
            )
        else:
            handles += axes.plot(places + beside, mean, "o-" if numeric else "o", markersize=4)
            axes.errorbar(places + beside, mean, error, fmt="none", capsize=3, color=handles[-1].get_color())
        names.append(_settings(values, cell))
    if numeric and x != "step" and _spans_decades(ticks):
        axes.set_xscale("log")
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    if not numeric:
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    if len(ticks) <= 12 or not numeric:
        axes.set_xticks(places, [f"{tick:g}" if numeric else literal(tick) for tick in ticks])
    _finish(axes, values, means, handles, names, x)
    return figure


def _finish(axes: Axes, values: xr.DataArray, means: np.ndarray, handles: list, names: list[str], x: str) -> None:
    """The scale of y, the legend and the titles."""
    if _spans_decades(means):
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
        style.plain_numbers(axes.yaxis)
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    if means.ndim > 1:
        axes.legend(handles[:12], names[:12], frameon=False, fontsize=8.5, loc="upper left", bbox_to_anchor=(1, 1))
    axes.set_xlabel(literal(x), fontsize=9)
    style.dress(axes, f"{literal(values.name)}: mean of {int(values.count('run').max()):,} runs ± 2 standard errors")

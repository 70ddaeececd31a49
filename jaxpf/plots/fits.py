"""Pictures of fits: their paths, their starts, and profiles."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxpf.fitting.coordinates import named
from jaxpf.fitting.fitted import Fit
from jaxpf.fitting.profile import Profile
from jaxpf.model import split_name
from jaxpf.plots import style
from jaxpf.plots.style import BLUE, GREY, INK, MOST_PANELS, RED, literal


def _attempts(fitted: Any) -> tuple[Fit, ...]:
    if not isinstance(fitted, Fit):
        raise TypeError(f"fitted must come from jaxpf.fit, not be a {type(fitted).__name__}.")
    return fitted.starts or (fitted,)


def _entries(fitted: Fit, params: Any) -> dict[str, np.ndarray]:
    """The first few numbers that were fitted, by name."""
    leaves, found = named(params), {}
    for entry in fitted.entries[:MOST_PANELS]:
        name, index = (entry, ()) if entry in leaves else split_name(entry)
        place: Any = (..., *index)
        found[entry] = np.asarray(leaves[name])[place]
    return found


def trace(fitted: Fit, *, figure: Figure | None = None) -> Figure:
    """Draw the log-likelihood and the parameters at each iteration, of every start. The best is in colour.

    Args:
        fitted: from ``fit``.
        figure: an empty figure to draw on. By default a new pyplot figure.

    Returns:
        The matplotlib figure.

    Raises:
        TypeError: if ``fitted`` is not a ``Fit``.

    Examples:
        >>> trace(jaxpf.fit(key, model, ys))  # doctest: +SKIP
    """
    attempts = _attempts(fitted)
    rows = [{"log-likelihood": each.trace.log_likelihood} | _entries(each, each.trace.params) for each in attempts]
    figure = style.canvas(figure, 0.6 + 1.4 * len(rows[0]))
    panels = figure.subplots(len(rows[0]), sharex=True)
    for axes, name in zip(panels, rows[0], strict=True):
        for each, row in zip(attempts, rows, strict=True):
            best = each.trace is fitted.trace
            axes.plot(
                np.arange(1, len(row[name]) + 1), row[name], color=BLUE if best else GREY, linewidth=1, zorder=2 + best
            )
        values = np.concatenate([row[name] for row in rows])
        if name != "log-likelihood" and values.size and values.min() > 0 and values.max() > 20 * values.min():
            axes.set_yscale("log")
        style.dress(axes, literal(name))
    heights = np.concatenate([each.trace.log_likelihood for each in attempts])
    if (heights := heights[np.isfinite(heights)]).size > 1 and (depth := heights.max() - np.quantile(heights, 0.2)) > 0:
        panels[0].set_ylim(heights.max() - 2 * depth, heights.max() + depth / 5)  # a poor start would flatten the rest
    panels[-1].set_xlabel("iteration")
    return figure


def starts(fitted: Fit, *, figure: Figure | None = None) -> Figure:
    """Draw where each start ended, against the log-likelihood there. Those that did not converge are red.

    Args:
        fitted: from ``fit``, with several ``starts``.
        figure: an empty figure to draw on. By default a new pyplot figure.

    Returns:
        The matplotlib figure.

    Raises:
        TypeError: if ``fitted`` is not a ``Fit``.

    Examples:
        >>> starts(jaxpf.fit(key, model, ys, starts=8))  # doctest: +SKIP
    """
    attempts = _attempts(fitted)
    rows = [_entries(each, each.params) for each in attempts]
    figure = style.canvas(figure, 2.8)
    panels = figure.subplots(1, len(rows[0]), sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, rows[0], strict=True):
        for each, row in zip(attempts, rows, strict=True):
            error = 2 * np.nan_to_num(each.log_likelihood_error, posinf=0)
            axes.errorbar(row[name], each.log_likelihood, error, fmt="o", color=BLUE if each.converged else RED)
        style.dress(axes, literal(name))
    panels[0].set_ylabel("log-likelihood ± 2 errors")
    return figure


def profile(found: Profile, *, figure: Figure | None = None) -> Figure:
    """Draw a profile's points, the curve through them, and its confidence interval.

    Args:
        found: from ``jaxpf.profile``.
        figure: an empty figure to draw on. By default a new pyplot figure.

    Returns:
        The matplotlib figure.

    Raises:
        TypeError: if ``found`` is not a ``Profile``.

    Examples:
        >>> profile(jaxpf.profile(key, model, ys, "rho", [0.5, 0.6, 0.7, 0.8, 0.9]))  # doctest: +SKIP
    """
    if not isinstance(found, Profile):
        raise TypeError(f"found must come from jaxpf.profile, not be a {type(found).__name__}.")
    axes = style.canvas(figure, 3.4).subplots()
    errors = 2 * np.nan_to_num(found.log_likelihood_error, posinf=0)
    axes.errorbar(found.values, found.log_likelihood, errors, fmt="o", markersize=4, color=INK, label="± 2 errors")
    axes.plot(*found.curve, color=BLUE, label="smoothed")
    ends = np.clip(found.interval, found.values[0], found.values[-1])
    axes.axvspan(*ends, color=BLUE, alpha=0.12, linewidth=0, label=f"{100 * found.level:g}% interval")
    top = found.curve[1].max()
    axes.axhline(top - found.cutoff, color=GREY, linewidth=0.8, linestyle="--")
    axes.set_ylim(max(axes.get_ylim()[0], top - 6 * found.cutoff), top + found.cutoff / 2)
    axes.set_xlabel(literal(found.name))
    style.dress(axes, "Profile log-likelihood")
    style.legend(axes)
    return axes.figure  # type: ignore[return-value]

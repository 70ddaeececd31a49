"""The report: a verdict in plain words, and the pictures behind it."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from jaxpf import atomic
from jaxpf.fitting.fitted import Fit
from jaxpf.io.summary import run_facts, sweep_measures, sweep_table
from jaxpf.panel import Series
from jaxpf.plots import fits, markup, tracks
from jaxpf.plots.choice import Coordinates
from jaxpf.plots.diagnostics import calibration
from jaxpf.plots.sweeps import curves
from jaxpf.plots.timelines import counts, estimate
from jaxpf.records import PyTree
from jaxpf.results.labels import labels_of
from jaxpf.results.result import Result, problems

# What each label means. All advice is the verdict's own, so that the page cannot contradict it.
_MEANING = {
    "calibrated": ("good", "The observations fall where the filter predicted them, about as often as they should."),
    "too few particles": (
        "short",
        "These numbers may be far from what the model implies, and say little about whether it fits.",
    ),
    "the model does not fit": ("bad", "The observations do not fall where the filter predicted them."),
    "too little data to say": ("", "This run can neither confirm the model nor reject it."),
}
Reword = Callable[[str], str]
_ESTIMATE = "At each step, the estimate of the hidden state uses the data up to that step."
_COUNTS = (
    "The effective sample size is how many particles carry weight after each observation. Near 1, the estimate rests "
    "on a single particle."
)
_TRACE = "The log-likelihood of one filter, and the parameters, at each iteration."
_STARTS = "Starts that end at the same height and place have found the same maximum."
_AGAINST_TIME = "The seconds are one worker's for one run, without compiling or simulating."
_TESTS = " For a calibrated filter the p-values spread evenly between 0 and 1."
_CALIBRATION = (
    "A rank or a PIT (probability integral transform) says where an observation fell in its prediction. "
    "For a calibrated filter, 19 bars in 20 end in the grey band. "
    "A U shape means that predictions were too narrow, a hump too wide, and a slope off to one side. "
    "Autocorrelation means that the model lacks a pattern, such as a season, or that the filter has diverged."
)


def _run_parts(
    result: Result, observations: Any, states: Any, coordinates: Coordinates, details: Mapping[str, Any], reword: Reword
) -> list[str]:
    tracks.require_run(result)
    label, reason, _ = result.verdict
    tone, meaning = _MEANING.get(label, ("", ""))
    parts = [
        markup.banner(
            tone, label.capitalize(), map(reword, [reason[0].upper() + reason[1:], meaning, *problems(result)])
        ),
        markup.facts({"steps": f"{len(result.num_particles):,}", **run_facts(result), **details}),
    ]
    if result.mean is not None:
        figure = estimate(result, observations, states=states, figure=Figure(), coordinates=coordinates)
        omitted = figure.get_suptitle().replace(r"\$", "$")
        omitted = omitted and f" {omitted} {reword('Choose with coordinates=.')}"
        parts.append(markup.picture("Estimate", _ESTIMATE + omitted, figure))
    explanation = _COUNTS + _TESTS * bool(result.blocks.end.size)
    parts.append(markup.picture("Particles", explanation, counts(result, figure=Figure())))
    if result.rank is not None or result.pit is not None:
        labelled = result.replace(labels=result.labels or labels_of(observations))
        figure = calibration(labelled, figure=Figure(), coordinates=coordinates)
        parts.append(markup.picture("Calibration", _CALIBRATION, figure))
    return parts


def _fit_parts(fitted: Fit, run_parts: list[str], reword: Reword) -> list[str]:
    """Whether the fit converged comes first: a filter can be calibrated at parameters that are far from the best."""
    label = "The fit converged" if fitted.converged else "The fit did not converge"
    return [
        markup.banner("good" if fitted.converged else "bad", label, [reword(fitted.message)]),
        markup.facts(fitted._rows()),
        markup.picture("The search", _TRACE, fits.trace(fitted, figure=Figure())),
        *([markup.picture("Starts", _STARTS, fits.starts(fitted, figure=Figure()))] if fitted.starts else []),
        "<h2>The filter at these parameters</h2>",
        *run_parts,
    ]


def _sweep_parts(sweep: xr.Dataset, details: Mapping[str, Any]) -> list[str]:
    parts = [
        markup.facts({"runs in each cell": f"{sweep.sizes['run']:,}", **details}),
        "<h2>Cells</h2>" + markup.note("Means over the runs, with one standard error."),
        markup.grid(sweep_table(sweep)),
    ]
    explanations = {
        "mse": "The squared distance of the filtered mean from the true state, averaged over the steps.",
        "log_likelihood": "With too few particles the log-likelihood is too low on average.",
        "cost": "The particle-steps that a run spent.",
        "seconds": _AGAINST_TIME,
    }
    if sweep["cost"].ndim > 1:
        for name in sweep_measures(sweep):
            parts.append(markup.picture(name, explanations[name], curves(sweep, name, figure=Figure())))
        if "seconds" in sweep:
            parts.append(markup.picture("Against time", _AGAINST_TIME, curves(sweep, x="seconds", figure=Figure())))
    return parts


def report(
    path: str | os.PathLike[str],
    result: Result | xr.Dataset,
    observations: Series | None = None,
    *,
    states: PyTree = None,
    title: str = "Particle filter report",
    details: Mapping[str, Any] | None = None,
    fitted: Fit | None = None,
    coordinates: Coordinates = None,
    reword: Reword = str,
) -> None:
    """Write one HTML page that needs no other file and no network.

    Args:
        path: the file. An existing one is replaced.
        result: a run, which gets its verdict and pictures, or a sweep, which gets a table and curves.
        observations: the data that were filtered, with shape ``(steps, ...)``.
        states: the true states from ``simulate``, shaped like ``result.mean``.
        title: the page's heading.
        details: more rows for the table of facts, by name.
        fitted: the fit whose model was run. The page then leads with it.
        coordinates: the parts of the state and the observed columns to draw, in order, such as ``["I", "x[7]"]``. Of a
            kind that it does not name, six are drawn.
        reword: rewrites each sentence of advice, for a program whose options have other names than Python's.

    Raises:
        TypeError: if ``result`` is neither a run nor a sweep.

    Examples:
        >>> report("nile.html", jaxpf.estimate(key, model, flow), flow, title="The Nile")  # doctest: +SKIP
    """
    if isinstance(result, xr.Dataset) and "run" in result.dims:
        parts = _sweep_parts(result, details or {})
    else:
        parts = _run_parts(result, observations, states, coordinates, details or {}, reword)  # type: ignore[arg-type]
    atomic.write_bytes(path, markup.page(title, parts if fitted is None else _fit_parts(fitted, parts, reword)))

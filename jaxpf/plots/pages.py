"""The report: a verdict in plain words, and the pictures behind it."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from jaxpf import atomic
from jaxpf.fitting.fitted import Fit
from jaxpf.io.summary import run_facts, sweep_measures, sweep_table
from jaxpf.plots import fits, markup, tracks
from jaxpf.plots.diagnostics import calibration
from jaxpf.plots.sweeps import curves
from jaxpf.plots.timelines import counts, estimate
from jaxpf.results.result import Result, problems

_MEANING = {
    "calibrated": ("good", "The observations fall where the filter predicted them, about as often as they should."),
    "too few particles": (
        "short",
        "These numbers may be far from what the model implies, and say little about whether it fits.",
    ),
    "the model does not fit": (
        "bad",
        "More particles are unlikely to help. Check the data for outliers, fit the parameters, or change the model.",
    ),
    "too little data to say": ("", "The estimate may well be right, but this run cannot confirm it."),
}
_ESTIMATE = "At each step, the estimate of the hidden state uses the data up to that step."
_COUNTS = (
    "The effective number is how many particles carry weight after each observation; near 1, the estimate rests on a "
    "single particle."
)
_TRACE = "The log-likelihood of one filter, and the parameters, at each iteration."
_STARTS = "Starts that end at the same height and place have found the same maximum."
_TESTS = " For a calibrated filter the p-values spread evenly between 0 and 1."
_CALIBRATION = (
    "A rank or a PIT says where an observation fell in its prediction. For a calibrated filter, 19 bars in 20 end in "
    "the grey band. A U shape means that predictions were too narrow, a hump too wide, and a slope off to one side. "
    "Autocorrelation means that the filter lags behind the data or has lost them."
)


def _run_parts(result: Result, observations: Any, states: Any, details: Mapping[str, Any]) -> list[str]:
    tracks.require_run(result)
    label, reason, _ = result.verdict
    tone, meaning = _MEANING.get(label, ("", ""))
    parts = [
        markup.banner(tone, label.capitalize(), [reason[0].upper() + reason[1:], meaning, *problems(result)]),
        markup.facts({"steps": f"{len(result.num_particles):,}", **run_facts(result), **details}),
    ]
    if result.mean is not None:
        parts.append(
            markup.picture("Estimate", _ESTIMATE, estimate(result, observations, states=states, figure=Figure()))
        )
    explanation = _COUNTS + _TESTS * bool(result.blocks.end.size)
    parts.append(markup.picture("Particles", explanation, counts(result, figure=Figure())))
    if result.rank is not None or result.pit is not None:
        parts.append(markup.picture("Calibration", _CALIBRATION, calibration(result, figure=Figure())))
    return parts


def _fit_parts(fitted: Fit, run_parts: list[str]) -> list[str]:
    """Whether the fit converged comes first: a filter can be calibrated at parameters that are far from the best."""
    label = "The fit converged" if fitted.converged else "The fit did not converge"
    return [
        markup.banner("good" if fitted.converged else "bad", label, [fitted.message]),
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
    }
    if sweep["cost"].ndim > 1:
        for name in sweep_measures(sweep):
            parts.append(markup.picture(name, explanations[name], curves(sweep, name, figure=Figure())))
    return parts


def report(
    path: str | os.PathLike[str],
    result: Result | xr.Dataset,
    observations: Any = None,
    *,
    states: Any = None,
    title: str = "Particle filter report",
    details: Mapping[str, Any] | None = None,
    fitted: Fit | None = None,
) -> None:
    """Write one HTML page that needs no other file and no network.

    Args:
        result: a run, which gets its verdict and pictures, or a sweep, which gets a table and curves.
        observations, states: as in ``estimate``.
        title: the page's heading.
        details: more rows for the table of facts.
        fitted: the fit whose model was run. The page then leads with it.
    """
    if isinstance(result, xr.Dataset) and "run" in result.dims:
        parts = _sweep_parts(result, details or {})
    else:
        parts = _run_parts(result, observations, states, details or {})  # type: ignore[arg-type]
    atomic.write_bytes(path, markup.page(title, parts if fitted is None else _fit_parts(fitted, parts)))

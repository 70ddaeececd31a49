"""The error and the mean count of Algorithm 1 by its thresholds, on Lorenz 63 (the 2017 paper)."""

import pathlib
from typing import Any

import jax

import jaxpf
from benchmarks.paper import markup, models, published, reducers, verdicts
from benchmarks.paper.lab import Lab, estimate
from jaxpf import control

_MINIMUM, _INITIAL, _MAXIMUM = 2**7, 2**11, 2**15


def _second_half_count(result: jaxpf.Result, states: jax.Array) -> jax.Array:
    return result.num_particles[len(states) // 2 :].mean()


_KEEP = {"error": reducers.second_half_mse, "count": _second_half_count}


def measure(lab: Lab) -> dict[str, Any]:
    """A fixed count, and five pairs of thresholds."""
    steps, lumped = lab.scale.pick(20, 200, 2000), lab.scale.name != "paper"
    maximum = lab.scale.pick(_INITIAL, _MAXIMUM // 4, _MAXIMUM)
    capacities = lab.scale.pick([maximum], [512, 2048, maximum], [128, 512, 2048, 8192, 16384, maximum])
    model, rows = models.lorenz(0.5, lumped), []
    for pair, (_, usual_count) in published.THRESHOLDS.items():
        options: dict[str, Any] = {"steps": steps, "keep": _KEEP, "batch_size": 1}
        rule: control.Controller = control.Fixed(maximum)
        if pair:
            rule = control.Uniformity(initial=_INITIAL, minimum=_MINIMUM, maximum=maximum, low=pair[0], high=pair[1])
            options["capacities"] = capacities
        # The published count only sizes the sample. Adaptive runs differ widely, so these cells get thrice the budget.
        runs = lab.scale.runs(100, max(usual_count, 4096) * steps * models.lorenz_work(lumped) / 3)
        label = f"{'lumped' if lumped else 'exact'} " + ("-".join(map(str, pair)) or "fixed")
        sweep = lab.sweep(label, model, rule, runs=runs, **options)
        rows.append({"thresholds": pair, "runs": runs} | {field: estimate(sweep[field]) for field in _KEEP})
    return {"steps": steps, "lumped": lumped, "maximum": maximum, "rows": rows}


def report(values: dict[str, Any], folder: pathlib.Path) -> markup.Section:
    """The one table."""
    rows, errors, counts = [], [], []
    for row in values["rows"]:
        error, count = published.THRESHOLDS[tuple(row["thresholds"])]
        errors.append((row["error"], error))
        counts.append((row["count"], count))
        name = ", ".join(map(str, row["thresholds"])) or "fixed"
        rows.append([name, row["runs"], markup.beside(*errors[-1]), markup.beside(*counts[-1])])
    text = (
        f"Algorithm 1 on {values['steps']:,} observations, with K = 7, W = 20 and at most {values['maximum']:,} "
        f"particles; the first half is discarded. The 2017 paper puts the minimum at 32 in its text and {_MINIMUM} in "
        f"its caption. We assume {_MINIMUM}, a first count of {_INITIAL:,}, midway between the bounds on a log scale, "
        "and observation noise of standard deviation 0.5, since its converged MSE is that of the table above. "
        + "The process noise is lumped as above. " * values["lumped"]
        + "The MSE comes largely from rare lost tracks, so few runs understate its error. "
        + "The paper's values are in brackets."
    )
    judged = {"MSE": verdicts.judge(errors), "mean count": verdicts.judge(counts)}
    parts = [text, markup.table(["Thresholds", "Runs", "MSE", "Mean M"], rows)]
    runs = f"{markup.span(row['runs'] for row in values['rows'])} (100 assumed)"
    return markup.Section("Lorenz 63 by thresholds", judged, runs, parts)

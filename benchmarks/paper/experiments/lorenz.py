"""MSE, lag-1 correlation and p-value against the count, on Lorenz 63."""

import pathlib
from typing import Any

from benchmarks.paper import markup, models, published, reducers, verdicts
from benchmarks.paper.lab import Lab, estimate
from jaxpf import control

_KEEP = {"error": reducers.second_half_mse, "r": reducers.lag_one, "p": reducers.mean_p_value}
_LABELS = {"error": "MSE", "r": "lag-1 correlation", "p": "p-value"}
_READINGS = {"sd 0.5": 0.5, "variance 0.5": 0.5**0.5}


def _column(lab: Lab, sigma_y: float, lumped: bool, counts: list[int], steps: int) -> dict[str, Any]:
    model, label = models.lorenz(sigma_y, lumped), f"{'lumped' if lumped else 'exact'} sd{sigma_y:.2f}"
    # Twice the work, as the two readings share a cell's budget.
    runs = [lab.scale.runs(200, 2 * count * steps * models.lorenz_work(lumped)) for count in counts]
    sweeps = [
        lab.sweep(f"{label} M{count}", model, control.Fixed(count), runs=number, steps=steps, keep=_KEEP)
        for count, number in zip(counts, runs, strict=True)
    ]
    return {"counts": counts, "runs": runs} | {field: [estimate(sweep[field]) for sweep in sweeps] for field in _KEEP}


def measure(lab: Lab) -> dict[str, Any]:
    """Both readings of the observation noise. Lumped process noise is checked against the exact model."""
    counts = lab.scale.pick([8], [8, 32, 128, 512, 2048], published.LORENZ_COUNTS)
    steps, lumped = lab.scale.pick(40, 400, 2000), lab.scale.name != "paper"
    readings = {name: _column(lab, sigma_y, lumped, counts, steps) for name, sigma_y in _READINGS.items()}
    exact = _column(lab, 0.5, False, lab.scale.pick([8], [32], [8, 32, 128, 512]), steps) if lumped else None
    return {"counts": counts, "steps": steps, "readings": readings, "exact": exact}


def _pairs(column: dict[str, Any], field: str) -> list[verdicts.Pair]:
    paper = dict(zip(published.LORENZ_COUNTS, published.LORENZ[field], strict=True))
    return [(ours, paper[count]) for count, ours in zip(column["counts"], column[field], strict=True)]


def _table(name: str, column: dict[str, Any]) -> str:
    cells = ([markup.beside(*pair) for pair in _pairs(column, field)] for field in _LABELS)
    return markup.table(
        [f"M, {name}", "Runs", *_LABELS.values()], zip(column["counts"], column["runs"], *cells, strict=True)
    )


def report(values: dict[str, Any], folder: pathlib.Path) -> markup.Section:
    """A table for each reading."""
    readings = values["readings"]
    with markup.panels(folder, "lorenz", 3) as axes:
        for axis, (field, label) in zip(axes, _LABELS.items(), strict=True):
            axis.plot(published.LORENZ_COUNTS, published.LORENZ[field], "k--", linewidth=1, label="paper")
            for name, column in readings.items():
                markup.curve(axis, column["counts"], column[field], label=name)
            axis.set(xscale="log", xlabel="M", ylabel=label, yscale="log" if field == "error" else "linear")
        axes[0].legend(frameon=False)
    parts = [
        f"Fixed counts on {values['steps']:,} observations of `models.lorenz63`, with K = 7 and W = 20. We take the "
        "MSE against the true state over the second half, summed over the three coordinates. The paper gives the "
        "observation noise a variance of 0.5, but its converged MSE is nearer that of a standard deviation of 0.5, "
        "so both are run. We know no reading that gives its whole MSE row: the mean over coordinates at variance 0.5 "
        "fits up to M = 32, and then falls too low. Its converged correlations are near 0.018, the mean absolute "
        "correlation of 2,000 independent ranks; ours keep their sign. Its values are in brackets.",
        markup.link("lorenz", "MSE, correlation and p-value against M"),
        *(_table(name, column) for name, column in readings.items()),
    ]
    if values["exact"]:
        parts += [
            "These tables lump the process noise: the 200 Euler steps between observations are kept, but the noise "
            "of ten is added at once, which saves most of the work. To check that, here is the exact model:",
            _table("sd 0.5, exact", values["exact"]),
        ]
    judged = {
        f"{label}, {name}": verdicts.judge(_pairs(column, field))
        for name, column in readings.items()
        for field, label in _LABELS.items()
    }
    return markup.Section(
        "Lorenz 63 at fixed counts", judged, f"{markup.span(readings['sd 0.5']['runs'])} (200)", parts
    )

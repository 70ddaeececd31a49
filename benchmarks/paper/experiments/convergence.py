"""MSE, p-value and lag-1 correlation against the count, on both growth models."""

import pathlib
from typing import Any

from benchmarks.paper import markup, reducers, verdicts
from benchmarks.paper.lab import Lab, estimate
from benchmarks.paper.models import GROWTH
from jaxpf import control

_KEEP = {"p": reducers.mean_p_value, "r": reducers.lag_one}


def measure(lab: Lab) -> dict[str, Any]:
    """Fixed counts, with K = 7 and W = 20."""
    counts = lab.scale.pick([2, 64], [2, 8, 32, 128, 512, 4096], [2**power for power in range(1, 13)])
    steps = lab.scale.pick(100, 1000, 5000)
    runs = [200 if lab.scale.is_long else lab.scale.runs(200, count * steps) for count in counts]
    found = {}
    for name, model in GROWTH.items():
        sweeps = [
            lab.sweep(f"{name} M{count}", model, control.Fixed(count), runs=number, steps=steps, keep=_KEEP)
            for count, number in zip(counts, runs, strict=True)
        ]
        found[name] = {field: [estimate(sweep[field]) for sweep in sweeps] for field in ("mse", "p", "r")}
    return {"counts": counts, "steps": steps, "runs": runs, "models": found}


def report(values: dict[str, Any], folder: pathlib.Path) -> markup.Section:
    """The paper has curves here and no numbers, so only their directions are judged."""
    counts, found = values["counts"], values["models"]
    labels = {"mse": "MSE", "p": "p-value", "r": "lag-1 correlation"}
    with markup.panels(folder, "convergence", 3) as axes:
        for axis, (field, label) in zip(axes, labels.items(), strict=True):
            for name, model in found.items():
                markup.curve(axis, counts, model[field], label=name)
            axis.set(xscale="log", xlabel="M", ylabel=label, yscale="log" if field == "mse" else "linear")
        axes[0].legend(frameon=False)
    judged = {
        label: min(verdicts.judge_curve(model[field], rises=field == "p") for model in found.values())
        for field, label in labels.items()
    }
    columns = {f"{label}, {name}": model[field] for field, label in labels.items() for name, model in found.items()}
    rows = zip(counts, *(map(markup.number, column) for column in columns.values()), strict=True)
    text = (
        f"Fixed counts on {values['steps']:,} steps, with K = 7 and W = 20. We take the MSE against the true state. "
        "The paper draws these curves without numbers: as M grows, the MSE and the correlation of neighbouring ranks "
        "fall and the p-value rises."
    )
    parts = [text, markup.link("convergence", "The three against M"), markup.table(["M", *columns], rows)]
    return markup.Section("Convergence on the growth models", judged, f"{markup.span(values['runs'])} (200)", parts)

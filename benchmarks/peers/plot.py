"""The results as a figure: a panel of bars for each workload."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.peers.report import ONE_CORE, REFERENCE, hardware, label, nanoseconds, number, verdict

COLOURS = {"jaxpf": "#0b62a4", ONE_CORE: "#7fb2d9", REFERENCE: "#d9b26f"}
WIDEST = 4  # times the median bar: longer bars are cut, so that the others can be read


def _panel(axes: Any, workload: Any) -> None:
    rows = workload["rows"]
    times = {name: nanoseconds(workload, row) for name, row in rows.items() if "warm_seconds" in row}
    names = sorted(rows, key=lambda name: times.get(name, float("inf")))
    ordered = sorted(times.values()) or [1.0]
    limit = min(ordered[-1], WIDEST * ordered[len(ordered) // 2])
    for position, name in enumerate(names):
        length = min(times.get(name, 0), limit)
        axes.barh(position, length, color=COLOURS.get(name, "#b0b0b0"))
        text = number(times[name]) if name in times else rows[name]["missing"].partition(":")[0]
        text += " (cut)" * (times.get(name, 0) > limit) + " (differs)" * (rows[name].get("agrees") is False)
        axes.text(length + 0.015 * limit, position, text, va="center", fontsize=9)
    axes.set(xlim=(0, 1.3 * limit), ylim=(len(names) - 0.4, -0.6), xticks=[])
    axes.set_yticks(range(len(names)), names, fontsize=9)
    axes.tick_params(length=0)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    outcome = verdict(workload)
    axes.set_title(label(workload) + (f"\njaxpf: {outcome}" if outcome != "–" else ""), loc="left", fontsize=10)


def plot(results: Any, path: Path) -> None:
    workloads = list(results["workloads"].values())
    lines = -(-len(workloads) // 2)
    figure = Figure(figsize=(10, 0.7 + 2.1 * lines), layout="constrained")
    for position, workload in enumerate(workloads, 1):
        _panel(figure.add_subplot(lines, 2, position), workload)
    figure.suptitle(
        "Warm nanoseconds per particle-step (shorter is faster), for particles × runs × steps\n"
        + hardware(results["machine"]),
        fontsize=11,
    )
    figure.savefig(path, dpi=130)

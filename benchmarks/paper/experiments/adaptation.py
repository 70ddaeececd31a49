"""The count that Algorithm 1 settles on, by draws, window and first count, and its path over time."""

import pathlib
from typing import Any

import jax
import numpy as np

import jaxpf
from benchmarks.paper import markup, published, verdicts
from benchmarks.paper.lab import Lab, estimate
from benchmarks.paper.models import GROWTH
from jaxpf import control

_INITIAL = [16, 128, 1024]
_BIN = 200  # steps in one point of a path: a whole number of either window


def _path(result: jaxpf.Result, states: jax.Array) -> jax.Array:
    return result.num_particles.reshape(-1, _BIN).mean(1)


def measure(lab: Lab) -> dict[str, Any]:
    """Model 1, with thresholds 0.2 and 0.6 and counts from 2 to 4,096."""
    draws = lab.scale.pick([5], [2, 5, 9], published.COUNT_DRAWS)
    windows = lab.scale.pick([50], [50, 200], [50, 200])
    steps = lab.scale.pick(400, 6000, 20000)
    runs = lab.scale.runs(100, steps * 1280)
    capacities = lab.scale.pick([4096], [128, 1024, 4096], [64, 256, 1024, 4096])
    cells = []
    for window in windows:
        last = min(50 * window, steps // 2) // _BIN
        for k in draws:
            rule = control.Uniformity(minimum=2, maximum=4096, window=window, draws=k, low=0.2, high=0.6)
            options = {"grid": {"initial": _INITIAL}, "keep": {"path": _path}, "capacities": capacities}
            paths = lab.sweep(f"W{window} K{k}", GROWTH["model 1"], rule, runs=runs, steps=steps, **options)["path"]
            cell = {"window": window, "draws": k, "last": last * _BIN}
            cell["count"] = [estimate(path[:, -last:].mean(1)) for path in paths.values]
            cell["pooled"] = estimate(paths.values[..., -last:].mean((0, 2)))
            if window == 50:
                cell["paths"] = paths.values.mean(1).round().astype(int).tolist()
                gaps = paths.values[-1] - paths.values[0]
                cell["gap"] = [estimate(gaps[:, 0]), estimate(gaps[:, min(3000, steps // 2) // _BIN :][:, :5].mean(1))]
            cells.append(cell)
    return {"draws": draws, "windows": windows, "initial": _INITIAL, "steps": steps, "runs": runs, "cells": cells}


def _draw_counts(values: dict[str, Any], folder: pathlib.Path) -> None:
    with markup.panels(folder, "adaptation-counts", 2, sharey=True) as axes:
        for axis, window in zip(axes, values["windows"], strict=False):
            cells = [cell for cell in values["cells"] if cell["window"] == window]
            for place, initial in enumerate(_INITIAL):
                counts = [cell["count"][place] for cell in cells]
                markup.curve(axis, np.add(values["draws"], (place - 1) / 5), counts, label=f"M₀ = {initial}")
                label = "paper" if initial == _INITIAL[-1] else None
                axis.plot(published.COUNT_DRAWS, published.COUNTS[window, initial], "k--", linewidth=0.7, label=label)
            axis.set(xlabel="K", title=f"W = {window}", xticks=[2, 5, 10, 15, 20])
        axes[0].set(ylabel="mean M", ylim=(0, None))
        axes[0].legend(frameon=False, fontsize=8, ncols=2)


def _draw_paths(paths: dict[int, Any], folder: pathlib.Path) -> None:
    steps = (np.arange(len(paths[5][0])) + 0.5) * _BIN
    with markup.panels(folder, "adaptation-paths", 3, 2, sharex=True, sharey=True) as axes:
        axes[0].figure.set_figheight(5)
        for place, initial in enumerate(_INITIAL):
            for shade, k in enumerate((k for k in paths if k not in (10, 11)), len(_INITIAL)):
                axes[place].plot(steps, paths[k][place], color=f"C{shade}", linewidth=0.8, label=f"K = {k}")
            axes[place].set(title=f"M₀ = {initial}")
        for axis, k in zip(axes[3:], [k for k in (5, 9) if k in paths], strict=False):
            axis.plot(steps, np.transpose(paths[k]), linewidth=1, label=[f"M₀ = {initial}" for initial in _INITIAL])
            axis.set(title=f"K = {k}", xlabel="step")
        for axis in axes[::3]:
            axis.set(ylabel="mean M", yscale="log")
        lines = [*axes[0].get_lines(), *axes[3].get_lines()]
        axes[5].legend(handles=lines, frameon=False, ncols=2, loc="center")
        axes[5].set_axis_off()


def report(values: dict[str, Any], folder: pathlib.Path) -> markup.Section:
    """The table of counts, and the claim that the first count is forgotten."""
    rows, pairs = [], []
    for cell in values["cells"]:
        place = published.COUNT_DRAWS.index(cell["draws"])
        row = list(zip(cell["count"], (published.COUNTS[cell["window"], m][place] for m in _INITIAL), strict=True))
        rows.append([cell["window"], cell["draws"], *(markup.beside(*pair) for pair in row)])
        pairs += row
    timed = [cell for cell in values["cells"] if "paths" in cell]
    _draw_counts(values, folder)
    _draw_paths({cell["draws"]: cell["paths"] for cell in timed}, folder)
    averaged = " or ".join(dict.fromkeys(f"{cell['last']:,} (W = {cell['window']})" for cell in values["cells"]))
    late = min(3000, values["steps"] // 2)
    gaps = [[cell["draws"], markup.number(cell["gap"][0]), markup.marked(cell["gap"][1], 0)] for cell in timed]
    parts = [
        f"Algorithm 1 with thresholds 0.2 and 0.6 on {values['steps']:,} steps, averaged over the last {averaged} "
        "steps; the paper takes 50 windows. Its table has 20,000 steps and its text 10,000; with the latter, 50 "
        "windows of 200 would be the whole series. We assume model 1 and bounds of 2 and 4,096, which it does not "
        "state. The level depends on them: a converged filter has uniform p-values, so log M walks at random, and "
        "rare visits to the upper bound carry much of the mean. That also makes the errors large. The runs from each "
        "M₀ share their data and random numbers, so their paths can merge, and then the columns are equal. The paper's "
        "values are in brackets.",
        markup.link("adaptation-counts", "The mean count against K"),
        markup.table(["W", "K", *(f"M₀ = {initial:,}" for initial in _INITIAL)], rows),
        "The paper finds M₀ forgotten after about 3,000 steps. Below, for W = 50, are the mean count over time and the "
        "gap between the counts from M₀ = 1,024 and from 16, whose reference is then zero.",
        markup.link("adaptation-paths", "The mean count over time"),
        markup.table(["K", f"Gap in the first {_BIN} steps", f"Gap in up to 1,000 steps after {late:,}"], gaps),
    ]
    judged = {"mean count": verdicts.judge(pairs), "M₀ forgotten": verdicts.judge((c["gap"][1], 0) for c in timed)}
    return markup.Section("The adapted count by K, W and the first count", judged, f"{values['runs']} (100)", parts)

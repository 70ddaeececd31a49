"""Tables and figures from the measurements."""

import pathlib
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.controllers.cases import CASES, RULES

Point = dict[str, Any]
_WITH_HARD_STEPS = ("growth 1", "growth 2", "Lorenz", "changing")  # elsewhere the MSE is too flat to read a cost off
PLACE = -1
"""Of the Auto that the table describes, in its list."""


def _mean(point: Point, field: str, runs: np.ndarray) -> float:
    return float(np.mean(np.array(point[field])[runs]))


def _price(curve: list[Point], error: float, runs: np.ndarray) -> float:
    """What a rule pays for this MSE, read off its curve. Beyond the last point that is too little, as it is kept."""
    errors = np.minimum.accumulate([_mean(point, "mse", runs) for point in curve])
    prices = [_mean(point, "cost", runs) for point in curve]
    return float(np.exp(np.interp(-np.log(error), -np.log(errors), np.log(prices))))


def gain(case: Any, rule: str, runs: np.ndarray, place: int = PLACE) -> float:
    """A rule's cost over that of the Auto at this ``place`` in its list, at equal MSE. NaN if Auto is the worst."""
    auto = case["rules"]["Auto"][place]
    if _mean(auto, "mse", runs) > _mean(case["rules"][rule][0], "mse", runs):
        return np.nan
    return _price(case["rules"][rule], _mean(auto, "mse", runs), runs) / _mean(auto, "cost", runs)


def saving(case: Any, rule: str) -> float:
    """The cost of the fixed count of equal MSE over a rule's, at the best of its settings."""
    runs, fixed = np.arange(len(case["converged"])), case["rules"]["fixed"]
    return max(
        _price(fixed, _mean(each, "mse", runs), runs) / _mean(each, "cost", runs) for each in case["rules"][rule]
    )


def _excess_ratio(case: Any, runs: np.ndarray) -> float:
    auto, fixed = case["rules"]["Auto"][PLACE], case["rules"]["fixed"]
    costs, errors = (np.log([_mean(point, field, runs) for point in fixed]) for field in ("cost", "excess"))
    return _mean(auto, "excess", runs) / float(np.exp(np.interp(np.log(_mean(auto, "cost", runs)), costs, errors)))


def _resamples(case: Any, statistic: Callable[[Any, np.ndarray], float]) -> np.ndarray:
    """The statistic, and then its values on 400 resamplings of the runs."""
    size = len(case["converged"])
    picks = [np.arange(size), *np.random.default_rng(size).integers(size, size=(400, size))]
    return np.array([statistic(case, runs) for runs in picks])


def _text(values: np.ndarray, digits: int) -> str:
    if np.isnan(values[0]):
        return ""
    return f"{values[0]:.{digits}f} ± {np.nanstd(values[1:]):.{digits}f}"


def table(*rows: list[str]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


def fill(path: pathlib.Path, texts: dict[str, str]) -> None:
    """Print each text, and write it into its marked place on a page."""
    page = path.read_text(encoding="utf-8")
    for name, text in texts.items():
        print(text, end="\n\n")
        page = re.sub(f"(?s)<!-- {name} -->.*<!-- /{name} -->", f"<!-- {name} -->\n{text}\n<!-- /{name} -->", page)
    path.write_text(page, encoding="utf-8")


GAINS: dict[str, Callable[[Any, np.ndarray], float]] = {
    **{
        f"Saving at 1/{1 / auto.accuracy:.0f}": lambda case, runs, place=place: gain(case, "fixed", runs, place)
        for place, auto in enumerate(RULES["Auto"])
    },
    "Cost of Algorithm 1 at equal MSE": lambda case, runs: gain(case, "Uniformity", runs),
}


def tables(results: dict[str, Any]) -> dict[str, str]:
    """Markdown for each marked place in the docs."""
    cases = {name: results["cases"][name] for name in CASES}
    gains = {name: [_resamples(case, each) for each in GAINS.values()] for name, case in cases.items()}
    rows = [
        [
            "Model (runs × steps)",
            "Cost a step",
            "MSE (converged)",
            "Excess error over a fixed count's of equal cost",
            *GAINS,
        ]
    ]
    for name, case in cases.items():
        auto = case["rules"]["Auto"][PLACE]
        rows.append(
            [
                f"{name} ({CASES[name].runs} × {CASES[name].steps:,})",
                f"{np.mean(auto['cost']):.0f}",
                f"{np.mean(auto['mse']):.4g} ({np.mean(case['converged']):.4g})",
                _text(_resamples(case, _excess_ratio), 2),
                *(_text(values, 1) if name in _WITH_HARD_STEPS else "" for values in gains[name]),
            ]
        )
    overall = np.exp(np.log(list(gains.values())[:3]).mean(0))
    rows.append(["geometric mean of the first three", "", "", "", *(_text(values, 1) for values in overall)])
    bias = [
        [name, f"{mean:.2f} ± {error:.2f}", f"{median:+.2f}"]
        for name, (mean, error, median) in results["cases"]["bias"].items()
    ]
    machine, others = results["machine"], list(RULES)[1:]
    rivals = [
        [
            rule,
            *(f"{saving(cases[name], rule):.2f}" if rule in cases[name]["rules"] else "" for name in _WITH_HARD_STEPS),
        ]
        for rule in others
    ]
    return {
        "rules": table(["Rule", *_WITH_HARD_STEPS], *rivals),
        "gains": table(*rows) + f"\n\nMeasured on an {machine['cpu']}, with JAX {results['jax']}.",
        "bias": table(["Auto", "Mean of estimate / likelihood", "Median error of its log"], *bias),
    }


def figure(results: dict[str, Any], path: pathlib.Path) -> None:
    """A row for each model: MSE and excess error against cost."""
    sheet = Figure(figsize=(9, 15), layout="constrained")
    panels = (("cost", "mse"), ("cost", "excess"))
    names = {"cost": "particle-steps a step", "mse": "MSE", "excess": "excess error"}
    for name, row in zip(CASES, sheet.subplots(len(CASES), 2), strict=True):
        case = results["cases"][name]
        for axes, (x, y) in zip(row, panels, strict=True):
            for number, rule in enumerate(RULES):
                if not (points := case["rules"].get(rule)):
                    continue
                errors = np.array([point[y] for point in points])
                style = {"fixed": "k", "Auto": "C3"}.get(rule, f"C{(0, 2, 4, 5, 6, 8, 9, 1, 7, 0)[number - 2]}")
                axes.errorbar(
                    [np.mean(point[x]) for point in points],
                    errors.mean(1),
                    errors.std(1, ddof=1) / np.sqrt(errors.shape[1]),
                    color=style,
                    marker="ooDDDDsss^^*"[number],
                    markersize=4,
                    linewidth=2 if number < 2 else 0.8,
                    elinewidth=0.6,
                    label=rule,
                )
            if y == "mse":
                axes.axhline(np.mean(case["converged"]), color="grey", linestyle=":", label="converged")
            axes.set(xscale="log", yscale="log", xlabel=names[x], ylabel=names[y], title=name)
            axes.tick_params(axis="x", which="minor", labelbottom=False)
    sheet.legend(*sheet.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    sheet.savefig(path, dpi=80)

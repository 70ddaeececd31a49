"""The error in the last quarter of a series whose count rose at half time."""

import pathlib
from typing import Any

import jax
import numpy as np

import jaxpf
from benchmarks.paper import markup, models, published, reducers, verdicts
from benchmarks.paper.lab import Lab, estimate
from jaxpf import control

_WEIGHTS = {"log domain": -np.inf, "reset": models.UNDERFLOW}


def _last_quarter_mse(result: jaxpf.Result, states: jax.Array) -> jax.Array:
    return ((result.mean - states)[-len(states) // 4 :] ** 2).mean()


def _sweep(lab: Lab, label: str, model: jaxpf.Model, counts: tuple[int, int], steps: int, keep: Any) -> Any:
    first, second = counts
    options = {"runs": lab.scale.runs(100, second * steps), "steps": steps, "keep": keep}
    if first == second:
        return lab.sweep(f"{label} M{first}", model, first, **options)
    schedule = control.Schedule(counts, window=steps // 2, draws=0)
    capacities = lab.scale.pick([second], counts, counts)
    return lab.sweep(f"{label} M{first}-{second}", model, schedule, capacities=capacities, **options)


def measure(lab: Lab) -> dict[str, Any]:
    """The linear model against the Kalman filter, and the growth model against its true state."""
    steps, size = lab.scale.pick(40, 1000, 1000), lab.scale.pick(slice(2, 3), slice(3), slice(None))
    model, linear, growth = jaxpf.models.linear_gaussian(0.9, 0.5), [], []
    keep = {"errors": reducers.kalman_errors(model)}
    for counts in list(published.LINEAR_FORGETTING)[size]:
        errors = _sweep(lab, "linear", model, counts, steps, keep)["errors"].values
        predicted = 0.9 * errors[:, -steps // 4 :]
        linear.append({"counts": counts, "runs": len(errors), "mse": estimate((predicted**2).mean(1))})
    for counts in list(published.GROWTH_FORGETTING)[size]:
        row: dict[str, Any] = {"counts": counts}
        for name, floor in _WEIGHTS.items():
            model = models.floored_growth(0.1, floor)
            errors = _sweep(lab, name, model, counts, steps, {"error": _last_quarter_mse})["error"]
            row |= {"runs": len(errors), name: estimate(errors)}
        growth.append(row)
    return {"steps": steps, "linear": linear, "growth": growth}


def _name(row: dict[str, Any]) -> str:
    return ", then ".join(f"{count:,}" for count in dict.fromkeys(row["counts"]))


def _forgets(rows: list[dict[str, Any]], field: str) -> list[verdicts.Pair]:
    """Each risen count beside the same count held throughout, with the error of their difference."""
    held = {row["counts"][1]: row[field] for row in rows if row["counts"][0] == row["counts"][1]}
    risen = [(row[field], held.get(row["counts"][1])) for row in rows if row["counts"][0] < row["counts"][1]]
    return [((ours[0], float(np.hypot(ours[1], other[1]))), other[0]) for ours, other in risen if other]


def report(values: dict[str, Any], folder: pathlib.Path) -> markup.Section:
    """Both tables."""
    linear, growth = values["linear"], values["growth"]
    paper = [published.LINEAR_FORGETTING[tuple(row["counts"])] for row in linear]
    scaled = [(np.multiply(row["mse"], 1e4).tolist(), value * 1e4) for row, value in zip(linear, paper, strict=True)]
    pairs = {
        name: [(row[name], published.GROWTH_FORGETTING[tuple(row["counts"])]) for row in growth] for name in _WEIGHTS
    }
    parts = [
        f"The MSE over the last quarter of {values['steps']:,} steps, with the count held or raised at half time. The "
        "paper's values are in brackets. It speaks of predicted observations, without a formula. For the linear "
        "model we compare 0.9 times the filter's mean with the Kalman prediction.",
        markup.table(
            ["M, linear", "Runs", "MSE × 10⁴"],
            ([_name(row), row["runs"], markup.beside(*pair)] for row, pair in zip(linear, scaled, strict=True)),
        ),
        "For the growth model we take the error of the state, with σ_u = 1 and σ_v = 0.1 as in the paper's caption "
        "(its text has a variance of 0.1): no prediction of the observation has so small an error. jaxpf keeps "
        "weights as logs, so a lost filter still prefers its least bad particle. The last column imitates a filter "
        "that resets its weights to uniform when all underflow in float64, by flooring the log-weights at −745. That "
        "is a possible cause of the paper's lower values at small M; it does not say what it did.",
        markup.table(
            ["M, growth", "Runs", "MSE, log domain", "MSE, reset"],
            (
                [_name(row), row["runs"], *(markup.beside(*pair) for pair in both)]
                for row, *both in zip(growth, *pairs.values(), strict=True)
            ),
        ),
    ]
    judged = {"linear": verdicts.judge(scaled)} | {f"growth, {name}": verdicts.judge(pairs[name]) for name in pairs}
    if raised := _forgets(linear, "mse") + _forgets(growth, "log domain"):
        judged["raised count against held"] = verdicts.judge(raised)
    runs = f"{markup.span(row['runs'] for row in linear + growth)} (100 assumed)"
    return markup.Section("Forgetting a small count", judged, runs, parts)

"""Tables from the measurements."""

from typing import Any

import numpy as np

from benchmarks.controllers.report import table
from benchmarks.trust.cases import CASES, SEASONAL, UNSEEN
from benchmarks.trust.experiments import is_right

_BLAME = "the model does not fit"


def _name(name: str) -> str:
    return f"{name}{' †' * (name in UNSEEN)} ({(CASES | SEASONAL)[name].steps:,})"


def _of(flags: list[Any]) -> str:
    return f"{sum(map(bool, flags))} of {len(flags)}"


def _estimate_row(name: str, runs: list[dict[str, Any]]) -> list[str]:
    converged, cost = [run for run in runs if run["converged"]], sum(run["cost"] for run in runs)
    return [
        name,
        _of([run["converged"] for run in runs]),
        _of([abs(run["miss"]) <= 3 * run["error"] for run in converged]),
        f"{max(abs(run['miss']) for run in converged):.2f}" if converged else "",
        str(sum(run["guided"] for run in runs) or ""),
        f"{np.median([run['cost'] for run in runs]):,.0f}",
        f"{cost / sum(run['fixed_cost'] for run in runs):.1f}" if all("fixed_cost" in run for run in runs) else "",
    ]


def _misleading(runs: list[dict[str, Any]], right: list[bool]) -> list[str]:
    """How often the model was blamed, and how often a wrong answer was called calibrated."""
    return [
        _of([run["label"] == _BLAME for run in runs]),
        _of([run["label"] == "calibrated" and not good for run, good in zip(runs, right, strict=True)]),
    ]


def _auto_row(name: str, runs: list[dict[str, Any]]) -> list[str]:
    miss = np.median([run["miss"] for run in runs])
    return [
        name,
        *_misleading(runs, [is_right(run) for run in runs]),
        _of([run["label"] == "calibrated" and is_right(run) for run in runs if run["enough"]]),
        f"{miss:+.1f}" if abs(miss) < 1e3 else f"{miss:+.0e}",
        f"{np.median([run['cost'] for run in runs]):,.0f}",
    ]


def _fixed_row(name: str, runs: list[dict[str, Any]]) -> list[str]:
    earned = _of([run["label"] == "calibrated" for run in runs if run["right"]])
    return [name, *_misleading(runs, [run["right"] for run in runs]), earned]


def _wrong_row(name: str, results: dict[str, Any]) -> list[str]:
    auto, fixed = results["wrong"][name], results["wrong_fixed"][name]
    named = (_of([label == _BLAME for label in labels]) for labels in (auto, fixed))
    return [name, *named, _of([label == "calibrated" for label in auto + fixed])]


def _by_case(part: dict[str, list[Any]]) -> dict[str, list[Any]]:
    return {_name(name): runs for name, runs in part.items()} | {"all": [run for runs in part.values() for run in runs]}


def tables(results: dict[str, Any]) -> dict[str, str]:
    """Markdown for each marked place in the docs."""
    estimates, autos, fixed = (_by_case(results[part]) for part in ("estimate", "auto", "fixed"))
    misleading = ["Case (steps)", "Blamed", "Calibrated, but not right"]
    cost, over = "Particle-steps a step", "Over a fixed count's"
    return {
        "estimate": table(
            ["Case (steps)", "Converged", "Of those, within 3 errors", "Largest miss", "Guided", cost, over],
            *(_estimate_row(*entry) for entry in estimates.items()),
        )
        + f"\n\nMeasured on an {results['cpu']}, with JAX {results['jax']}, in float32.",
        "references": table(
            ["Real data", "Log-likelihood of the NumPy filters"],
            *(
                [name, f"{found['log_likelihood']:.2f} ± {found['error']:.2f}"]
                for name, found in results["references"].items()
            ),
        ),
        "auto": table(
            [*misleading, "Right and calibrated, where `maximum` is enough", "Median miss", cost],
            *(_auto_row(*entry) for entry in autos.items()),
        ),
        "fixed": table(
            [*misleading, "Calibrated, of those that are right"], *(_fixed_row(*entry) for entry in fixed.items())
        ),
        "wrong": table(
            ["Fault", "Named under `Auto()`", "Named under `Fixed(1000)`", "Called calibrated"],
            *(_wrong_row(name, results) for name in results["wrong"]),
        ),
    }

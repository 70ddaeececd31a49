"""Tables from the measurements."""

from typing import Any

import numpy as np

from benchmarks.controllers.report import table
from benchmarks.trust.cases import CASES, HELD_OUT
from benchmarks.trust.experiments import is_right

_BLAME = "the model does not fit"


def _name(name: str) -> str:
    return f"{name}{' †' * (name in HELD_OUT)} ({CASES[name].steps:,})"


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


def _auto_row(name: str, runs: list[dict[str, Any]]) -> list[str]:
    return [
        name,
        _of([run["label"] == _BLAME or (run["label"] == "calibrated" and not is_right(run)) for run in runs]),
        _of([run["label"] == "calibrated" and is_right(run) for run in runs if run["enough"]]),
        f"{np.median([run['miss'] for run in runs]):+.1f}",
        f"{np.median([run['cost'] for run in runs]):,.0f}",
    ]


def tables(results: dict[str, Any]) -> dict[str, str]:
    """Markdown for each marked place in the docs."""
    estimates, autos = ({_name(name): runs for name, runs in results[part].items()} for part in ("estimate", "auto"))
    estimates["all"] = [run for runs in estimates.values() for run in runs]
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
            ["Case (steps)", "Misleading", "Right and calibrated, where `maximum` is enough", "Median miss", cost],
            *(_auto_row(*entry) for entry in autos.items()),
        ),
        "wrong": table(
            ["Fault", "The model is named", "Called calibrated"],
            *(
                [name, *(_of([label == wanted for label in labels]) for wanted in (_BLAME, "calibrated"))]
                for name, labels in results["wrong"].items()
            ),
        ),
    }

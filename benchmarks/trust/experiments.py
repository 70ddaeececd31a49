"""The measurements, a record for each series."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxpf
from benchmarks.trust.cases import CASES, EASY, SEASONAL, WRONG
from benchmarks.trust.exact import Case, Exact
from benchmarks.trust.published import REFERENCES
from jaxpf import control
from jaxpf.assessment.health import by_coordinate

SEED = 7
"""Constants were chosen mostly on other series."""
FIXED = control.Fixed(1000)


def _series(case: Case, count: int) -> Iterator[tuple[jax.Array, jaxpf.Model, np.ndarray]]:
    model, real = case.load() if case.load else (case.model, None)
    for number in range(count):
        key = jax.random.fold_in(jax.random.key(SEED), number)
        yield key, model, np.asarray(jaxpf.simulate(key, model, case.steps)[1] if real is None else real, float)


def reference(name: str, _: int) -> dict[str, float]:
    found = REFERENCES[name]()
    return {"log_likelihood": found.log_likelihood, "error": found.error}


def _errors(result: jaxpf.Result, exact: Exact) -> dict[str, float]:
    """Of the log-likelihood; and of the worst coordinate's means, as a root mean square in exact deviations."""
    found = {"miss": float(result.log_likelihood) - float(exact.log_likelihood), "mean_miss": 0.0}
    if exact.mean is not None:
        variance = np.maximum(exact.variance, 1e-4 * exact.variance.mean(axis=0))  # a regime can be all but certain
        found["mean_miss"] = float(np.sqrt(((by_coordinate(result.mean) - exact.mean) ** 2 / variance).mean(0)).max())
    return found | {"cost": float(result.cost) / len(result.ess)}


def _auto(key: jax.Array, model: jaxpf.Model, ys: np.ndarray) -> jaxpf.Result:
    return jaxpf.run(key, model, ys, control.Auto(), capacities=[16384] if len(ys) <= 200 else [1024, 16384])


def is_right(run: dict[str, Any]) -> bool:
    return abs(run["miss"]) < 5 and run["mean_miss"] < 0.5


def under_auto(name: str, count: int) -> list[dict[str, Any]]:
    """A run that is not both right and called so is done again with ``maximum`` particles throughout."""
    case, runs = (CASES | SEASONAL)[name], []
    for key, model, ys in _series(case, count):
        exact, result = case.exact(ys), _auto(key, model, ys)
        run: dict[str, Any] = _errors(result, exact) | {"label": result.verdict.label}
        earned = is_right(run) and run["label"] == "calibrated"
        enough = earned or is_right(_errors(jaxpf.run(key, model, ys, control.Auto().maximum), exact))
        runs.append(run | {"enough": enough})
    return runs


def under_fixed(name: str, count: int) -> list[dict[str, Any]]:
    case, runs = (CASES | SEASONAL)[name], []
    for key, model, ys in _series(case, count):
        result = jaxpf.run(key, model, ys, FIXED)
        runs.append({"right": is_right(_errors(result, case.exact(ys))), "label": result.verdict.label})
    return runs


def on_wrong_model(name: str, count: int) -> list[str]:
    case, spoil = WRONG[name]
    return [_auto(key, model, spoil(ys)).verdict.label for key, model, ys in _series(case, count)]


def on_wrong_model_under_fixed(name: str, count: int) -> list[str]:
    case, spoil = WRONG[name]
    return [jaxpf.run(key, model, spoil(ys), FIXED).verdict.label for key, model, ys in _series(case, count)]


def _fixed_count_variance(key: jax.Array, case: Case, ys: np.ndarray, exact: Exact) -> float:
    """The log-likelihood's mean squared error times the count, in the limit of many particles."""
    values = [jaxpf.run(each, case.model, ys, 1024, keep=[]).log_likelihood for each in jax.random.split(key, 24)]
    squared_error = np.mean((np.array(values, float) - exact.log_likelihood) ** 2)
    return float(1024 * 2 * (np.sqrt(1 + squared_error) - 1))  # a variance v gives v + v² / 4


def estimated(name: str, count: int) -> list[dict[str, Any]]:
    case, runs = CASES[name], []
    for key, model, ys in _series(case, count):
        exact, result = case.exact(ys), jaxpf.estimate(key, model, ys)
        error = float(np.hypot(result.log_likelihood_error, exact.error))
        told = {"converged": result.converged, "error": error, "guided": bool(result.method)}
        runs.append(_errors(result, exact) | told)
        if name in EASY:
            runs[-1]["fixed_cost"] = _fixed_count_variance(key, case, ys, exact) / error**2
    return runs

"""The measurements. Every rule sees the same series."""

import functools
import operator
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks.controllers.cases import CASES, RULES, SEED
from jaxpf import control, models


@functools.partial(jax.jit, static_argnames="count")
def _in_turn(keys: jax.Array, model: jaxpf.Model, ys: jax.Array, controller: Any, count: int | None) -> jaxpf.Result:
    particles = count or controller
    return jax.lax.map(
        lambda row: jaxpf.run(row[0], model, row[1], particles, keep=["mean", "ess", "rank"]), (keys, ys)
    )


def timed(keys: jax.Array, model: jaxpf.Model, ys: jax.Array, rule: Any) -> tuple[jaxpf.Result, float]:
    """One run after another, and the seconds that they took once compiled."""
    controller, count = (None, rule) if isinstance(rule, int) else (rule, None)
    compiled = _in_turn.lower(keys, model, ys, controller, count=count).compile()
    start = time.perf_counter()
    result = jax.block_until_ready(compiled(keys, model, ys, controller))
    return result, time.perf_counter() - start


def _distance(first: Any, second: Any) -> list[float]:
    """For each run, the squared distance between two paths, averaged over steps."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    squares = sum(((np.asarray(a, float) - b) ** 2).reshape(len(a), -1).sum(1) / a.shape[1] for a, b in pairs)
    return [float(f"{value:.5g}") for value in np.asarray(squares)]


def _blamed(result: jaxpf.Result) -> float:
    runs = [jax.tree.map(operator.itemgetter(run), jax.device_get(result)) for run in range(len(result.cost))]
    return float(np.mean(["the model is the likely cause" in run.verdict.reason for run in runs]))


def compare(name: str) -> dict[str, Any]:
    """Every rule on one model, and then Auto with a gross outlier in one observation of a hundred."""
    model, runs, steps, converged = CASES[name]
    keys, other_keys = jax.random.split(jax.random.key(SEED), (2, runs))
    states, ys = jax.vmap(lambda key: jaxpf.simulate(key, model, steps))(keys)
    reference = timed(other_keys, model, ys, converged)[0].mean

    def measure(rule: Any) -> dict[str, Any]:
        result, seconds = timed(keys, model, ys, rule)
        return {
            "cost": [round(float(cost) / steps, 1) for cost in result.cost],
            "microseconds": seconds / runs / steps * 1e6,
            "mse": _distance(result.mean, states),
            "excess": _distance(result.mean, reference),
        }

    found = {"rules": {label: [measure(rule) for rule in rules] for label, rules in RULES.items()}}
    generator = np.random.default_rng(SEED)
    outliers = generator.permuted(np.tile(np.arange(steps) % 100 == 0, (runs, 1)), axis=1)
    clean, dirty = (
        timed(keys, model, data, control.Auto())[0] for data in (ys, ys + outliers * jnp.round(50 * ys.std()))
    )
    outcome = {
        "cost": float(dirty.cost.mean() / clean.cost.mean()),
        "blamed": _blamed(dirty),
        "falsely": _blamed(clean),
    }
    return found | {"converged": _distance(reference, states), "outliers": outcome}


def likelihood_bias(series: int = 10, runs: int = 300, steps: int = 100) -> dict[str, Any]:
    """The estimate of the likelihood over its true value, which is exact or the mean of eight large filters."""
    found = {}
    for name, model in (("linear Gaussian", models.linear_gaussian()), ("growth 1", models.stochastic_growth())):
        keys = jax.random.split(jax.random.key(SEED), series * runs)
        ys = jax.vmap(lambda key, model=model: jaxpf.simulate(key, model, steps)[1])(keys[:series])
        if name == "linear Gaussian":
            exact = np.array([jaxpf.kalman_filter(model, y).log_likelihood for y in ys])
        else:
            large = timed(keys[-8 * series :], model, ys.repeat(8, 0), 65536)[0].log_likelihood
            exact = np.asarray(jax.nn.logsumexp(large.reshape(series, 8), 1)) - np.log(8)
        for label, rule in (("Auto()", control.Auto()), ("Auto(retries=False)", control.Auto(retries=False))):
            error = np.asarray(timed(keys, model, ys.repeat(runs, 0), rule)[0].log_likelihood, float) - exact.repeat(
                runs
            )
            ratio = np.exp(error)
            found[f"{name}, `{label}`"] = [ratio.mean(), ratio.std() / np.sqrt(ratio.size), np.median(error)]
    return found


def run_group(names: list[str]) -> dict[str, Any]:
    found = {}
    for name in names:
        found[name] = likelihood_bias() if name == "bias" else compare(name)
        print(name, "done", flush=True)
    return found

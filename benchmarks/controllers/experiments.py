"""The measurements. Every rule sees the same series."""

import functools
from typing import Any, ClassVar

import jax
import numpy as np

import jaxpf
from benchmarks.controllers.cases import CANDIDATES, CASES, RULES, SEED, THRIFTY, Planned, Shared
from jaxpf import control


@functools.partial(jax.jit, static_argnames="count")
def _in_turn(keys: jax.Array, model: jaxpf.Model, ys: jax.Array, controller: Any, count: int | None) -> jaxpf.Result:
    particles = count or controller
    return jax.lax.map(lambda row: jaxpf.run(row[0], model, row[1], particles, keep=["mean"]), (keys, ys))


def in_turn(keys: jax.Array, model: jaxpf.Model, ys: jax.Array, rule: Any) -> jaxpf.Result:
    """One run after another."""
    controller, count = (None, rule) if isinstance(rule, int) else (rule, None)
    return _in_turn(keys, model, ys, controller, count=count)


class _Listed(control.Controller):
    """A schedule whose counts are data, so that one program serves every series."""

    counts: Any
    maximum: int = 16384
    traced: ClassVar[tuple[str, ...]] = ("counts",)
    initial = property(lambda self: self.counts[0])

    def watch(self, state: Any, evidence: control.Evidence) -> tuple[Any, control.Order]:
        return state, control.Order(self.counts[evidence.number])


def _planned(keys: jax.Array, model: jaxpf.Model, ys: jax.Array, mean: int) -> tuple[Any, Any]:
    def one(key: jax.Array, ys: jax.Array) -> tuple[Any, Any]:
        pilot = jaxpf.run(jax.random.fold_in(key, 1), model, ys, control.Fixed(mean), keep=["ess"])
        counts = np.array([count for _, count in control.Schedule.from_pilot(pilot, mean).changes], np.int32)
        result = jaxpf.run(
            key, model, ys, _Listed(np.minimum(counts, 16384)), keep=["mean"], capacities=[256, 2048, 16384]
        )
        return result.mean, result.cost + pilot.cost

    return jax.tree.map(lambda *runs: np.stack(runs), *map(one, keys, ys))


def _shared(keys: jax.Array, ys: jax.Array, budget: int) -> tuple[Any, Any]:
    def one(row: Any) -> Any:
        chances, results = jaxpf.compare_models(row[0], CANDIDATES, row[1], budget, switch=0.002)
        return sum(chances[name] * results[name].mean for name in CANDIDATES), sum(
            each.cost for each in results.values()
        )

    return jax.lax.map(one, (keys, ys))


def _means_and_costs(keys: jax.Array, model: jaxpf.Model, ys: jax.Array, rule: Any) -> tuple[Any, Any]:
    if isinstance(rule, Planned):
        return _planned(keys, model, ys, rule.mean)
    if isinstance(rule, Shared):
        return _shared(keys, ys, rule.budget)
    result = in_turn(keys, model, ys, rule)
    return result.mean, result.cost


def _distance(first: Any, second: Any) -> list[float]:
    """For each run, the squared distance between two paths, averaged over steps."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    squares = sum(((np.asarray(a, float) - b) ** 2).reshape(len(a), -1).sum(1) / a.shape[1] for a, b in pairs)
    return [float(f"{value:.5g}") for value in np.asarray(squares)]


def compare(name: str, labels: list[str]) -> dict[str, Any]:
    """These rules on one model."""
    model, runs, steps, converged = CASES[name]
    keys, other_keys = jax.random.split(jax.random.key(SEED), (2, runs))
    states, ys = jax.vmap(lambda key: jaxpf.simulate(key, model, steps))(keys)
    reference = in_turn(other_keys, model, ys, converged).mean

    def measure(rule: Any) -> dict[str, Any]:
        means, costs = _means_and_costs(keys, model, ys, rule)
        return {
            "cost": [round(float(cost) / steps, 1) for cost in costs],
            "mse": _distance(means, states),
            "excess": _distance(means, reference),
        }

    labels = [label for label in labels if label != "shared" or "sigma_u" in model.params]
    rules = {label: [measure(rule) for rule in RULES[label]] for label in labels}
    return {"rules": rules, "converged": _distance(reference, states)}


def likelihood_bias(series: int = 10, runs: int = 300, steps: int = 100) -> dict[str, Any]:
    """The estimate of the likelihood over its true value, which is the mean of eight large filters."""
    model, keys, found = CASES["growth 1"].model, jax.random.split(jax.random.key(SEED), series * runs), {}
    ys = jax.vmap(lambda key: jaxpf.simulate(key, model, steps)[1])(keys[:series])
    large = in_turn(keys[-8 * series :], model, ys.repeat(8, 0), 65536).log_likelihood
    exact = np.asarray(jax.nn.logsumexp(large.reshape(series, 8), 1)) - np.log(8)
    for label, rule in (("with retries", THRIFTY), ("`retries=False`", THRIFTY.replace(retries=False))):
        error = np.asarray(in_turn(keys, model, ys.repeat(runs, 0), rule).log_likelihood, float) - exact.repeat(runs)
        ratio = np.exp(error)
        found[label] = [ratio.mean(), ratio.std() / np.sqrt(ratio.size), np.median(error)]
    return found


def run_group(names: list[str], labels: list[str]) -> dict[str, Any]:
    found = {}
    for name in names:
        found[name] = likelihood_bias() if name == "bias" else compare(name, labels)
        print(name, "done", flush=True)
    return found

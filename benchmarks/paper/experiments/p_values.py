"""The mean p-value by count and number of draws."""

import functools
import pathlib
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxpf
from benchmarks.paper import markup, published, verdicts
from benchmarks.paper.lab import Lab, estimate
from benchmarks.paper.models import GROWTH
from jaxpf import control

_WINDOW, _MOST = 15, max(published.P_VALUE_DRAWS)


def _ranks(result: jaxpf.Result, states: jax.Array) -> jax.Array:
    return result.rank.astype("int8")


def thin(generator: np.random.Generator, ranks: np.ndarray, draws: int, fewer: int) -> np.ndarray:
    """Ranks among ``fewer`` of the ``draws``. Draws are exchangeable, so dropping them at random is exact."""
    for left in range(draws, fewer, -1):
        ranks = ranks - (generator.integers(left, size=ranks.shape, dtype=np.int8) < ranks)
    return ranks


@functools.partial(jax.jit, static_argnums=1)
def _mean_p_value(ranks: jax.Array, draws: int) -> jax.Array:
    blocks = ranks[: len(ranks) // _WINDOW * _WINDOW].reshape(-1, _WINDOW)
    return jax.vmap(lambda block: jaxpf.assessment.uniformity_test(block, draws))(blocks).mean()


def _by_draws(generator: np.random.Generator, ranks: np.ndarray) -> list[Any]:
    found, draws = [], _MOST
    for fewer in reversed(published.P_VALUE_DRAWS):
        ranks, draws = thin(generator, ranks, draws, fewer), fewer
        found.insert(0, estimate([_mean_p_value(run, draws) for run in ranks]))
    return found


def measure(lab: Lab) -> dict[str, Any]:
    """One filter with K = 20 for each count gives the ranks for every K."""
    counts = lab.scale.pick([16], [2, 16, 256, 4096], list(published.P_VALUES))
    steps = lab.scale.pick(90, 1000, 5000)
    runs = [lab.scale.runs(1000, count * steps) for count in counts]
    generator, found = np.random.default_rng(lab.seed), {name: [] for name in GROWTH}
    for name, model in GROWTH.items():
        for count, number in zip(counts, runs, strict=True):
            fixed = control.Fixed(count, draws=_MOST, window=_WINDOW)
            sweep = lab.sweep(f"{name} M{count}", model, fixed, runs=number, steps=steps, keep={"ranks": _ranks})
            found[name].append(_by_draws(generator, sweep["ranks"].values))
    return {"counts": counts, "steps": steps, "runs": runs, "models": found}


def exact_mean_p_value(draws: int, window: int) -> float:
    """Of Pearson's test on truly uniform ranks, from the law of the sum of the squared counts."""
    law = np.zeros((window + 1, window**2 + 1))  # by ranks placed so far, and the sum
    law[0, 0] = 1
    for _ in range(draws + 1):  # independent Poisson counts are multinomial, given their total
        before, law = law, np.zeros_like(law)
        for held, chance in enumerate(stats.poisson.pmf(range(window + 1), 1)):
            law[held:, held**2 :] += chance * before[: window + 1 - held, : window**2 + 1 - held**2]
    statistic = np.arange(window**2 + 1) * (draws + 1) / window - window
    return float(np.average(stats.chi2.sf(statistic, draws), weights=law[window]))


def report(values: dict[str, Any], folder: pathlib.Path) -> markup.Section:
    """The paper does not name the model, so both are set beside its table."""
    counts, judged = values["counts"], {}
    parts = [
        f"Fixed counts with W = {_WINDOW}. The paper names neither the model nor the length; we run both models for "
        f"{values['steps']:,} steps. Ranks for smaller K come from the run with K = {_MOST} by dropping draws at "
        "random, which gives them their exact law. The paper's values are in brackets."
    ]
    for name, found in values["models"].items():
        pairs = [list(zip(row, published.P_VALUES[m], strict=True)) for m, row in zip(counts, found, strict=True)]
        judged[name] = verdicts.judge(pair for row in pairs for pair in row)
        rows = [
            [count, runs, *(markup.beside(*pair) for pair in row)]
            for count, runs, row in zip(counts, values["runs"], pairs, strict=True)
        ]
        parts.append(markup.table([f"M, {name}", "Runs", *(f"K = {k}" for k in published.P_VALUE_DRAWS)], rows))
    limits = ", ".join(f"{exact_mean_p_value(k, _WINDOW):.4f}" for k in published.P_VALUE_DRAWS)
    parts.append(
        f"With exactly uniform ranks, the mean p-values at these K are {limits}. A converged filter must tend to "
        "those, so the paper's 0.55 to 0.61 cannot come from the test as it is described. Its values at M = 2 are "
        "means below 10⁻⁵ from K = 3 on, which would need the filter to fail in practically every window. We know "
        "the cause of neither."
    )
    return markup.Section("The p-value by M and K", judged, f"{markup.span(values['runs'])} (1,000)", parts)

"""Theorem 2: ranks among K draws are uniform when, and only when, the first K moments of B are right."""

import pathlib
from typing import Any

import jax
import numpy as np
from scipy import special, stats

import jaxpf
from benchmarks.paper import markup, verdicts
from benchmarks.paper.lab import RESAMPLING, Lab, estimate
from jaxpf import control

_SLOPE, _STATE_VARIANCE = 0.9, 0.5
_DEGREE, _STRENGTH, _LEVEL, _ORDERS = 4, 2.0, 0.05, 6


def density(b: np.ndarray) -> np.ndarray:
    """Of B. A Legendre polynomial is orthogonal to all lower powers, so the first three moments are uniform's."""
    return 1 + _STRENGTH * special.eval_sh_legendre(_DEGREE, b)


def observations(generator: np.random.Generator, steps: int) -> np.ndarray:
    """A series on which the exact filter of the linear model has independent B with that density."""
    grid = np.linspace(0, 1, 100_001)
    cumulative = np.concatenate([[0], np.cumsum(density((grid[1:] + grid[:-1]) / 2))])
    shocks = stats.norm.ppf(np.interp(generator.uniform(size=steps), cumulative / cumulative[-1], grid))
    mean, variance, ys = 0.0, 1.0, []
    for shock in shocks.tolist():
        mean, variance = _SLOPE * mean, _SLOPE**2 * variance + _STATE_VARIANCE
        ys.append(mean + (variance + 1) ** 0.5 * shock)
        variance /= variance + 1  # with unit noise, this is the gain too
        mean += variance * (ys[-1] - mean)
    return np.array(ys)


def measure(lab: Lab) -> dict[str, Any]:
    """One long series, cut into blocks, and a filter for each K."""
    draws = lab.scale.pick([7], [3, 4, 7], [1, 2, 3, 4, 5, 7])
    count, blocks, window = lab.scale.pick((64, 4, 100), (512, 100, 2000), (1024, 400, 2000))
    model = jaxpf.models.linear_gaussian(_SLOPE, _STATE_VARIANCE)
    ys, rows = observations(np.random.default_rng(lab.seed), blocks * window), []
    for k in draws:
        keep = ["rank", "pit"] if k == draws[-1] else ["rank"]
        fixed = control.Fixed(count, draws=k, window=window)
        result = jaxpf.run(jax.random.fold_in(lab.key, k), model, ys, fixed, resampling=RESAMPLING, keep=keep)
        ranks = np.asarray(result.rank).reshape(blocks, window, 1)
        shares = estimate((ranks == np.arange(k + 1)).mean(1))
        rows.append({"draws": k, "alarms": estimate(result.blocks.p_value <= _LEVEL), "shares": shares})
    orders, pits = np.arange(1, _ORDERS + 1), np.asarray(result.pit, float).reshape(blocks, window, 1)
    # The chance that m of the K draws all lie below the observation is the m-th moment of B.
    from_ranks = special.comb(ranks, orders) / special.comb(draws[-1], orders)
    gaps = {name: estimate(v.mean(1) - 1 / (orders + 1)) for name, v in (("pit", pits**orders), ("rank", from_ranks))}
    return {"count": count, "blocks": blocks, "window": window, "rows": rows, "gaps": gaps}


def _expected(function: Any) -> np.ndarray:
    """Of polynomials in B, exactly, by Gauss-Legendre quadrature."""
    nodes, weights = special.roots_sh_legendre(16)
    return (weights * density(nodes)) @ function(nodes[:, None])


def _exact_shares(draws: int) -> np.ndarray:
    return _expected(lambda b: stats.binom.pmf(np.arange(draws + 1), draws, b))


def _power(draws: int, window: int) -> float:
    shift = window * (draws + 1) * ((_exact_shares(draws) - 1 / (draws + 1)) ** 2).sum()
    return float(stats.ncx2.sf(stats.chi2.isf(_LEVEL, draws), draws, round(shift, 9)))


def report(values: dict[str, Any], folder: pathlib.Path) -> markup.Section:
    """The moments of B, and how often each K raises the alarm."""
    rows, orders = values["rows"], np.arange(1, _ORDERS + 1)
    shown = [row for row in rows if row["draws"] in (3, 4, 7)]
    with markup.panels(folder, "moments", len(shown) + 1) as axes:
        axes[0].plot(grid := np.linspace(0, 1, 200), density(grid), "k")
        axes[0].set(xlabel="B", ylabel="density")
        for axis, row in zip(axes[1:], shown, strict=True):
            size = row["draws"] + 1
            markup.curve(axis, range(size), np.multiply(row["shares"], size), linestyle="", label="ours")
            axis.plot(_exact_shares(row["draws"]) * size, "k--", linewidth=1, label="theory")
            axis.set(xlabel="A", title=f"K = {row['draws']}", ylim=(0.55, 1.45), xticks=range(size))
        axes[1].set(ylabel="share × (K + 1)")
        axes[1].legend(frameon=False)
    exact = (1e3 * (_expected(lambda b: b**orders) - 1 / (orders + 1))).round(9) + 0.0
    gaps = [list(zip(np.multiply(ours, 1e3).tolist(), exact, strict=True)) for ours in values["gaps"].values()]
    alarms = [(row["alarms"], _power(row["draws"], values["window"])) for row in rows]
    parts = [
        "If ranks among K draws are uniform, the first K moments of B are those of a uniform law. We make "
        f"observations on which the linear model's exact filter has B of density 1 + {_STRENGTH:g} P₄(2b − 1), with "
        f"P₄ the Legendre polynomial: three moments are right and the fourth is not. Filters of {values['count']:,} "
        f"particles run on {values['blocks']} windows of {values['window']:,} steps, and errors are over windows. The "
        "chance that m of the draws all lie below the observation is E[Bᵐ], so the ranks give the moments too.",
        markup.link("moments", "The density of B, and the shares of the ranks"),
        markup.table(
            ["m", "(E[Bᵐ] − 1/(m + 1)) × 10³, from B", f"From ranks, K = {rows[-1]['draws']}", "Theory"],
            (
                [m, *(markup.marked(*pair) for pair in both), f"{both[0][1]:.2f}"]
                for m, *both in zip(orders, *gaps, strict=True)
            ),
        ),
        f"Up to K = 3 the test should reject only at its level of {_LEVEL:.0%}. Theory is the noncentral chi-square.",
        markup.table(
            ["K", "Share of windows rejected", "Theory"],
            ([row["draws"], markup.marked(*pair), f"{pair[1]:.3f}"] for row, pair in zip(rows, alarms, strict=True)),
        ),
    ]
    judged = {"moments": verdicts.judge(gaps[0] + gaps[1]), "detection by K": verdicts.judge(alarms)}
    return markup.Section("Theorem 2: K draws see K moments", judged, f"{values['blocks']} windows", parts)

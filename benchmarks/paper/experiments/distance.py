"""The histograms of A and B, and the distance of A/K from B."""

import pathlib
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.paper import markup, published, verdicts
from benchmarks.paper.lab import Lab, estimate
from benchmarks.paper.models import GROWTH
from jaxpf import control

_BINS = 20


def _density(ranks: np.ndarray, draws: int) -> list[float]:
    """Of whole numbers from 0 to ``draws``, in bins of neighbouring values, scaled so that uniform is 1."""
    bins = min(draws + 1, _BINS)
    bin_of = np.arange(draws + 1) * bins // (draws + 1)
    shares = np.bincount(bin_of[ranks.ravel()], minlength=bins) / ranks.size
    return (shares / np.bincount(bin_of) * (draws + 1)).round(4).tolist()


def measure(lab: Lab) -> dict[str, Any]:
    """Model 1 at a fixed count, with a filter of its own for each K."""
    draws = lab.scale.pick([7], [2, 7, 100, 5000], list(published.DISTANCES))
    count, runs = lab.scale.pick((64, 4), (2**11, 100), (2**14, 100))
    distances, histograms = [], []
    for k in draws:
        fixed = control.Fixed(count, draws=k)
        sweep = lab.sweep(f"K{k}", GROWTH["model 1"], fixed, runs=runs, steps=100, keep=["rank", "pit"])
        ranks, pits = sweep["rank"].values, sweep["pit"].values
        distances.append(estimate(np.abs(ranks / k - pits).mean(1)))
        histograms.append(_density(ranks, k))
    pit = np.histogram(pits, _BINS, (0, 1), density=True)[0].round(4).tolist()
    return {"draws": draws, "count": count, "runs": runs, "distances": distances, "ranks": histograms, "pit": pit}


def exact_distance(draws: int) -> float:
    """E|A/K - B| for uniform B. Then A is uniform too, and B given A is Beta(A + 1, K - A + 1)."""
    ranks = np.arange(draws + 1)
    point, mean, rest = ranks / draws, (ranks + 1) / (draws + 2), draws - ranks + 1
    shortfall = point * stats.beta.cdf(point, ranks + 1, rest) - mean * stats.beta.cdf(point, ranks + 2, rest)
    return float(np.mean(2 * shortfall + mean - point))


def report(values: dict[str, Any], folder: pathlib.Path) -> markup.Section:
    """Histograms, and the distance beside both the paper and theory."""
    shown = [(f"A, K = {k:,}", heights) for k, heights in zip(values["draws"], values["ranks"], strict=True) if k > 2]
    shown.append(("B", values["pit"]))
    rows = -(-len(shown) // 5)
    with markup.panels(folder, "distance", -(-len(shown) // rows), rows, sharex=True, sharey=True) as axes:
        for axis, (title, heights) in zip(axes, shown, strict=False):
            axis.stairs(heights, np.linspace(0, 1, len(heights) + 1), fill=True, color="C1" if title == "B" else "C0")
            axis.axhline(1, color="k", linestyle="--", linewidth=0.8)
            axis.set(title=title)
        axes[0].figure.supylabel("density", fontsize=10)
    found = dict(zip(values["draws"], values["distances"], strict=True))
    lines = [
        [k, markup.marked(ours, published.DISTANCES[k]), published.DISTANCES[k], f"{exact_distance(k):.4f}"]
        for k, ours in found.items()
    ]
    parts = [
        f"Model 1 (assumed) with {values['count']:,} particles on 100 steps. The histograms put A on (0, 1), in at "
        f"most {_BINS} bins. The last column is the exact distance for a uniform B.",
        markup.link("distance", "Histograms of A and B"),
        markup.table(["K", "Mean distance of A/K from B", "Paper", "Theory"], lines),
    ]
    judged = {
        "paper": verdicts.judge((ours, published.DISTANCES[k]) for k, ours in found.items()),
        "theory": verdicts.judge((ours, exact_distance(k)) for k, ours in found.items()),
    }
    return markup.Section("The statistics A and B", judged, f"{values['runs']} (100)", parts)

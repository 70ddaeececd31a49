import pathlib
import re

import numpy as np
import pytest
from scipy import stats

import jaxpf
from tests.support import SIGMAS


def exact_moments():
    """The posterior means and deviations of the log-variances, by a Kalman filter at each point of a grid."""
    grid = np.array(np.meshgrid(np.linspace(3, 11, 120), np.linspace(8, 11, 120))).reshape(2, -1)
    (level, noise), mean, variance = np.exp(grid), 1120.0, 15099.0
    total = stats.norm.logpdf(grid.T, np.log([1000, 10_000])).sum(1)
    for y in jaxpf.data.nile():
        spread = variance + level + noise
        total += stats.norm.logpdf(y, mean, np.sqrt(spread))
        mean, variance = y + (mean - y) * noise / spread, (spread - noise) * noise / spread
    weights = np.exp(total - total.max())
    return np.average(grid, 1, weights), np.sqrt(np.diag(np.cov(grid, aweights=weights, ddof=0)))


def test_the_documented_sampler_finds_the_exact_posterior():
    pytest.importorskip("blackjax")
    arviz = pytest.importorskip("arviz")
    page = (pathlib.Path(__file__).parents[2] / "docs" / "gradients.md").read_text(encoding="utf-8")
    (block,) = [code for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "blackjax" in code]
    exec(block, names := {})
    logs = np.log(names["posterior"])
    for name, mean, deviation in zip(["level_variance", "observation_variance"], *exact_moments(), strict=True):
        assert arviz.rhat(logs)[name] < 1.05
        assert abs(logs[name].mean() - mean) < SIGMAS * arviz.mcse(logs, method="mean")[name]
        assert abs(logs[name].std() - deviation) < SIGMAS * arviz.mcse(logs, method="sd")[name]

"""Models with known answers. Cases of one form share their compiled programs."""

import functools
import json
import pathlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpf
from benchmarks.peers import dacca
from benchmarks.peers.libraries.jaxpf import cholera
from benchmarks.trust import published, seasons
from benchmarks.trust.exact import Case, Exact, forward, kalman, on_grid
from jaxpf import distributions as dist
from jaxpf import models

RESULTS = pathlib.Path(__file__).with_name("results.json")


def scalar(a: float, q: float, r: float, first: float, steps: int = 200) -> Case:
    model = models.linear_gaussian(a, q, 1.0, r, 0.0, first)
    return Case(model, lambda ys: kalman(ys, a, q, 1, r, first), steps)


def _pair_initial(p: Any) -> dist.Normal:
    return dist.Normal(jnp.zeros(2), p["first"])


def _pair_transition(p: Any, x: Any, step: jaxpf.Step) -> dist.Transformed:
    return dist.Transformed(dist.Normal(jnp.zeros(2), 1.0), lambda noise: p["a"] @ x + p["noise"] * noise)


def _pair_observation(p: Any, x: Any, step: jaxpf.Step) -> dist.Normal:
    return dist.Normal(x[0], 1.0)


def pair(a: list, noise: list, first: list, steps: int = 200) -> Case:
    """Two coordinates, of which the first is observed."""
    params = {"a": np.array(a, float), "noise": np.array(noise, float), "first": np.array(first, float)}
    model = jaxpf.Model(_pair_initial, _pair_transition, _pair_observation, params)
    return Case(model, lambda ys: kalman(ys, a, np.diag(noise) ** 2, [1, 0], 1, np.diag(first) ** 2), steps)


def wide(size: int, steps: int) -> Case:
    """Independent coordinates, each of them observed."""
    one = np.eye(size)
    model = models.linear_gaussian(initial_mean=np.zeros(size))
    return Case(model, lambda ys: kalman(ys, 0.9 * one, 0.5 * one, one, one, one), steps)


def _regime_initial(p: Any) -> dist.Binomial:
    return dist.Binomial(1, 0.5)


def _regime_transition(p: Any, x: Any, step: jaxpf.Step) -> dist.Transformed:
    return dist.Transformed(dist.Uniform(0.0, 1.0), lambda u: jnp.where(u < p["switch"], 1 - x, x))


def _regime_observation(p: Any, x: Any, step: jaxpf.Step) -> dist.Normal:
    return dist.Normal(p["gap"] * x, 1.0)


def regimes(switch: float, gap: float, steps: int) -> Case:
    def exact(ys: np.ndarray) -> Exact:
        states = np.arange(2.0)

        def moves(chances: np.ndarray, number: int) -> np.ndarray:
            return (1 - switch) * chances + switch * chances[::-1]

        return forward(ys, states, np.ones(2), moves, lambda y: stats.norm.pdf(y, gap * states))

    params = {"switch": switch, "gap": gap}
    return Case(jaxpf.Model(_regime_initial, _regime_transition, _regime_observation, params), exact, steps)


def autoregression(
    a: float, noise: float, first: float, observation: Callable, density: Callable, reach: float
) -> Case:
    """A scalar Gaussian state under any observation, with a grid that goes out to ``reach``."""
    model = jaxpf.Model(lambda p: dist.Normal(0.0, first), lambda p, x, step: dist.Normal(a * x, noise), observation)
    grid = np.linspace(-reach, reach, 1001)
    return Case(model, lambda ys: on_grid(ys, grid, first, lambda x: a * x, noise, density))


def growth() -> Case:
    exact = functools.partial(
        on_grid,
        grid=np.linspace(-40, 40, 1024),
        first=1.0,
        drift=lambda x: x / 2 + 25 * x / (1 + x * x),
        noise=1.0,
        density=lambda y, x: stats.norm.pdf(y, x * x / 20, 0.5),
        push=lambda number: 8 * np.cos(0.4 * number),
    )
    return Case(models.stochastic_growth(), exact)


def exact_counts(arrivals: float = 4.0, survival: float = 0.8, steps: int = 100) -> Case:
    """A population with immigration whose deaths are counted without error."""

    def transition(p: Any, x: Any, step: jaxpf.Step) -> dist.Transformed:
        events = dist.Binomial(x["alive"], 1 - survival), dist.Poisson(arrivals)
        return dist.Transformed(events, lambda e: {"alive": x["alive"] - e[0] + e[1], "deaths": e[0]})

    def initial(p: Any) -> dist.Transformed:
        return dist.Transformed(dist.Poisson(20.0), lambda alive: {"alive": alive, "deaths": jnp.zeros_like(alive)})

    def exact(ys: np.ndarray) -> Exact:
        sizes, total = np.arange(100), 0.0
        chances = stats.poisson.pmf(sizes, 20.0)
        for deaths in ys.astype(int):
            left = (chances * stats.binom.pmf(deaths, sizes, 1 - survival))[deaths:]
            total += np.log(left.sum())
            chances = np.convolve(left / left.sum(), stats.poisson.pmf(sizes, arrivals))[: len(sizes)]
        return Exact(total)

    return Case(jaxpf.Model(initial, transition, lambda p, x, step: dist.Binomial(x["deaths"], 1.0)), exact, steps)


def real(name: str, steps: int, load: Callable[[], tuple[jaxpf.Model, Any]]) -> Case:
    return Case(None, lambda ys: Exact(**json.loads(RESULTS.read_text())["references"][name]), steps, load)


def tracker() -> Case:
    """A position and a velocity in the plane, with a sharp sensor of the position."""
    a, q = np.kron([[1, 1], [0, 1]], np.eye(2)), np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], 0.1 * np.eye(2))
    h, r, first = np.eye(2, 4), 0.01 * np.eye(2), np.eye(4)
    return Case(models.linear_gaussian(a, q, h, r, np.zeros(4), first), lambda ys: kalman(ys, a, q, h, r, first))


def swings() -> Case:
    """A sharp sensor on a motion that is far from linear, from a first state that has several explanations."""
    model = jaxpf.Model(
        lambda p: dist.Normal(0.0, 3.0),
        lambda p, x, step: dist.Normal(2 * jnp.sin(x), 0.5),
        lambda p, x, step: dist.Normal(x, 0.02),
    )
    grid = np.linspace(-15, 15, 3001)
    return Case(
        model, lambda ys: on_grid(ys, grid, 3, lambda x: 2 * np.sin(x), 0.5, lambda y, x: stats.norm.pdf(y, x, 0.02))
    )


def volatility() -> Case:
    def observation(p: Any, x: Any, step: jaxpf.Step) -> dist.Normal:
        return dist.Normal(0.0, jnp.exp(x / 2))

    case = autoregression(0.98, 0.2, 1, observation, lambda y, x: stats.norm.pdf(y, 0, np.exp(x / 2)), 8)
    return case._replace(steps=1000)


TUNING = {
    "two regimes": regimes(0.02, 6.0, 500),
    "sharp sensor": scalar(1, 1, 1e-4, 1),
    "wide prior": scalar(1, 0.01, 1, 1e6),
    "constant in the state": pair([[0.9, 0.1], [0, 1]], [0.7, 0], [1, 1], 500),
    "mirror images": autoregression(
        1, 0.1, 10, lambda p, x, step: dist.Normal(jnp.abs(x), 0.5), lambda y, x: stats.norm.pdf(y, abs(x), 0.5), 45
    ),
    "10 coordinates": wide(10, 50),
    "20 coordinates": wide(20, 50),
    "flu": real("flu", 14, lambda: (models.flu(), jaxpf.data.flu())),
    "Dacca": real("Dacca", 600, lambda: (cholera(dacca.PARAMS), dacca.deaths()[:, 0])),
    "autoregression": scalar(0.9, 0.5, 1, 1, 1000),
    "slow level": scalar(1, 1e-3, 1, 1, 1000),
    "growth": growth(),
    "rare regime": regimes(0.001, 8.0, 1000),
    "smooth trend": pair([[1, 1], [0, 1]], [0, 0.01], [3, 0.3]),
}
"""The constants of ``estimate``, ``Auto`` and the verdict were chosen with models of these kinds in view."""
HELD_OUT = {
    "drifting constant": pair([[0.5, 1], [0, 1]], [0.5, 1e-3], [1, 2], 500),
    "heavy tails": autoregression(
        0.95, 0.5, 1.6, lambda p, x, step: dist.StudentT(3.0, x, 0.3), lambda y, x: stats.t.pdf(y, 3, x, 0.3), 10
    ),
    "exact counts": exact_counts(),
    "simulated flu": Case(models.flu(), lambda ys: published.flu(ys, 2**13), 30),
    "simulated Dacca": Case(None, lambda ys: published.cholera(ys, 2**12), 200, lambda: (cholera(dacca.PARAMS), None)),
    "tracker": tracker(),
    "swings": swings(),
    "volatility": volatility(),
}
"""These had no part in that."""
CASES = TUNING | HELD_OUT
SEASONAL = {
    "quarterly": seasons.dummies(4, [0.5], season=0.1, sensor=1, first=10),
    "quarterly, known start": seasons.dummies(4, [0.5], season=0.1, sensor=1, first=1),
    "monthly": seasons.dummies(12, [0.5, 0.01], season=0.1, sensor=1, first=3),
    "monthly, known start": seasons.dummies(12, [0.2, 0.01], season=0.1, sensor=1, first=0.2),
    "monthly, sharp sensor": seasons.dummies(12, [0.05, 0.005], season=0.05, sensor=0.1, first=10),
    "two harmonics": seasons.harmonics(7, 2, level=0.3, season=0.05, sensor=1, first=2),
}
"""States of 4, 13 and 5 coordinates, part of which is forgotten slowly. They are filtered by single runs only."""
UNSEEN = (*HELD_OUT, "two harmonics")
"""The cases that had no part in choosing any constant."""
UNDER_FIXED = (
    *SEASONAL,
    *("smooth trend", "constant in the state", "drifting constant", "slow level", "wide prior", "autoregression"),
    *("sharp sensor", "tracker", "growth", "rare regime"),
)
"""Those that a fixed count filters too."""


def _season(ys: np.ndarray, period: int) -> np.ndarray:
    return 2 * np.sin(2 * np.pi * np.arange(len(ys)) / period + 0.6)


WRONG = {
    "an outlier in each 100": (scalar(0.9, 0.5, 1, 1, 300), lambda ys: ys + 15 * (np.arange(len(ys)) % 100 == 50)),
    "one outlier": (scalar(0.9, 0.5, 1, 1, 300), lambda ys: ys + 15 * (np.arange(len(ys)) == 150)),
    "noise 10 times too low": (scalar(0.9, 0.005, 0.01, 0.01, 300), lambda ys: 10 * ys),
    "noise 2 times too high": (scalar(0.9, 0.5, 1, 1, 300), lambda ys: ys / 2),
    "a drift that it lacks": (scalar(1, 1e-3, 1, 1, 300), lambda ys: ys + np.arange(len(ys)) / 20),
    # The season and unit noise have the variance of 3 that the model expects, as if it had been fitted.
    "a season that it lacks": (scalar(1, 0.1, 3, 3, 300), lambda ys: ys / 3**0.5 + _season(ys, 4)),
    "a season of another length": (
        SEASONAL["quarterly, known start"]._replace(steps=300),
        lambda ys: ys + _season(ys, 5),
    ),
}
"""Models, and what is done to their series to make them wrong."""
DEAR = ("20 coordinates", "Dacca", "simulated Dacca")
"""Each series of these takes long, so ``estimate`` gets fewer."""
BORDERLINE = ("sharp sensor", "constant in the state", "10 coordinates", "tracker")
"""``maximum`` is barely enough for these, so ``Auto`` gets more series of them."""
EASY = ("autoregression", "slow level", "heavy tails", "volatility")

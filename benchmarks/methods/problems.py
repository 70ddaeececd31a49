"""The models as a user of jaxpf writes them, and their exact likelihoods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpf
from benchmarks.peers.by_hand import Sharp, Switching, Ten, Volatility
from benchmarks.trust.exact import forward, kalman, on_grid
from jaxpf import distributions as dist
from jaxpf import models


class Problem(NamedTuple):
    title: str
    model: jaxpf.Model
    exact: Callable[[np.ndarray], float]
    methods: tuple[str, ...]
    """jaxpf's, after the bootstrap."""
    by_hand: str
    """The one that the peers run."""


def _volatility(ys: np.ndarray) -> float:
    mu, rho, sigma = Volatility.params.values()

    def density(y: float, x: np.ndarray) -> np.ndarray:
        return stats.norm.pdf(y, 0, np.exp((mu + x) / 2))

    grid, first = np.linspace(-6, 6, 601), sigma / (1 - rho**2) ** 0.5
    return on_grid(ys, grid, first, lambda x: rho * x, sigma, density).log_likelihood


def _linear(title: str, equations: type[Sharp], methods: tuple[str, ...]) -> Problem:
    (a, q, r), one = equations.params.values(), np.eye(equations.size - 1)
    model = models.linear_gaussian(a, q, 1.0, r, np.zeros(len(one)).squeeze(), 1.0)
    return Problem(title, model, lambda ys: kalman(ys, a * one, q * one, one, r * one, one)[0], methods, methods[-1])


def _switch(p: Any, x: Any, step: jaxpf.Step) -> dist.Transformed:
    def state(drawn: Any) -> dict[str, Any]:
        wild = jnp.where(drawn[0] < Switching.switch, 1 - x["wild"], x["wild"])
        gain, noise = (jnp.where(wild == 1, p[f"wild_{name}"], p[f"calm_{name}"]) for name in ("gain", "noise"))
        return {"wild": wild, "level": gain * x["level"] + noise * drawn[1]}

    return dist.Transformed((dist.Uniform(), dist.Normal()), state)


def _switching(ys: np.ndarray) -> float:
    p, grid = Switching.params, np.linspace(-12, 12, 801)
    kernels = [stats.norm.pdf(grid, p[f"{name}_gain"] * grid[:, None], p[f"{name}_noise"]) for name in ("calm", "wild")]
    stay, leave = (1 - Switching.switch) * (grid[1] - grid[0]), Switching.switch * (grid[1] - grid[0])
    moves = np.block([[stay * kernels[0], leave * kernels[1]], [leave * kernels[0], stay * kernels[1]]])
    states = np.tile(grid, 2)

    def density(y: float) -> np.ndarray:
        return stats.norm.pdf(y, states, p["sigma_y"])

    return forward(ys, states, stats.norm.pdf(states), lambda chances, _: chances @ moves, density).log_likelihood


METHODS: dict[str, dict[str, Any]] = {
    "bootstrap": {},
    "laplace": {"proposal": "laplace"},
    "laplace, lookahead": {"proposal": "laplace", "lookahead": "laplace"},
    "quasi": {"quasi": True},
    "marginalise": {"marginalise": "level"},
    "marginalise, quasi": {"marginalise": "level", "quasi": True},
}
SWITCHING = jaxpf.Model(
    lambda p: {"wild": dist.Binomial(1, 0.5), "level": dist.Normal()},
    _switch,
    lambda p, x, step: dist.Normal(x["level"], p["sigma_y"]),
    Switching.params,
)
PROBLEMS = {
    "volatility": Problem(
        "Volatility", models.stochastic_volatility(**Volatility.params), _volatility, ("quasi",), "bootstrap"
    ),
    "sharp": _linear("Sharp sensor", Sharp, ("laplace",)),
    "ten": _linear("10 coordinates", Ten, ("laplace", "laplace, lookahead")),
    "switching": Problem("Switching", SWITCHING, _switching, ("marginalise", "marginalise, quasi"), "marginalise"),
}

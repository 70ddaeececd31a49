"""The models as a user of jaxpf writes them, and their exact likelihoods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxpf
from benchmarks.peers.by_hand import Counts, Ring, Sharp, Switching, Ten, Volatility
from benchmarks.trust.exact import forward, kalman, on_grid
from jaxpf import distributions as dist
from jaxpf import filters, models


class Problem(NamedTuple):
    title: str
    model: jaxpf.Model
    exact: Callable[[np.ndarray], float]
    methods: tuple[str, ...]
    """jaxpf's, after the bootstrap."""
    by_hand: str
    """The one that the peers run."""
    with_sqmc: str | None = None
    """The one that ``particles`` runs too, under SQMC."""
    most: int = 2**14
    """Above so many particles, times are scaled up in proportion."""


def _volatility(ys: np.ndarray) -> float:
    mu, rho, sigma = Volatility.params.values()

    def density(y: float, x: np.ndarray) -> np.ndarray:
        return stats.norm.pdf(y, 0, np.exp((mu + x) / 2))

    grid, first = np.linspace(-6, 6, 601), sigma / (1 - rho**2) ** 0.5
    return on_grid(ys, grid, first, lambda x: rho * x, sigma, density).log_likelihood


def _linear(title: str, equations: type[Sharp], methods: tuple[str, ...], by_hand: str) -> Problem:
    (a, q, r), one = equations.params.values(), np.eye(equations.size - 1)
    model = models.linear_gaussian(a, q, 1.0, r, np.zeros(len(one)).squeeze(), 1.0)
    return Problem(title, model, lambda ys: kalman(ys, a * one, q * one, one, r * one, one)[0], methods, by_hand)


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


def counts_model(equations: type[Counts]) -> jaxpf.Model:
    first = np.full(equations.size - 1, equations.first_mean).squeeze()

    def transition(p: Any, x: Any, step: jaxpf.Step) -> dist.Normal:
        neighbours = p["b"] * (jnp.roll(x, 1) + jnp.roll(x, -1)) if x.ndim else 0
        return dist.Normal(p["c"] + p["a"] * x + neighbours, p["q"] ** 0.5)

    return jaxpf.Model(
        lambda p: dist.Normal(first, equations.first_variance**0.5),
        transition,
        lambda p, x, step: dist.Poisson(jnp.exp(x)),
        equations.params,
    )


def _counts(ys: np.ndarray) -> float:
    p, centre = Counts.params, Counts.first_mean

    def drift(x: np.ndarray) -> np.ndarray:
        return p["c"] + p["a"] * (centre + x) - centre

    def density(y: float, x: np.ndarray) -> np.ndarray:
        return stats.poisson.pmf(y, np.exp(centre + x))

    grid = np.linspace(-5, 5, 601)
    return on_grid(ys, grid, Counts.first_variance**0.5, drift, p["q"] ** 0.5, density).log_likelihood


def _ring(ys: np.ndarray) -> float:
    """No exact value is known. This one has an error of about 0.02, and the peers' errors are a check on it."""
    keys, model = jax.random.split(jax.random.key(1), 16), PROBLEMS["ring"].model
    values = [jaxpf.log_likelihood(key, model, ys, 4096, filter=filters.Twisted()) for key in keys]
    return float(special.logsumexp(np.array(values, float), b=1 / len(keys)))


METHODS: dict[str, dict[str, Any]] = {
    "bootstrap": {},
    "laplace": {"proposal": "laplace"},
    "laplace, lookahead": {"proposal": "laplace", "lookahead": "laplace"},
    "quasi": {"quasi": True},
    "marginalise": {"marginalise": "level"},
    "marginalise, quasi": {"marginalise": "level", "quasi": True},
    "twisted": {"filter": filters.Twisted()},
    "twisted, quasi": {"filter": filters.Twisted(), "quasi": True},
    "one step ahead": {"filter": filters.Twisted(foresight=0)},
    "one step ahead, quasi": {"filter": filters.Twisted(foresight=0), "quasi": True},
}
SWITCHING = jaxpf.Model(
    lambda p: {"wild": dist.Binomial(1, 0.5), "level": dist.Normal()},
    _switch,
    lambda p, x, step: dist.Normal(x["level"], p["sigma_y"]),
    Switching.params,
)
PROBLEMS = {
    "volatility": Problem(
        "Volatility", models.stochastic_volatility(**Volatility.params), _volatility, ("quasi",), "bootstrap", "quasi"
    ),
    "sharp": _linear("Sharp sensor", Sharp, ("laplace",), "laplace"),
    "ten": _linear("10 coordinates", Ten, ("twisted",), "laplace, lookahead"),
    "switching": Problem(
        "Switching", SWITCHING, _switching, ("marginalise", "marginalise, quasi"), "marginalise", "marginalise, quasi"
    ),
    "counts": Problem(
        "Counts",
        counts_model(Counts),
        _counts,
        ("twisted", "twisted, quasi"),
        "one step ahead",
        "one step ahead, quasi",
        2**12,
    ),
    "ring": Problem("Ring of 20 counts", counts_model(Ring), _ring, ("twisted",), "one step ahead", most=2**12),
}

"""Models whose likelihood is known exactly: by Kalman's filter, the forward algorithm or a fine grid, in NumPy.

Each likelihood takes parameters with a leading axis, so that all the points of a finite difference go at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxpf
from jaxpf import distributions as dist

Params = dict[str, np.ndarray]


class Case(NamedTuple):
    """``model.params`` are the truth."""

    model: jaxpf.Model
    steps: int
    log_likelihood: Callable[[Params, np.ndarray], np.ndarray]
    inputs: np.ndarray | None = None


def _log_normal(y: Any, mean: Any, deviation: Any) -> np.ndarray:
    return -(((y - mean) / deviation) ** 2) / 2 - np.log(deviation) - np.log(2 * np.pi) / 2


def _kalman(residuals: np.ndarray, a: Any, s: Any, loadings: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """One autoregressive state from N(0, 1), seen in columns. ``residuals`` has axes (point, step, column)."""
    mean, variance, total = 0.0, 1.0, 0.0
    for row in residuals.swapaxes(0, 1):
        mean, variance = a * mean, a * a * variance + s * s
        for y, loading, deviation in zip(row.T, loadings.T, deviations.T, strict=True):
            spread = loading**2 * variance + deviation**2
            total = total + _log_normal(y, loading * mean, spread**0.5)
            mean, variance = mean + variance * loading / spread * (y - loading * mean), variance * deviation**2 / spread
    return np.asarray(total)


def _forward(belief: np.ndarray, moves: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
    """The arguments have axes (point, state), (point, state, next state) and (step, point, state)."""
    total = log_densities.max(-1).sum(0)
    for densities in np.exp(log_densities - log_densities.max(-1, keepdims=True)):
        belief = (belief[:, None] @ moves)[:, 0] * densities
        belief, total = belief / belief.sum(1, keepdims=True), total + np.log(belief.sum(1))
    return total


def _on_grid(p: Params, log_density: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """One stationary autoregressive state, on 101 points that span 5.5 of its deviations each way."""
    z, a = np.linspace(-5.5, 5.5, 101), p["a"][:, None, None]
    moves = special.softmax(-((z - a * z[:, None]) ** 2) / (2 * (1 - a * a)), axis=-1)
    states = z * (p["s"] / (1 - p["a"] ** 2) ** 0.5)[:, None]
    return _forward(np.tile(special.softmax(-z * z / 2), (len(states), 1)), moves, log_density(states))


def _autoregressive(observation: Any, params: Any, constraints: Any, stationary: bool = False) -> jaxpf.Model:
    def initial(p: Any) -> dist.Normal:
        return dist.Normal(0.0, p["s"] / jnp.sqrt(1 - p["a"] ** 2) if stationary else 1.0)

    def transition(p: Any, x: Any, step: jaxpf.Step) -> dist.Normal:
        return dist.Normal(p["a"] * x, p.get("s", 0.6))

    ranges = dict.fromkeys(params, "real") | {
        name: (-1, 1) if name == "a" else "positive" for name in params.keys() & {"a", "s"}
    }
    return jaxpf.Model(initial, transition, observation, params, constraints=ranges | constraints)


def level() -> Case:
    """A random walk seen through noise."""

    def exact(p: Params, ys: np.ndarray) -> np.ndarray:
        return _kalman(ys[None, :, None], 1.0, p["q"] ** 0.5, np.ones((1, 1)), p["r"][:, None] ** 0.5)

    model = jaxpf.Model(
        lambda p: dist.Normal(0.0, 1.0),
        lambda p, x, step: dist.Normal(x, p["q"] ** 0.5),
        lambda p, x, step: dist.Normal(x, p["r"] ** 0.5),
        {"q": 0.2, "r": 1.0},
        constraints={"q": "positive", "r": "positive"},
    )
    return Case(model, 60, exact)


def _regression(coefficients: np.ndarray, inputs: np.ndarray) -> Case:
    def exact(p: Params, ys: np.ndarray) -> np.ndarray:
        residuals = ys - p["b"] @ inputs.T
        return _kalman(residuals[..., None], p["a"], p["s"], np.ones((1, 1)), np.ones((1, 1)))

    def observation(p: Any, x: Any, step: jaxpf.Step) -> dist.Normal:
        return dist.Normal(x + (p["b"] * step.inputs).sum(), 1.0)

    return Case(_autoregressive(observation, {"a": 0.8, "s": 0.6, "b": coefficients}, {}), len(inputs), exact, inputs)


def trend() -> Case:
    """A line through the years since 1950, whose intercept and slope lie on a narrow ridge, with an autoregression."""
    return _regression(np.array([50.0, 0.1]), np.column_stack([np.ones(80), 100 + np.arange(80)]))


def regression() -> Case:
    """Twenty-eight covariates of very different units, with an autoregression."""
    generator, units = np.random.default_rng(0), np.geomspace(0.03, 30, 28)
    return _regression(generator.normal(size=28) / units / 2, generator.normal(size=(120, 28)) * units)


def factor() -> Case:
    """One factor behind three series, each with its own mean, loading and noise."""

    def exact(p: Params, ys: np.ndarray) -> np.ndarray:
        return _kalman(ys - p["mean"][:, None], p["a"], 0.6, p["loading"], p["noise"])

    def observation(p: Any, x: Any, step: jaxpf.Step) -> dist.Normal:
        return dist.Normal(p["mean"] + p["loading"] * x, p["noise"])

    columns = {"mean": np.array([1.0, -2, 5]), "loading": np.array([1.0, 0.7, 1.4]), "noise": np.array([1.0, 0.8, 1.5])}
    return Case(_autoregressive(observation, {"a": 0.7} | columns, {"noise": "positive"}), 60, exact)


def volatility() -> Case:
    """Returns whose log-variance is autoregressive."""

    def exact(p: Params, ys: np.ndarray) -> np.ndarray:
        return _on_grid(p, lambda x: _log_normal(ys[:, None, None], 0, np.exp((p["mu"][:, None] + x) / 2)))

    def observation(p: Any, x: Any, step: jaxpf.Step) -> dist.Normal:
        return dist.Normal(0.0, jnp.exp((p["mu"] + x) / 2))

    return Case(_autoregressive(observation, {"a": 0.85, "s": 0.7, "mu": -1.0}, {}, stationary=True), 100, exact)


def _counts(coefficients: np.ndarray, inputs: np.ndarray) -> Case:
    def exact(p: Params, ys: np.ndarray) -> np.ndarray:
        def log_density(x: np.ndarray) -> np.ndarray:
            log_rate, y = (inputs @ p["b"].T)[..., None] + x, ys[:, None, None]
            return y * log_rate - np.exp(log_rate) - special.gammaln(y + 1)

        return _on_grid(p, log_density)

    def observation(p: Any, x: Any, step: jaxpf.Step) -> dist.Poisson:
        return dist.Poisson(jnp.exp(x + (p["b"] * step.inputs).sum()))

    model = _autoregressive(observation, {"a": 0.7, "s": 0.4, "b": coefficients}, {}, stationary=True)
    return Case(model, len(inputs), exact, inputs)


def seasonal_counts() -> Case:
    """Poisson counts with two harmonics of the year and an autoregressive log-rate."""
    angles = 2 * np.pi * np.arange(72) / 12
    waves = [wave(harmonic * angles) for harmonic in (1, 2) for wave in (np.sin, np.cos)]
    return _counts(np.array([1.5, 0.6, -0.3, 0.2, 0.1]), np.column_stack([np.ones(72), *waves]))


def _hidden_markov(params: Any, constraints: Any, law: Any, log_density: Any, steps: int) -> Case:
    regimes = len(params["P"])

    def exact(p: Params, ys: np.ndarray) -> np.ndarray:
        return _forward(np.full(p["P"].shape[:2], 1 / regimes), p["P"], log_density(p, ys[:, None, None]))

    model = jaxpf.Model(
        lambda p: dist.Categorical(jnp.ones(regimes)),
        lambda p, x, step: dist.Categorical(p["P"][x]),
        lambda p, x, step: law(p, x),
        params,
        constraints={"P": "simplex"} | constraints,
    )
    return Case(model, steps, exact)


def regimes() -> Case:
    """Two regimes, each with its own mean, and one noise."""
    params = {"P": np.array([[0.85, 0.15], [0.25, 0.75]]), "mean": np.array([0.0, 3.0]), "noise": 1.0}
    return _hidden_markov(
        params,
        {"mean": "real", "noise": "positive"},
        lambda p, x: dist.Normal(p["mean"][x], p["noise"]),
        lambda p, y: _log_normal(y, p["mean"], p["noise"][:, None]),
        80,
    )


def count_regimes() -> Case:
    """Three regimes of Poisson counts."""
    params = {"P": 0.15 + 0.55 * np.eye(3), "rate": np.array([2.0, 10.0, 25.0])}
    return _hidden_markov(
        params,
        {"rate": "positive"},
        lambda p, x: dist.Poisson(p["rate"][x]),
        lambda p, y: y * np.log(p["rate"]) - p["rate"] - special.gammaln(y + 1),
        90,
    )


TUNING = {each.__name__: each for each in (level, trend, regimes, regression)}
"""The kinds of model on which the method's constants may be set."""
HELD_OUT = {each.__name__: each for each in (volatility, seasonal_counts, count_regimes, factor)}
"""Those on which they must not be."""

"""What both libraries train, in NumPy alone.

The model is stochastic volatility: x_0 ~ N(0, 1), x_t ~ N(rho x_{t-1}, sigma²) and y_t ~ N(0, beta² exp(x_t)). A
network with one hidden layer may shift and scale the transition, given x_{t-1} and y_t, to make a proposal. A step of
training filters a minibatch, differentiates the mean log-likelihood of an observation, and updates by Adam.
"""

import json
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

SERIES, STEPS, HIDDEN = 16, 100, 32
LEARNING_RATE, ALPHA, EPSILON = 1e-3, 0.5, 0.25
MODEL = {"rho": 0.8, "log_sigma": -0.5, "log_beta": 0.2}


class Case(NamedTuple):
    resampling: str
    particles: int
    has_network: bool


CASES = {
    "score": Case("stop-gradient", 128, False),
    "score-large": Case("stop-gradient", 1024, False),
    "soft": Case("soft", 128, False),
    "transport": Case("transport", 32, False),
    "network": Case("plain", 16, True),
    "network-large": Case("plain", 128, True),
}


def minibatch() -> np.ndarray:
    """Series of shape (SERIES, STEPS), from other parameters than training starts at."""
    generator = np.random.default_rng(0)
    x, rows = generator.normal(size=SERIES), []
    for _ in range(STEPS):
        x = 0.9 * x + 0.5 * generator.normal(size=SERIES)
        rows.append(np.exp(x / 2) * generator.normal(size=SERIES))
    return np.stack(rows, 1).astype(np.float32)


def first_values(case: Case) -> dict[str, np.ndarray]:
    """All that is trained."""
    shapes = {"w_in": (2, HIDDEN), "b_in": (HIDDEN,), "w_out": (HIDDEN, 2), "b_out": (2,)} if case.has_network else {}
    generator = np.random.default_rng(1)
    network = {name: 0.1 * generator.normal(size=shape) for name, shape in shapes.items()}
    return {name: np.asarray(value, np.float32) for name, value in (MODEL | network).items()}


def report(step: Callable[[], list[float]], repeats: int) -> None:
    """Time a step that gives its loss and its gradient by MODEL. Each call starts from the first values."""
    seconds, outcomes = {"wall": [], "cpu": []}, []
    for _ in range(repeats + 1):
        wall, cpu = time.perf_counter(), time.process_time()
        outcomes.append(step())
        seconds["wall"].append(time.perf_counter() - wall)
        seconds["cpu"].append(time.process_time() - cpu)
    print(json.dumps(seconds | {"outcomes": outcomes}))

"""One case, in a process of its own: ``python cases.py NAME`` prints its figures as JSON.

This file uses only what every release has, since it is run against an earlier one too.
"""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist

KEY, GROWTH = jax.random.key(1), models.stochastic_growth()
run, sweep, init, step = jaxpf.run, jaxpf.sweep, jaxpf.init, jaxpf.step  # names load on first use, which is not timed


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def least(function: Callable[[], Any], duration: float = 1.0) -> float:
    """The best time of calls that go on for ``duration`` after the first."""
    function()
    times = [seconds(function)]
    while sum(times) < duration:
        times.append(seconds(function))
    return min(times)


def series(model: jaxpf.Model, steps: int) -> np.ndarray:
    return np.asarray(jaxpf.simulate(jax.random.key(0), model, steps)[1], float)


def first_calls(name: str, model: jaxpf.Model, steps: int) -> dict[str, float]:
    ys = series(model, steps)
    found = {f"First `Auto()` on {name}, s": seconds(lambda: run(KEY, model, ys, control.Auto()))}
    found[f"Then on {name} with 3 rows fewer, s"] = seconds(lambda: run(KEY, model, ys[:-3], control.Auto()))
    return found


def adaptive_sweep() -> dict[str, float]:
    rule = control.Uniformity(initial=128, minimum=16, maximum=16384, window=50)
    return {"First adaptive sweep, s": seconds(lambda: sweep(KEY, GROWTH, rule, runs=256, steps=2000, progress=False))}


def streaming() -> dict[str, float]:
    ys = series(GROWTH, 500)

    def stream(particles: Any) -> float:
        def whole() -> Any:
            state = init(KEY, GROWTH, particles)
            for y in ys:
                state, result = step(state, y)
            return result

        return least(whole) / len(ys) * 1e6

    return {"`step` at 1,000 particles, µs": stream(1000), "`step` under `Auto()`, µs": stream(control.Auto())}


def warm() -> dict[str, float]:
    ys, blocks = series(GROWTH, 500), control.Uniformity(window=50)
    inside = jax.jit(lambda key: run(key, GROWTH, ys, 1024))
    gradient = jax.jit(jax.grad(lambda model: jaxpf.log_likelihood(KEY, model, ys, 1024)))
    return {
        "Warm, 1,024 particles, ms": 1e3 * least(lambda: run(KEY, GROWTH, ys, 1024)),
        "Warm, 16,384 particles, ms": 1e3 * least(lambda: run(KEY, GROWTH, ys, 16384)),
        "Warm, 1,024 particles under `jit`, ms": 1e3 * least(lambda: inside(KEY)),
        "Warm gradient, 1,024 particles, ms": 1e3 * least(lambda: gradient(GROWTH)),
        "`Uniformity()` after 15 seconds of calls, ms": 1e3 * least(lambda: run(KEY, GROWTH, ys, blocks), 15),
    }


def method(name: str) -> dict[str, float]:
    """One built-in filter, on 500 steps of a linear model with 1,024 particles."""
    model = models.linear_gaussian()
    ys = series(model, 500)
    call = functools.partial(run, KEY, model, ys, 1024, **METHODS[name])
    return {f"{name}: first call, s": seconds(call), f"{name}: warm, ms": 1e3 * least(call)}


METHODS: dict[str, dict[str, Any]] = {
    "bootstrap": {},
    "threshold": {"ess_threshold": 0.5, "resampling": "stratified"},
    "guided": {"proposal": lambda p, x, y, step: dist.Normal(0.6 * x + y / 3, 0.6)},
    "auxiliary": {"lookahead": lambda p, x, y, step: -((y - 0.9 * x) ** 2) / 3},
    "laplace": {"proposal": "laplace", "lookahead": "laplace"},
    "quasi": {"quasi": True},
    "marginalise": {"marginalise": True},
}
CASES: dict[str, Callable[[], dict[str, float]]] = {
    "growth": lambda: first_calls("growth", GROWTH, 500),
    "sir": lambda: first_calls("SIR", models.sir(), 100),
    "sweep": adaptive_sweep,
    "stream": streaming,
    "warm": warm,
    **{name: functools.partial(method, name) for name in METHODS},
}

if __name__ == "__main__":
    print(json.dumps(CASES[sys.argv[1]]()))

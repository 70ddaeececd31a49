"""One library's fit of cholera in Dacca, in a process of its own. It reads a job as JSON, and prints JSON.

Each gives points on its way, with the seconds that it had taken to reach them. Compiling counts; imports do not.
"""

import json
import sys
import time
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.peers import dacca

PUBLISHED = -3748.6
_IN_LOGS = {"recovery": "gamma", "waning": "epsilon", "cholera_mortality": "m", "sigma": "sigma", "tau": "tau"}
_SEASONAL = {"log_transmission": "bs", "log_reservoir": "omegas"}
FREE = (*_IN_LOGS, "trend", *_SEASONAL)
"""Eighteen numbers. The first state and the structural parameters stay as published."""


def perturbed(seed: int) -> dict[str, Any]:
    """The published fit, with noise of 0.3 in each log and in 100 times the trend: pypomp's scale of estimation."""
    normal, best = np.random.default_rng(seed).normal, dacca.PARAMS
    start = {name: best[name] * np.exp(normal(0, 0.3)) for name in _IN_LOGS} | {"trend": normal(best["trend"], 0.003)}
    return start | {name: normal(best[name], 0.3).tolist() for name in _SEASONAL}


def jaxpf_model(values: dict[str, Any]) -> Any:
    from benchmarks.peers.libraries.jaxpf import cholera

    model = cholera(dacca.PARAMS | {name: np.asarray(value) for name, value in values.items()})
    return model.replace(constraints=dict.fromkeys(FREE, "real") | dict.fromkeys(_IN_LOGS, "positive"))


def jaxpf_fit(seed: int, rounds: int) -> list[dict[str, Any]]:
    """With its defaults, interrupted after so many ``rounds`` of scoring. The points are the centres of those."""
    import jax

    from jaxpf import fit
    from jaxpf.fitting.search import Search

    note, stamps = Search._note, dict[int, float]()

    def stamped(search: Search, *arguments: Any) -> None:
        if search.state.stage == "scoring":
            stamps[len(search.state.path)] = time.perf_counter()
        note(search, *arguments)
        if len(stamps) == rounds:
            raise KeyboardInterrupt

    model, deaths, began = jaxpf_model(perturbed(seed)), dacca.deaths()[:, 0], time.perf_counter()
    with mock.patch.object(Search, "_note", stamped):
        trace = fit(jax.random.key(seed), model, deaths, free=FREE, progress=False).trace.params
    return [
        {"seconds": stamp - began, "params": {name: np.asarray(trace[name][row]).tolist() for name in FREE}}
        for row, stamp in stamps.items()
    ]


def pypomp_fit(seed: int, particles: int, passes: int, steps: int, rate: float) -> list[dict[str, Any]]:
    """IF2, and then Adam on the MOP gradient, with ten points on the way. Each step is taken to cost the same."""
    import jax
    import pypomp

    start, pomp = perturbed(seed), pypomp.models.dacca(dt=None, nstep=dacca.SUBSTEPS)
    own = {theirs: start[name] for name, theirs in _IN_LOGS.items()} | {"beta_trend": start["trend"]}
    own |= {f"{stem}{at + 1}": start[name][at] for name, stem in _SEASONAL.items() for at in range(6)}
    theta, keys = pomp.theta[0] | own, jax.random.split(jax.random.key(seed))

    def point(row: Any, seconds: float) -> dict[str, Any]:
        values = {name: float(row[theirs]) for name, theirs in _IN_LOGS.items()} | {"trend": float(row["beta_trend"])}
        values |= {name: [float(row[f"{stem}{at + 1}"]) for at in range(6)] for name, stem in _SEASONAL.items()}
        return {"seconds": seconds, "params": values}

    began = time.perf_counter()
    walk = pypomp.RWSigma({name: 0.02 * (name in own) for name in theta}).geometric_cooling(0.5)
    pomp.mif(particles, passes, walk, key=keys[0], theta=pypomp.PompParameters(theta))
    after_if2 = time.perf_counter() - began
    rates = pypomp.LearningRate({name: rate * (name in own) for name in theta}).cosine_decay(0.05, steps)
    pomp.train(particles, steps, rates, key=keys[1])
    training, rows = time.perf_counter() - began - after_if2, pomp.traces().iloc[-steps - 1 :]
    places = np.unique(np.linspace(0, steps, 11).astype(int))
    return [point(rows.iloc[place], after_if2 + training * place / steps) for place in places]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))

"""jaxpf: a user's own models, through the public API."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks.peers.equations import EQUATIONS, Lorenz, Sir
from benchmarks.peers.libraries.common import over_runs
from benchmarks.peers.workloads import Workload
from jaxpf import distributions as dist


def growth(params: Any) -> jaxpf.Model:
    def transition(p: Any, x: Any, step: jaxpf.Step) -> Any:
        return dist.Normal(x / 2 + 25 * x / (1 + x * x) + 8 * jnp.cos(0.4 * step.time), p["sigma_x"])

    return jaxpf.Model(
        lambda p: dist.Normal(0.0, 1.0), transition, lambda p, x, step: dist.Normal(x * x / 20, p["sigma_y"]), params
    )


def lorenz(params: Any) -> jaxpf.Model:
    def transition(p: Any, x: Any, step: jaxpf.Step) -> Any:
        return dist.EulerMaruyama(
            x, lambda x: jnp.stack(Lorenz.drift(p, x)), p["sigma_x"], Lorenz.interval, Lorenz.substeps
        )

    return jaxpf.Model(
        lambda p: dist.Normal(jnp.array(Lorenz.centre), Lorenz.spread),
        transition,
        lambda p, x, step: dist.Normal(x[0], p["sigma_y"]),
        params,
    )


def tracker(params: Any) -> jaxpf.Model:
    def transition(p: Any, x: Any, step: jaxpf.Step) -> Any:
        scale = jnp.array([p["sigma_position"], p["sigma_position"], p["sigma_velocity"], p["sigma_velocity"]])
        return dist.Normal(jnp.array([x[0] + x[2], x[1] + x[3], x[2], x[3]]), scale)

    return jaxpf.Model(
        lambda p: dist.Normal(jnp.zeros(4), 1.0),
        transition,
        lambda p, x, step: dist.Normal(x[:2], p["sigma_y"]),
        params,
    )


def sir(params: Any) -> jaxpf.Model:
    def initial(p: Any) -> Any:
        infected = dist.Binomial(Sir.population, Sir.initial_infected / Sir.population)
        return dist.Transformed(infected, lambda count: (Sir.population - count, count, 0 * count))

    def transition(p: Any, x: Any, step: jaxpf.Step) -> Any:
        susceptible, infected, _ = x
        events = (
            dist.Binomial(susceptible, -jnp.expm1(-p["beta"] * (infected + p["imports"]) / Sir.population)),
            dist.Binomial(infected, -jnp.expm1(-p["gamma"])),
            dist.Binomial(Sir.population - susceptible - infected, -jnp.expm1(-p["waning"])),
        )
        return dist.Transformed(events, lambda n: (susceptible - n[0] + n[2], infected + n[0] - n[1], n[0]))

    return jaxpf.Model(
        initial, transition, lambda p, x, step: dist.Poisson(p["reporting"] * x[2] + p["background"]), params
    )


# jaxpf loads its names on first use. Imports are no part of a first call, for any library.
ENTRY_POINTS = (jaxpf.run, jaxpf.sweep, jaxpf.log_likelihood)
MODELS = {"growth": growth, "lorenz": lorenz, "tracker": tracker, "sir": sir}


def build(workload: Workload, observations: np.ndarray, mapping: str) -> Callable[[int], Any]:
    model, count = MODELS[workload.model](EQUATIONS[workload.model].params), workload.particles
    ys = observations[:, 0] if observations.shape[1] == 1 else observations
    if workload.gradient:
        return over_runs(lambda p, key: jaxpf.log_likelihood(key, model.replace(params=p), ys, count), workload, "map")
    if workload.runs == 1:
        return lambda seed: jaxpf.run(jax.random.key(seed), model, ys, count, keep=()).log_likelihood

    def call(seed: int) -> Any:
        found = jaxpf.sweep(jax.random.key(seed), model, count, runs=workload.runs, observations=ys, progress=False)
        return found.log_likelihood.values

    return call

"""The bias, variance, time and memory of gradients: ``python -m benchmarks.gradients``."""

import argparse
import functools
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxpf
from benchmarks.measure import seconds
from jaxpf import control, filters, models

CASES: dict[str, tuple[Callable[[], jaxpf.Model], int, Any]] = {
    "linear": (models.linear_gaussian, 1000, 1000),
    "growth": (models.stochastic_growth, 1000, 10_000),
    "adaptive": (models.stochastic_volatility, 1000, control.Uniformity(initial=1024, minimum=512, maximum=4096)),
    "sir": (models.sir, 100, 1000),
}

# For each estimator: the options of log_likelihood, and the number of runs at each count.
_RUNS = {64: 1000, 1024: 1000}
ESTIMATORS: dict[str, tuple[dict[str, Any], dict[int, int]]] = {
    "default": ({"discount": 1.0}, _RUNS),
    "`discount=0.9`": ({"discount": 0.9}, _RUNS),
    "`discount=0`": ({"discount": 0.0}, _RUNS),
    "`Soft(0.5)`": ({"filter": filters.Soft(0.5)}, _RUNS),
    "`OptimalTransport(0.25)`": ({"filter": filters.OptimalTransport(0.25)}, {64: 200, 256: 40}),
    "`OptimalTransport(1.0)`": ({"filter": filters.OptimalTransport(1.0)}, {64: 200}),
}
_WHERE = np.array([0.7, 1.0], np.float32)  # the transition's coefficient and variance; the data's are 0.9 and 0.5


def problem(model: jaxpf.Model, steps: int, particles: Any) -> Callable[[jaxpf.Model], jax.Array]:
    """The log-likelihood of a simulated series, as a function of the model."""
    _, ys = jaxpf.simulate(jax.random.key(0), model, steps)
    return functools.partial(jaxpf.log_likelihood, jax.random.key(1), observations=ys, particles=particles)


def compare(name: str) -> str:
    """The least of five warm calls each, taken in turn."""
    build, steps, particles = CASES[name]
    model = build()
    value = problem(model, steps, particles)
    functions = jax.jit(value), jax.jit(jax.value_and_grad(value, allow_int=True))
    rounds = [[seconds(function, model) for function in functions] for _ in range(6)]
    alone, both = map(min, zip(*rounds[1:], strict=True))
    return f"{name:9} value {alone * 1e3:7.1f} ms   with gradient {both * 1e3:7.1f} ms   ratio {both / alone:.1f}"


def memory() -> str:
    """The peak of the whole process so far, Python and the compiler included."""
    model = models.stochastic_growth()
    jax.block_until_ready(jax.grad(problem(model, 10_000, 10_000))(model))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"memory    {peak / 1e9:.2f} GB at the peak, for 10,000 steps and 10,000 particles"


@functools.partial(jax.jit, static_argnames="particles")
def _estimate(key: jax.Array, where: jax.Array, ys: jax.Array, particles: int, options: dict[str, Any]) -> jax.Array:
    """The log-likelihood, followed by its gradient."""

    def value(where: jax.Array) -> jax.Array:
        return jaxpf.log_likelihood(key, models.linear_gaussian(*where), ys, particles, **options)

    return jax.numpy.hstack(jax.value_and_grad(value)(where))


def _cpu_seconds(function: Callable[..., Any], key: jax.Array) -> float:
    began = time.process_time()
    jax.block_until_ready(function(key))
    return time.process_time() - began


def estimators() -> str:
    """Each estimator's errors against the Kalman filter's log-likelihood and score, and its least CPU time."""
    _, ys = jaxpf.simulate(jax.random.key(0), models.linear_gaussian(), 100)
    kalman = jax.value_and_grad(lambda where: jaxpf.kalman_filter(models.linear_gaussian(*where), ys).log_likelihood)
    exact = np.hstack(kalman(_WHERE))
    lines = [
        "Kalman: log-likelihood {:.2f}, score by a {:.2f}, by q {:.2f}".format(*exact),
        "| Estimator | N | Bias of the value | Bias by a | Variance by a | Bias by q | Variance by q | CPU time |",
        "|---" * 8 + "|",
    ]
    for name, (options, counts) in ESTIMATORS.items():
        for particles, runs in counts.items():
            call = functools.partial(_estimate, where=_WHERE, ys=ys, particles=particles, options=options)
            keys = list(jax.random.split(jax.random.key(1), runs))
            errors = np.array([call(key) for key in keys], np.float64) - exact
            variance, took = errors.var(0, ddof=1), min(_cpu_seconds(call, key) for key in keys[:8])
            bias = [f"{b:.2f} ± {e:.2f}" for b, e in zip(errors.mean(0), np.sqrt(variance / runs), strict=True)]
            cells = [bias[0], bias[1], f"{variance[1]:.3g}", bias[2], f"{variance[2]:.3g}", f"{took * 1e3:.1f} ms"]
            lines.append(f"| {name} | {particles:,} | {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    """Run the chosen cases, memory first."""
    others = {"memory": memory, "estimators": estimators}
    everything = [*others, *CASES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=everything, default=everything)
    for name in sorted(parser.parse_args().only, key=everything.index):
        print(others[name]() if name in others else compare(name), flush=True)


if __name__ == "__main__":
    main()

"""The time and memory of a gradient: ``python -m benchmarks.gradients``."""

import argparse
import functools
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax

import jaxpf
from jaxpf import control, models

CASES: dict[str, tuple[Callable[[], jaxpf.Model], int, Any]] = {
    "linear": (models.linear_gaussian, 1000, 1000),
    "growth": (models.stochastic_growth, 1000, 10_000),
    "adaptive": (models.stochastic_volatility, 1000, control.Uniformity(initial=1024, minimum=512, maximum=4096)),
    "sir": (models.sir, 100, 1000),
}


def problem(model: jaxpf.Model, steps: int, particles: Any) -> Callable[[jaxpf.Model], jax.Array]:
    """The log-likelihood of a simulated series, as a function of the model."""
    _, ys = jaxpf.simulate(jax.random.key(0), model, steps)
    return functools.partial(jaxpf.log_likelihood, jax.random.key(1), observations=ys, particles=particles)


def seconds(function: Callable[..., Any], model: jaxpf.Model) -> float:
    """The time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(function(model))
    return time.perf_counter() - start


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


def main() -> None:
    """Run the chosen cases, memory first."""
    everything = ["memory", *CASES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=everything, default=everything)
    for name in sorted(parser.parse_args().only, key=everything.index):
        print(memory() if name == "memory" else compare(name), flush=True)


if __name__ == "__main__":
    main()

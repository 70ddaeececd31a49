"""The speed and memory of sweeps: ``python -m benchmarks.sweeps``."""

import argparse
import functools
import resource
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxpf
from benchmarks.measure import apart, process, seconds, warm
from benchmarks.peers.machine import CORES, describe_machine
from jaxpf import control

ADAPTIVE = control.Uniformity(initial=128, minimum=16, maximum=16384, window=50)
SEEDS = range(4)  # rare visits to large counts make one sweep's cost vary by a quarter


def sweep(*arguments: object, seed: int = 0, runs: int = 256, steps: int = 2000, **options: object) -> Any:
    model = jaxpf.models.stochastic_growth()
    return jaxpf.sweep(jax.random.key(seed), model, *arguments, runs=runs, steps=steps, progress=False, **options)


def regrouping() -> None:
    """All the sweeps take turns, on one core and on all, so that the machine's drift affects them alike."""
    few = 4 * len(CORES)  # padded runs all cost the same, so a few stand for all
    with process(CORES) as every, process(CORES[:1]) as one, process(CORES[-1:]) as other:

        def call(where: Any, *arguments: object, **options: object) -> Callable[[], Any]:
            return lambda: where.submit(sweep, *arguments, **options).result()

        def side_by_side() -> list[Any]:
            """Processes that share nothing but the machine, which bounds what a second core can give."""
            return [future.result() for future in [where.submit(sweep, 256) for where in (one, other)]]

        first = seconds(call(every, ADAPTIVE))
        count = np.mean([call(every, ADAPTIVE, seed=seed)().cost for seed in SEEDS]) / 2000
        calls = [call(where, rule, seed=seed) for seed in SEEDS for where in (every, one) for rule in (ADAPTIVE, 256)]
        calls += [call(every, ADAPTIVE, runs=few, capacities=[16384]), side_by_side]
        *times, padded, pair = warm(*calls, rounds=6)
    adaptive, fixed, adaptive_alone, fixed_alone = np.reshape(times, (len(SEEDS), -1)).mean(0)
    print(f"adaptive sweep, mean count {count:.0f}: {adaptive:.2f} s warm, {first:.0f} s at first")
    print(f"  {adaptive / count / (fixed / 256):.2f} x the time per particle-step of a fixed count of 256")
    print(f"  {padded * 256 / few / adaptive:.0f} x as fast as padding to 16,384")
    print(f"{len(CORES)} cores over one: adaptive {adaptive_alone / adaptive:.2f} x, fixed {fixed_alone / fixed:.2f} x")
    print(f"  two separate processes over one: {2 * fixed_alone / pair:.2f} x")


def many_runs() -> None:
    sweep(64, runs=10_000, steps=1000)
    few, many = (seconds(functools.partial(sweep, 64, runs=runs, steps=1000)) for runs in (10_000, 100_000))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"100,000 runs at 64 particles: {many:.0f} s, {many / few:.1f} x 10,000 runs, {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    parts = {"regrouping": regrouping, "size": functools.partial(apart, CORES, many_runs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().only
    print(describe_machine(), "JAX", jax.__version__, flush=True)
    for name in chosen:
        parts[name]()

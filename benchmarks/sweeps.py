"""The speed and memory of sweeps: ``python -m benchmarks.sweeps``."""

import argparse
import functools
import resource
import statistics
import sys
from typing import Any

import jax

import jaxpf
from benchmarks.measure import apart, seconds, warm
from benchmarks.peers.machine import CORES, describe_machine
from jaxpf import control

ADAPTIVE = control.Uniformity(initial=128, minimum=16, maximum=16384, window=50)
SEEDS = range(4)  # rare visits to large counts make one sweep's cost vary by a quarter


def sweep(*arguments: object, seed: int = 0, runs: int = 256, steps: int = 2000, **options: object) -> Any:
    model = jaxpf.models.stochastic_growth()
    return jaxpf.sweep(jax.random.key(seed), model, *arguments, runs=runs, steps=steps, progress=False, **options)


def adaptive_and_fixed() -> list[float]:
    """The mean time of each over the seeds."""
    times = warm(*(functools.partial(sweep, rule, seed=seed) for seed in SEEDS for rule in (ADAPTIVE, 256)), rounds=4)
    return [statistics.mean(times[0::2]), statistics.mean(times[1::2])]


def regrouping_on_all_cores() -> list[float]:
    first = seconds(sweep, ADAPTIVE)
    adaptive, fixed = adaptive_and_fixed()
    count = statistics.mean(float(sweep(ADAPTIVE, seed=seed).cost.mean()) / 2000 for seed in SEEDS)
    few = 4 * len(CORES)  # padded runs all cost the same, so a few stand for all
    (padded,) = warm(functools.partial(sweep, ADAPTIVE, runs=few, capacities=[16384]), rounds=2)
    print(f"adaptive sweep, mean count {count:.0f}: {adaptive:.2f} s warm, {first:.0f} s at first")
    print(f"  {adaptive / count / (fixed / 256):.2f} x the time per particle-step of a fixed count of 256")
    print(f"  {padded * 256 / few / adaptive:.0f} x as fast as padding to 16,384")
    return [adaptive, fixed]


def regrouping() -> None:
    together, alone = apart(CORES, regrouping_on_all_cores), apart(CORES[:1], adaptive_and_fixed)
    print(f"{len(CORES)} cores over one: adaptive {alone[0] / together[0]:.2f} x, fixed {alone[1] / together[1]:.2f} x")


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

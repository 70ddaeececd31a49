"""Time fits of the boarding-school flu beside pypomp, and a volatility model's posterior beside particles."""

import argparse
import concurrent.futures
import json
from typing import Any

import arviz
import jax
import numpy as np

import jaxpf
from benchmarks.fitting.workers import PARTICLES, ROUNDS, VOLATILITY
from benchmarks.peers.environments import ROOT, python_of
from benchmarks.peers.machine import CORES, describe_machine
from benchmarks.waiting.__main__ import python

PUBLISHED = -73.55
PYPOMP = (PARTICLES, (0.5, 0.1)), (4 * PARTICLES, (0.5, 0.03))
"""jaxpf's own budget and walk; then more particles, and a walk that ends low, as suits a last iterate."""


def work(library: str, task: str, **job: Any) -> Any:
    printed = python(ROOT, "-m", "benchmarks.fitting.workers", task, json.dumps(job), interpreter=python_of(library))
    return json.loads(printed.splitlines()[-1])


def log_likelihood(params: dict[str, float]) -> float:
    """From 2^19 particles in all, which leave an error of about 0.3."""
    model, counts = jaxpf.models.flu(**params), jaxpf.data.flu()

    def one(seed: int) -> float:
        return float(jaxpf.run(jax.random.key(1000 + seed), model, counts, 2**16, keep=[]).log_likelihood)

    with concurrent.futures.ThreadPoolExecutor(len(CORES)) as threads:
        return float(np.logaddexp.reduce([one(0), *threads.map(one, range(1, 8))]) - np.log(8))


def fits(name: str, rows: list[dict[str, Any]]) -> None:
    ends, later = np.array([log_likelihood(row["params"]) for row in rows]), [row["seconds"] for row in rows[1:]]
    claims = np.array([row.get("converged", False) for row in rows])
    listed = ", ".join(f"{end:.1f}" + "*" * int(claim) for end, claim in zip(ends, claims, strict=True))
    counts = f"{np.sum(ends > PUBLISHED - 1)} | {np.sum(ends > -74.3)} | {len(rows)}"
    print(f"| {name} | {rows[0]['seconds']:.1f} | {np.median(later):.1f} | {counts} | {listed} |", flush=True)


def flu(parts: list[str], seeds: int) -> None:
    print("\n| Fit | First, s | Later, s | Within 1 | Above -74.3 | Seeds | Ends (* claims convergence) |")
    print("|---" * 7 + "|")
    if "rounds" in parts:
        ours = work("jaxpf", "jaxpf_fit", seeds=seeds, particles=PARTICLES, iterations=ROUNDS)
        fits(f"jaxpf, {ROUNDS} rounds of {PARTICLES:,}, and its check", ours)
        for particles, walk in PYPOMP:
            rows = work(
                "pypomp", "pypomp_fit", seeds=seeds, counts=jaxpf.data.flu().tolist(), particles=particles, walk=walk
            )
            fits(f"pypomp, {ROUNDS} rounds of {particles:,}, walk {walk[0]} to {walk[1]}", rows)
            if (particles, walk) == PYPOMP[0]:
                fits("the same, averaged by hand", [row | {"params": row["averaged"]} for row in rows])
    if "defaults" in parts:
        fits("jaxpf, its defaults", work("jaxpf", "jaxpf_fit", seeds=seeds))


def volatility() -> None:
    returns = jaxpf.simulate(jax.random.key(0), jaxpf.models.stochastic_volatility(**VOLATILITY), 100)[1].tolist()
    ours = work("jaxpf", "jaxpf_chains", returns=returns)

    def chain(seed: int) -> Any:
        job = {"returns": returns, "count": ours["particles"], "seed": seed, "warmup": 600, "draws": 2000}
        return work("particles", "particles_chain", **job)

    with concurrent.futures.ThreadPoolExecutor(len(CORES)) as threads:
        chains = list(threads.map(chain, range(len(CORES))))
    draws = {name: [each["draws"][name] for each in chains] for name in VOLATILITY}
    theirs = {"draws": draws, "seconds": max(each["seconds"] for each in chains)}
    print(f"\n| Sampler, {ours['particles']} particles | Seconds | Least effective size | A second | Means |")
    print("|---" * 5 + "|")
    for name, row in {"jaxpf, its defaults": ours, "particles, a chain on each core": theirs}.items():
        size = min(float(arviz.ess(np.array(each))) for each in row["draws"].values())
        means = ", ".join(f"{np.mean(row['draws'][each]):.2f}" for each in VOLATILITY)
        print(f"| {name} | {row['seconds']:.1f} | {size:.0f} | {size / row['seconds']:.1f} | {means} |")


def main() -> None:
    parser, parts = argparse.ArgumentParser("python -m benchmarks.fitting", description=__doc__), ["rounds", "defaults"]
    parser.add_argument("--only", nargs="+", choices=[*parts, "posterior"], default=[*parts, "posterior"])
    parser.add_argument("--seeds", type=int, default=10, help="of each fit; at least 2")
    options = parser.parse_args()
    print(describe_machine())
    if {*parts} & {*options.only}:
        flu(options.only, options.seeds)
    if "posterior" in options.only:
        volatility()


if __name__ == "__main__":
    main()

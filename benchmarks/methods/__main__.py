"""Time one estimate of the log-likelihood that has a root mean squared error of 0.1, on one core.

The count that a method needs is found with jaxpf, from many runs. A peer that runs the same method gets that count,
and its own error is printed as a check. Above MOST particles, times are scaled up in proportion.
"""

import argparse
import math
import warnings

import jax
import numpy as np

from benchmarks.controllers.report import fill, table
from benchmarks.measure import apart
from benchmarks.methods.counts import MOST, Row, ours, variance_of
from benchmarks.methods.problems import PROBLEMS
from benchmarks.peers.by_hand import BY_HAND
from benchmarks.peers.environments import PEERS, ROOT, python_of
from benchmarks.peers.machine import CORES, describe_machine
from benchmarks.peers.timing import time_way
from benchmarks.peers.ways import Way
from benchmarks.peers.workloads import Workload


def theirs(name: str, library: str, count: int, exact: float, quasi: bool) -> Row:
    workload = Workload(name, name, min(max(count, 2), MOST), 1, BY_HAND[name].steps)
    row = time_way(python_of(library), library, workload, 1, Way("", "quasi" if quasi else "map", one_core=True), 1.0)
    share = max(count / workload.particles, 1)
    error = math.sqrt(variance_of(np.array(row["values"]) - exact) / share)
    print(f"  {library}{', SQMC' * quasi}: {row['warm_seconds'] * share:.3g} s, error {error:.2f}", flush=True)
    return {"seconds": row["warm_seconds"] * share, "quasi": quasi}


def _rounded(value: float) -> str:
    value = float(f"{value:.2g}")
    return f"{value:,.{int(value < 10)}f}"


def _milliseconds(row: Row) -> str:
    return "over " * row.get("lost", False) + _rounded(1e3 * row["seconds"]) + " (SQMC)" * row.get("quasi", False)


def measure(name: str) -> list[str]:
    problem, own = PROBLEMS[name], {}
    exact = float(problem.exact(BY_HAND[name].series().squeeze().astype(float)))
    for method in ("bootstrap", *problem.methods):
        own[method] = apart(CORES[:1], ours, name, method, exact)
        print(name, method, own[method], flush=True)
    peers = {library: theirs(name, library, own[problem.by_hand]["count"], exact, False) for library in PEERS}
    if "quasi" in problem.methods[-1]:
        with_quasi = theirs(name, "particles", own[problem.methods[-1]]["count"], exact, True)
        peers["particles"] = min(peers["particles"], with_quasi, key=lambda row: row["seconds"])
    method = min(own, key=lambda method: own[method]["seconds"])
    best, rival = own[method], min(row["seconds"] for row in peers.values())
    to_bootstrap, to_rival = (
        _rounded(seconds / best["seconds"]) + "×" for seconds in (own["bootstrap"]["seconds"], rival)
    )
    gains = ["over " * own["bootstrap"]["lost"] + to_bootstrap, to_rival]
    title = f"{problem.title} ({BY_HAND[name].steps})"
    return [
        title,
        f"{method}; {best['count']:,}",
        *map(_milliseconds, (best, own["bootstrap"], *peers.values())),
        *gains,
    ]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "os.fork")  # each peer's process is replaced at once
    parser = argparse.ArgumentParser("python -m benchmarks.methods", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, help="print these rows, and leave docs/methods.md alone")
    only = parser.parse_args().only
    header = ["Model (steps)", "jaxpf's method; particles", "jaxpf", "Its bootstrap", *PEERS]
    text = table([*header, "Sooner than its bootstrap", "Sooner than the best peer"], *map(measure, only or PROBLEMS))
    text += f"\n\nMeasured on one core of an {describe_machine()['cpu']}, with jaxpf on JAX {jax.__version__}."
    if only:
        print(text)
    else:
        fill(ROOT / "docs" / "methods.md", {"times": text})

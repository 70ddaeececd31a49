"""Time one estimate of the log-likelihood that has a root mean squared error of 0.1, on one core.

The count that a method needs is found with jaxpf, from many runs. A peer that runs the same method gets that count,
and its own error is printed as a check. Above a problem's ``most`` particles, times are scaled up in proportion.
"""

import argparse
import json
import math
import subprocess
import warnings
from pathlib import Path

import jax
import numpy as np

from benchmarks.controllers.report import fill, table
from benchmarks.measure import apart
from benchmarks.methods.counts import Row, all_counts, our_seconds, variance_of
from benchmarks.methods.problems import PROBLEMS
from benchmarks.peers.by_hand import BY_HAND
from benchmarks.peers.environments import PEERS, ROOT, python_of
from benchmarks.peers.machine import CORES, describe_machine, pinned


def theirs(name: str, library: str, count: int, exact: float, quasi: bool) -> Row:
    particles = min(max(count, 2), PROBLEMS[name].most)
    words = ["-m", "benchmarks.methods.peer", library, name, str(particles), "quasi" if quasi else "map"]
    printed = subprocess.check_output([python_of(library), *words], cwd=ROOT, text=True, preexec_fn=pinned(CORES[-1:]))
    row, share = json.loads(printed.splitlines()[-1]), max(count / particles, 1)
    error = math.sqrt(variance_of(np.array(row["values"]) - exact) / share)
    print(f"  {library}{', SQMC' * quasi}: {row['seconds'] * share:.3g} s, error {error:.2f}", flush=True)
    return {"seconds": row["seconds"] * share, "quasi": quasi}


def _rounded(value: float) -> str:
    value = float(f"{value:.2g}")
    return f"{value:,.{int(value < 10)}f}"


def _milliseconds(row: Row) -> str:
    return "over " * row.get("lost", False) + _rounded(1e3 * row["seconds"]) + " (SQMC)" * row.get("quasi", False)


def _counts_of(name: str, folder: Path | None) -> Row:
    if folder is None:
        return apart(CORES, all_counts, name)
    if not (path := folder / f"{name}.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(all_counts(name)))
    return json.loads(path.read_text())


def measure(name: str, counts: Row) -> list[str]:
    problem, exact, own = PROBLEMS[name], counts["exact"], {}
    for method in ("bootstrap", *problem.methods):
        own[method] = counts[method] | {
            "seconds": apart(CORES[-1:], our_seconds, name, method, counts[method]["count"])
        }
        print(name, method, own[method], flush=True)
    peers = {library: theirs(name, library, counts[problem.by_hand]["count"], exact, False) for library in PEERS}
    if problem.with_sqmc:
        with_quasi = theirs(name, "particles", counts[problem.with_sqmc]["count"], exact, True)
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
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, help="print these rows, and leave the docs alone")
    parser.add_argument("--counts", type=Path, help="a folder that keeps the counts, so that a later call only times")
    args = parser.parse_args()
    only = args.only
    rows = [measure(name, _counts_of(name, args.counts)) for name in only or PROBLEMS]
    header = ["Model (steps)", "jaxpf's method; particles", "jaxpf", "Its bootstrap", *PEERS]
    text = table([*header, "Sooner than its bootstrap", "Sooner than the best peer"], *rows)
    text += f"\n\nCPU time on one core of an {describe_machine()['cpu']}, with jaxpf on JAX {jax.__version__}."
    if only:
        print(text)
    else:
        fill(ROOT / "docs" / "benchmark-methods.md", {"times": text})

"""Time a step of training in jaxpf and in pydpf, on the CPU, and check that they compute the same."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers.environments import ROOT
from benchmarks.peers.machine import CORES, pinned
from benchmarks.training.cases import CASES
from benchmarks.training.environment import python_with_pydpf


def measured(python: str | Path, library: str, cores: list[int], *arguments: Any) -> dict[str, Any]:
    """What ``cases.report`` prints in a new process, with nothing compiled. One core is timed by its CPU time."""
    command = [python, "-m", f"benchmarks.training.with_{library}", *map(str, arguments)]
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    done = subprocess.run(
        command, cwd=ROOT, env=settings, stdout=subprocess.PIPE, text=True, check=True, preexec_fn=pinned(cores)
    )
    found = json.loads(done.stdout.splitlines()[-1])
    first, *later = found["cpu" if len(cores) == 1 else "wall"]
    return {"first": first, "warm": np.median(later), "outcomes": found["outcomes"]}


def gaps(ours: list[list[float]], theirs: list[list[float]]) -> np.ndarray:
    """Between the libraries' mean losses, and each entry of their mean gradients, in standard errors."""
    variance = sum(np.var(each, 0, ddof=1) / len(each) for each in (ours, theirs))
    return np.abs(np.mean(ours, 0) - np.mean(theirs, 0)) / np.sqrt(variance)


def main() -> None:
    """Print a table. With all cores, pydpf is given one thread or all, whichever is faster."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=7, help="the steps to time, after the first")
    parser.add_argument("--all-cores", action="store_true", help="by the wall clock, on an otherwise idle machine")
    args, python = parser.parse_args(), python_with_pydpf()
    cores = CORES if args.all_cores else CORES[-1:]
    print("| Case | Particles | jaxpf | pydpf | Ratio | jaxpf's first step | Gap in loss | Largest gap in gradient |")
    print("|---" * 8 + "|")
    for name in args.only:
        ours = measured(sys.executable, "jaxpf", cores, name, args.repeats)
        tries = [measured(python, "pydpf", cores, name, args.repeats, threads) for threads in {1, len(cores)}]
        theirs = min(tries, key=lambda found: found["warm"])
        of_loss, *of_gradient = gaps(ours["outcomes"], theirs["outcomes"])
        print(
            f"| {name} | {CASES[name].particles} | {ours['warm'] * 1e3:.1f} ms | {theirs['warm'] * 1e3:.0f} ms "
            f"| {theirs['warm'] / ours['warm']:.1f} | {ours['first']:.1f} s | {of_loss:.1f} s.e. "
            f"| {max(of_gradient):.1f} s.e. |",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""First calls, streaming steps and warm runs, each in a new process, beside an earlier commit of this repository."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.peers.environments import ROOT, python_of
from benchmarks.peers.machine import describe_machine
from benchmarks.waiting.cases import CASES

Figures = dict[str, float]


def checkout(revision: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", revision, "jaxpf"], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def python(source: Path, *arguments: object, interpreter: object = sys.executable, **variables: str) -> str:
    """What a new process prints, with the jaxpf in ``source`` and no compiled program from elsewhere."""
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command, environment = (
        list(map(str, (interpreter, *arguments))),
        inherited | variables | {"PYTHONPATH": str(source)},
    )
    return subprocess.run(command, cwd=source, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout


def command_line(source: Path) -> Figures:
    found = {}
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first time", "from its cache"):
            start = time.perf_counter()
            python(source, "-m", "jaxpf", "filter", "jaxpf/data/nile.csv", "--model=local_level", XDG_CACHE_HOME=cache)
            found[f"`jaxpf filter` on the Nile, {name}, s"] = time.perf_counter() - start
    return found


def cpu_seconds(source: Path, *arguments: object, **variables: str) -> float:
    """Of a new process, on all its cores."""
    before = os.times()
    python(source, *arguments, **variables)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def report(source: Path) -> Figures:
    """What ``--report`` costs on 373 rows, as a multiple of the same command without it. Each has its own cache."""
    random, seconds = np.random.default_rng(0), {}
    flows = 1100 + np.cumsum(random.normal(0, 38, 373)) + random.normal(0, 123, 373)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(table := Path(folder, "flow.csv"), flows, "%.1f", header="flow", comments="")
        for name, more in {"plain": [], "report": ["--report", Path(folder, "flow.html")]}.items():
            command = "-m", "jaxpf", "filter", table, "--model=local_level", *more
            seconds[name] = [cpu_seconds(source, *command, XDG_CACHE_HOME=f"{folder}/{name}") for _ in range(2)]
    ratios = zip(("first time", "from its cache"), np.divide(seconds["report"], seconds["plain"]), strict=True)
    return {f"CPU time of `jaxpf filter --report` over that without, {name}": ratio for name, ratio in ratios}


COMMANDS = {"command": command_line, "report": report}


def measure(source: Path, case: str) -> Figures:
    if case in COMMANDS:
        return COMMANDS[case](source)
    return json.loads(python(source, Path(__file__).with_name("cases.py"), case))


def step_of_particles() -> float:
    """Microseconds for one step of ``particles`` on the same model, at 1,000 particles."""
    code = """
import time, numpy as np
from benchmarks.peers.libraries.particles import build
from benchmarks.peers.workloads import WORKLOADS
workload = next(w for w in WORKLOADS.values() if w.model == "growth")._replace(particles=1000, runs=1, steps=500)
call, times = build(workload, np.random.default_rng(0).exponential(5, (500, 1)), ""), []
for seed in range(20):
    start = time.perf_counter()
    call(seed)
    times.append(time.perf_counter() - start)
print(min(times) / 500 * 1e6)
"""
    return float(python(ROOT, "-c", code, interpreter=python_of("particles")))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.waiting", description=__doc__)
    parser.add_argument("--revision", default="e66355f", help="the earlier commit; by default that of version 0.4.0")
    parser.add_argument("--only", nargs="+", choices=[*CASES, *COMMANDS], default=[*CASES, *COMMANDS])
    options = parser.parse_args()
    print(describe_machine(), f"\n\n| Measure | Now | {options.revision} | Times sooner |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        earlier = checkout(options.revision, Path(folder))
        subprocess.run([sys.executable, "-m", "compileall", "-q", earlier, ROOT / "jaxpf"], check=True)  # as pip does
        for case in options.only:
            now, before = measure(ROOT, case), measure(earlier, case)
            for name in now:
                print(f"| {name} | {now[name]:.3g} | {before[name]:.3g} | {before[name] / now[name]:.1f} |", flush=True)
    if "stream" in options.only:
        print(f"\nOne step of `particles` at 1,000 particles: {step_of_particles():.0f} µs")


if __name__ == "__main__":
    main()

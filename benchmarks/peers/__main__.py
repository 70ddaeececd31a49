"""Time jaxpf beside its peers, which are installed in environments of their own on first use.

Run it on an idle machine. It uses every core that it is allowed: limit them with taskset. A complete run replaces
benchmarks/peers/results.json, docs/figures/peers.png and the table in docs/speed.md. With --smoke, --only or
--workloads, the results go to benchmarks/.cache/peers/.
"""

import argparse
import datetime
import json
import math
import sys
from pathlib import Path

import numpy as np

from benchmarks.peers import agreement, report
from benchmarks.peers.environments import CACHE, PEERS, ROOT, InstallError, compiled_reference, python_of
from benchmarks.peers.machine import CAN_PIN, describe_machine
from benchmarks.peers.plot import plot
from benchmarks.peers.timing import Failure, Row, time_reference, time_way
from benchmarks.peers.ways import NO_GRADIENT, Way, runs_to_time, ways_of
from benchmarks.peers.workloads import WORKLOADS, Workload

LIBRARIES = ("jaxpf", *PEERS)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.peers", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=LIBRARIES, help="the libraries to time")
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, help="the workloads to time")
    parser.add_argument("--smoke", action="store_true", help="a tenth of the steps, to check that everything runs")
    parser.add_argument("--every-way", action="store_true", help="try the peers on CPU devices and threads too (slow)")
    parser.add_argument(
        "--reference",
        type=lambda text: Path(text).resolve(),
        metavar="EXECUTABLE",
        help='in place of reference.c: called with PARTICLES STEPS, it prints "mse X ns Y" (ns per particle-step)',
    )
    options = parser.parse_args()
    if options.reference and not options.reference.is_file():
        parser.error(f"--reference needs a compiled program, but there is no file {options.reference}")
    options.reference = options.reference or compiled_reference()
    return options


def failed(error: Exception) -> Row:
    print(error, file=sys.stderr)
    return {"missing": "failed: " + str(error).splitlines()[0], "failed": True}


def fastest(python: Path, library: str, workload: Workload, runs: int, ways: list[Way], seconds: float) -> Row:
    """The row of the fastest way that works, with the warm times of all that were tried."""
    best: Row = {"warm_seconds": math.inf}
    tried: dict[str, float | None] = {}
    for way in ways:
        try:
            row = time_way(python, library, workload, runs, way, seconds, best["warm_seconds"])
            if not np.isfinite(row["values"]).all():
                raise Failure("its estimates are not finite")
        except Failure as error:
            problem, tried[way.name] = failed(error), None
            continue
        print(f"  {library}, {way.name}: {row['warm_seconds']:.3g} s, first {row['first_seconds']:.1f} s", flush=True)
        tried[way.name] = row["warm_seconds"]
        best = min(best, row, key=lambda row: row["warm_seconds"])
    return best | {"tried": tried} if "way" in best else problem


def measure(workload: Workload, pythons: dict[str, Path | Row], backend: str, options: argparse.Namespace) -> Row:
    """A row for each library, with its estimates checked against those of the first."""
    rows, seconds = {}, 0.1 if options.smoke else 1.0
    for library, python in pythons.items():
        if not isinstance(python, Path):
            rows[library] = python
        elif workload.only and library not in workload.only:
            rows[library] = {"missing": "left out"}
        elif workload.gradient and library in NO_GRADIENT:
            rows[library] = {"missing": NO_GRADIENT[library]}
        else:
            runs, ways = (
                runs_to_time(library, workload, backend),
                ways_of(library, workload, backend, options.every_way),
            )
            rows[library] = fastest(python, library, workload, runs, ways, seconds)
    if workload.one_core and "jaxpf" in pythons and backend == "cpu" and CAN_PIN:
        ways = [Way("sweep, one core", one_core=True)]
        rows[report.ONE_CORE] = fastest(python_of("jaxpf"), "jaxpf", workload, workload.runs, ways, seconds)
    if workload.one_core and options.reference:
        try:
            rows[report.REFERENCE] = time_reference(options.reference, workload)
        except Failure as error:
            rows[report.REFERENCE] = failed(error)
    estimates = {name: row.pop("values") for name, row in rows.items() if "values" in row}
    for position, (name, values) in enumerate(estimates.items()):
        rows[name] |= agreement.summary(values)
        if workload.published:
            rows[name] |= agreement.compare_with_published(values, *workload.published)
        if position:
            rows[name] |= agreement.compare(values, next(iter(estimates.values())))
    return workload._asdict() | {"rows": rows}


def main() -> int:
    options, machine = arguments(), describe_machine()
    pythons: dict[str, Path | Row] = {}
    for library in (name for name in LIBRARIES if name in (options.only or LIBRARIES)):
        try:
            pythons[library] = python_of(library)
        except InstallError as error:
            pythons[library] = failed(error)
    workloads = {}
    for name in options.workloads or WORKLOADS:
        print(name, flush=True)
        workload = WORKLOADS[name].smoke() if options.smoke else WORKLOADS[name]
        workloads[name] = measure(workload, pythons, machine["backend"], options)
    results = {"format": 1, "date": str(datetime.date.today()), "machine": machine, "workloads": workloads}

    complete, scratch = not (options.smoke or options.only or options.workloads), CACHE / "peers"
    record = (ROOT / "benchmarks/peers" if complete else scratch) / "results.json"
    figure = (ROOT / "docs/figures" if complete else scratch) / "peers.png"
    for path in (record, figure):
        path.parent.mkdir(parents=True, exist_ok=True)
    record.write_text(json.dumps(results, indent=1) + "\n")
    text = report.markdown(results)
    print(f"\n{text}\n")
    plot(results, figure)
    print(f"Wrote {record} and {figure}")
    if complete and not report.insert(report.markdown(results, detailed=False), ROOT / "docs/speed.md"):
        print(f"The table is not in docs/speed.md, which lacks {report.START} and {report.END}.")
    rows = [row for workload in workloads.values() for row in workload["rows"].values()]
    return int(any(row.get("failed") or False in (row.get("agrees"), row.get("as_published")) for row in rows))


if __name__ == "__main__":
    sys.exit(main())

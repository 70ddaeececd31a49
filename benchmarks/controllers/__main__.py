"""Measure, and write the results into docs/benchmark-controllers.md."""

import argparse
import concurrent.futures
import json
import pathlib

import jax

from benchmarks.controllers import experiments, report
from benchmarks.controllers.cases import CASES, GROUPS, RULES
from benchmarks.measure import apart
from benchmarks.peers.machine import CORES, describe_machine

RESULTS = pathlib.Path(__file__).with_name("results.json")
DOCS = pathlib.Path(__file__).parents[2] / "docs"


def measure(only: list[str] | None, rules: list[str]) -> None:
    """Each group of models gets a core of its own. Other models and other rules keep their stored results."""
    groups = [[name for name in group if only is None or name in only] for group in ([*GROUPS[0], "bias"], GROUPS[1])]
    with concurrent.futures.ThreadPoolExecutor(min(len(CORES), 2)) as threads:
        futures = [
            threads.submit(apart, [CORES[k % len(CORES)]], experiments.run_group, g, rules)
            for k, g in enumerate(groups)
        ]
    cases = json.loads(RESULTS.read_text())["cases"]
    for name, case in (entry for future in futures for entry in future.result().items()):
        cases[name] = case if name == "bias" else case | {"rules": cases.get(name, {}).get("rules", {}) | case["rules"]}
    RESULTS.write_text(
        json.dumps({"format_version": 1, "machine": describe_machine(), "jax": jax.__version__, "cases": cases})
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--report-only", action="store_true", help="rebuild the tables and the figure from results.json"
    )
    parser.add_argument("--only", nargs="+", choices=[*CASES, "bias"], help="measure these again, and keep the rest")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES), help="the same for rules")
    arguments = parser.parse_args()
    if not arguments.report_only:
        measure(arguments.only, arguments.rules)
    results = json.loads(RESULTS.read_text())
    report.fill(DOCS / "benchmark-controllers.md", report.tables(results))
    report.figure(results, DOCS / "figures" / "controllers.png")


if __name__ == "__main__":
    main()

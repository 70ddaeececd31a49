"""Measure, and write the results into docs/auto.md."""

import argparse
import concurrent.futures
import json
import pathlib
import re

import jax

from benchmarks.controllers import experiments, report
from benchmarks.controllers.cases import CASES, GROUPS
from benchmarks.measure import apart
from benchmarks.peers.machine import CORES, describe_machine

RESULTS = pathlib.Path(__file__).with_name("results.json")
DOCS = pathlib.Path(__file__).parents[2] / "docs"


def measure(only: list[str] | None) -> None:
    """Each group of models gets a core of its own. With ``only``, the other models keep their stored results."""
    groups = [[name for name in group if only is None or name in only] for group in ([*GROUPS[0], "bias"], GROUPS[1])]
    with concurrent.futures.ThreadPoolExecutor(min(len(CORES), 2)) as threads:
        futures = [
            threads.submit(apart, [CORES[k % len(CORES)]], experiments.run_group, g) for k, g in enumerate(groups)
        ]
    cases = json.loads(RESULTS.read_text())["cases"] if only else {}
    cases |= {name: case for future in futures for name, case in future.result().items()}
    RESULTS.write_text(
        json.dumps({"format_version": 1, "machine": describe_machine(), "jax": jax.__version__, "cases": cases})
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--report-only", action="store_true", help="rebuild the tables and the figure from results.json"
    )
    parser.add_argument("--only", nargs="+", choices=[*CASES, "bias"], help="measure these again, and keep the rest")
    arguments = parser.parse_args()
    if not arguments.report_only:
        measure(arguments.only)
    results, page = json.loads(RESULTS.read_text()), (DOCS / "auto.md").read_text(encoding="utf-8")
    for name, table in report.tables(results).items():
        print(table, end="\n\n")
        page = re.sub(f"(?s)<!-- {name} -->.*<!-- /{name} -->", f"<!-- {name} -->\n{table}\n<!-- /{name} -->", page)
    (DOCS / "auto.md").write_text(page, encoding="utf-8")
    report.figure(results, DOCS / "figures" / "controllers.png")


if __name__ == "__main__":
    main()

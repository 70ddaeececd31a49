"""Measure, and write the results into docs/benchmark-accuracy.md."""

import argparse
import json
import pathlib
import warnings

import jax

import jaxpf
from benchmarks.controllers.report import fill
from benchmarks.peers.machine import describe_machine
from benchmarks.trust import experiments, report
from benchmarks.trust.cases import BORDERLINE, CASES, DEAR, RESULTS, SEASONAL, UNDER_FIXED, WRONG
from benchmarks.trust.published import REFERENCES

PAGE = pathlib.Path(__file__).parents[2] / "docs" / "benchmark-accuracy.md"
PARTS = {
    "references": (REFERENCES, experiments.reference, lambda name: 1),
    "auto": (
        CASES | SEASONAL,
        experiments.under_auto,
        lambda name: 100 if name in BORDERLINE else 50 if name in SEASONAL else 20,
    ),
    "fixed": (UNDER_FIXED, experiments.under_fixed, lambda name: 100),
    "wrong": (WRONG, experiments.on_wrong_model, lambda name: 10),
    "wrong_fixed": (WRONG, experiments.on_wrong_model_under_fixed, lambda name: 10),
    "estimate": (CASES, experiments.estimated, lambda name: 5 if name in DEAR else 10),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS, help="measure these, and keep the rest")
    parser.add_argument("--only", nargs="+", choices=[*CASES, *SEASONAL, *WRONG], help="the same for cases")
    parser.add_argument("--series", type=int, help="for each case, in place of its default")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxpf.FilterWarning)
    results = {part: {} for part in PARTS} | (json.loads(RESULTS.read_text()) if RESULTS.exists() else {})
    for part in arguments.parts:
        names, measure, default_count = PARTS[part]
        for name in (name for name in names if name in (arguments.only or names)):
            results[part][name] = measure(name, arguments.series or default_count(name))
            results |= {"format_version": 1, "cpu": describe_machine()["cpu"], "jax": jax.__version__}
            RESULTS.write_text(json.dumps(results) + "\n")
            print(part, name, "done", flush=True)
    if all(results[part] for part in PARTS):
        fill(PAGE, report.tables(results))


if __name__ == "__main__":
    main()

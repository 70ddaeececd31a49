"""Run the paper's experiments, and write the page that compares them with the published values."""

import argparse
import pathlib
import sys

from benchmarks.paper import page, results
from benchmarks.paper.catalogue import EXPERIMENTS
from benchmarks.paper.lab import Lab
from benchmarks.paper.scales import SCALES

_HERE = pathlib.Path(__file__).resolve().parent
_CACHE = _HERE.parent / ".cache" / "paper"


def _arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--scale", choices=SCALES, default="quick", help="capped and paper resume (default: quick)")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, metavar="NAME", help=", ".join(EXPERIMENTS))
    parser.add_argument("--page-only", action="store_true", help="run nothing, and write the page from stored results")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--out", type=pathlib.Path, help="for results and page (default: benchmarks/.cache/paper/SCALE)")
    where.add_argument("--publish", action="store_true", help="write benchmarks/paper/results and docs/paper.md")
    arguments = parser.parse_args(argv)
    if arguments.publish and not (arguments.page_only or arguments.only or SCALES[arguments.scale].is_long):
        parser.error(
            f"--publish would replace all stored results with {arguments.scale} ones. "
            "Add --scale capped, or name the experiments with --only."
        )
    return arguments


def main(argv: list[str] | None = None) -> None:
    """The command."""
    arguments = _arguments(argv)
    folder = _HERE.parents[1] / "docs" if arguments.publish else arguments.out or _CACHE / arguments.scale
    stored = (_HERE if arguments.publish else folder) / "results"
    try:
        for name in () if arguments.page_only else arguments.only or EXPERIMENTS:
            stored.mkdir(parents=True, exist_ok=True)  # an unusable folder should fail before the work
            print(name, end=": ", flush=True)
            lab = Lab(name, SCALES[arguments.scale], _CACHE / "sweeps")
            results.save(stored / f"{name}.json", lab, EXPERIMENTS[name].measure(lab))
            print(f"{lab.cpu_seconds:,.0f} CPU seconds", flush=True)
        print(f"\n{page.write(stored, folder)}\n\nWrote {folder / 'paper.md'}")
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()

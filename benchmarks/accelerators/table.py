"""The compilers' figures as Markdown, and the bounds that they are held to."""

from collections.abc import Iterator
from typing import Any

from benchmarks.accelerators.catalogue import CASES, MANY_COORDINATES

Results = dict[str, dict[str, dict[str, Any]]]
"""Figures by platform and case."""

_NAMES = {"cuda": "GPU", "tpu": "TPU"}
_BOUNDS = {("cuda", "kernels"): 1.25, ("tpu", "cycles"): 1.5, ("tpu", "temporaries"): 3.0}
_COLUMNS = {
    ("cuda", "conditionals"): "GPU conditionals",
    ("cuda", "open_loops"): "GPU open loops",
    ("cuda", "kernels"): "GPU kernels",
    ("tpu", "conditionals"): "TPU conditionals",
    ("tpu", "cycles"): "TPU kilocycles",
    ("tpu", "temporaries"): "TPU temporaries, MiB",
}
_UNITS = {"cycles": 1000, "temporaries": 2**20}


def _ratio(results: Results, platform: str, case: str, figure: str) -> float | None:
    """A fixed count's figure over the plain filter's."""
    ours, plain = (results[platform].get(name, {}).get(figure) for name in (case, case.replace("fixed", "plain")))
    is_bounded = case.endswith("fixed") and (platform, figure) in _BOUNDS
    return ours / plain if is_bounded and ours is not None and plain else None


def _cell(results: Results, platform: str, case: str, figure: str) -> str:
    found = results[platform].get(case, {})
    if figure not in found:
        return found.get("error", "")
    if figure in ("kernels", "cycles") and case.endswith(("block", "auto", "twisted")):
        return ""  # their steps differ with the count, or a search comes before them
    value, ratio = found[figure] / _UNITS.get(figure, 1), _ratio(results, platform, case, figure)
    text = f"{value:.1f}" if figure == "temporaries" and value < 100 else f"{value:,.0f}"
    return text if ratio is None else f"{text} (×{ratio:.2f})"


def _table(header: list[str], rows: list[list[str]]) -> list[str]:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return [lines[0], "|---" * len(header) + "|", *lines[1:], ""] if rows else []


def _sweep_rows(results: Results) -> Iterator[list[str]]:
    for platform, cases in results.items():
        for case, found in cases.items():
            if "planned" in found:
                sizes = [f"{found[name] / 2**30:.2f}" for name in ("planned", "compiled")]
                yield [case, _NAMES[platform], f"{found['guessed_width']:,}", f"{found['width']:,}", *sizes]


def misses(results: Results) -> Iterator[str]:
    """Each figure that is beyond its bound."""
    for platform, cases in results.items():
        for case, found in cases.items():
            place = f"{case} on the {_NAMES[platform]}"
            if "error" in found:
                yield f"{place}: {found['error']}"
            if found.get("conditionals") and (case.endswith("fixed") or case in MANY_COORDINATES):
                yield f"{place}: {found['conditionals']} conditionals in a step"
            if found.get("compiled", 0) > found.get("planned", 0):
                yield f"{place}: more memory than was planned"
            for figure in found:
                if (ratio := _ratio(results, platform, case, figure)) and ratio > _BOUNDS[platform, figure]:
                    yield f"{place}: {ratio:.2f} times the plain filter's {figure}, above {_BOUNDS[platform, figure]:g}"


def markdown(results: Results) -> str:
    """A table of filters, one of sweeps, and the misses."""
    columns = {column: title for column, title in _COLUMNS.items() if column[0] in results}
    cases = [case for case in CASES if not case.startswith("sweep") and any(case in each for each in results.values())]
    rows = [[case, *(_cell(results, platform, case, figure) for platform, figure in columns)] for case in cases]
    lines = _table(["Case", *columns.values()], rows)
    header = ["Case", "Device", "Runs in a call, first guess", "Once compiled", "Planned, GiB", "Compiled, GiB"]
    lines += _table(header, list(_sweep_rows(results)))
    return "\n".join(lines + ([f"- Missed: {miss}." for miss in misses(results)] or ["Every bound is met."]))

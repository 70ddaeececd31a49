"""The page that sets our results beside the paper's."""

import pathlib
import re

from benchmarks.paper import markup, results, verdicts
from benchmarks.paper.catalogue import EXPERIMENTS
from benchmarks.paper.scales import SCALES

_INTRODUCTION = """\
<!-- Written by `python -m benchmarks.paper --page-only --publish`. Edit benchmarks/paper/, not this file. -->
# The paper's experiments

This page repeats the experiments of V. Elvira, J. Míguez and P. M. Djurić, "On the performance of particle filters \
with adaptive number of particles", *Statistics and Computing* (2021), doi:10.1007/s11222-021-10056-0. It adds a table \
from their 2017 paper (arXiv:1509.04879) and a check of each theorem. M is the count of particles, K the fictitious \
observations in a step, W the window, A the rank and B the probability integral transform."""

_SHORT = """ \
Rows at the quick or tiny scale have shorter series and smaller grids than the paper. For `adaptation` and \
`thresholds` that leaves the count too little time to settle, so their verdicts at those scales say little."""

_USAGE = """\
## Running them

From a checkout:

```sh
python -m benchmarks.paper                           # quick scale
python -m benchmarks.paper --scale capped --publish  # replaces this page and its results
python -m benchmarks.paper --scale paper --only adaptation p_values
```

| Scale | What it runs |
|---|---|
| `tiny` | Every experiment on a few steps, to show that it works. Its numbers mean nothing. |
| `quick` | Part of each grid, on shorter series. It takes about 7 minutes on two cores. |
| `capped` | The paper's grids and series, with fewer runs in costly cells and Lorenz's process noise lumped. |
| `paper` | The paper's grids, series and runs, and the exact Lorenz model, which takes about a core-day. |

Results and a page like this go to `benchmarks/.cache/paper/SCALE/`, or to `--out`. The two long scales resume from \
`benchmarks/.cache/paper/sweeps/`. A sweep there that was made by other code is refused; delete its folder.

Throughout, resampling is multinomial at every step, arithmetic is float32, and each run simulates its own data. The \
growth model starts from N(0, 1), which the paper leaves open. Its model 1 has σ_u = 1 and σ_v = 0.5, and model 2 \
has 2 and 0.1."""


def _anchor(title: str) -> str:
    return re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")


def write(stored: pathlib.Path, folder: pathlib.Path) -> str:
    """Write paper.md and its figures into ``folder``, from the results that are ``stored``. Returns the verdicts."""
    records = {name: results.load(path) for name in EXPERIMENTS if (path := stored / f"{name}.json").exists()}
    if not records:
        raise ValueError(f"{stored} holds no results. Run the experiments first, without --page-only.")
    rows, parts, origins = [], [], set()
    for name, record in records.items():
        section = EXPERIMENTS[name].report(record["values"], folder)
        found = "<br>".join(f"{subject}: **{verdict}**" for subject, verdict in section.verdicts.items())
        time = f"{record['cpu_seconds']:,.0f}"
        rows.append([f"[`{name}`](#{_anchor(section.title)})", found, record["scale"], section.runs, time])
        parts += [f"## {section.title}", *section.parts]
        origins.add(", ".join([record["hardware"], *map(" ".join, record["versions"].items())]))
    summary = markup.table(["Experiment", "Verdict", "Scale", "Runs in a cell (paper's)", "CPU seconds"], rows)
    origin = f"Measured on {'; '.join(sorted(origins))}. CPU seconds are summed over cores and include compiling."
    if any(not SCALES[record["scale"]].is_long for record in records.values()):
        origin += _SHORT
    text = "\n\n".join([_INTRODUCTION, summary, origin, "## The rule", verdicts.RULE, _USAGE, *parts])
    (folder / "paper.md").write_text(text + "\n", encoding="utf-8")
    return "\n".join(
        f"{name}: {row[1].replace('<br>', '; ').replace('**', '')}" for name, row in zip(records, rows, strict=True)
    )

"""Time sweeps under Auto and at the fixed count of equal error:
 ``python -m benchmarks.controllers.wall_time``.

Those counts come from results.json. It takes a few minutes, on one core that nothing else should use.
"""

import functools
import json

import jax
import numpy as np

import jaxpf
from benchmarks.controllers.__main__ import RESULTS
from benchmarks.controllers.cases import CASES, RULES, SEED
from benchmarks.controllers.report import gain, table
from benchmarks.measure import apart, warm
from benchmarks.peers.machine import CORES

RUNS = {"growth 1": 400, "growth 2": 400, "Lorenz": 24}
"""Each sweep takes seconds."""


def rows(name: str) -> list[list[str]]:
    model, runs, steps, _ = CASES[name]
    case, found = json.loads(RESULTS.read_text())["cases"][name], []
    sweep = functools.partial(jaxpf.sweep, jax.random.key(SEED), model, runs=RUNS[name], steps=steps, progress=False)
    for place, auto in enumerate(RULES["Auto"]):
        saving = gain(case, "fixed", np.arange(runs), place)
        if np.isnan(saving):
            continue
        count = round(saving * np.mean(case["rules"]["Auto"][place]["cost"]))
        ours, fixed = warm(*(functools.partial(sweep, rule) for rule in (auto, count)), rounds=2)
        found.append([name, f"1/{1 / auto.accuracy:.0f}", f"{count:,}", f"{saving:.1f}", f"{ours / fixed:.2f}"])
    return found


if __name__ == "__main__":
    header = ["Model", "Accuracy", "Fixed count of equal MSE", "Saving", "Auto's time over its time"]
    found = [row for name in RUNS for row in apart(CORES[:1], rows, name)]
    print(table(header, *found))

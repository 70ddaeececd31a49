"""A sweep of three ensemble filters on Lorenz 96, beside DAPPER. Each side simulates and filters, on one core."""

import json
import os
import subprocess
import tempfile
import time
from typing import Any

import jax
import jax.numpy as jnp

import jaxpf
from benchmarks.controllers.report import table
from benchmarks.many_coordinates.settings import BURN_IN, SETTINGS, STEPS, Setting
from benchmarks.measure import apart
from benchmarks.peers.environments import ROOT, SPECIALISTS, python_of
from benchmarks.peers.machine import CORES, describe_machine, pinned
from jaxpf import filters

_OUR_RUNS, _THEIR_RUNS = 5, 3


def filter_of(setting: Setting) -> filters.EnsembleKalman:
    taper = None if setting.radius is None else filters.Localisation(setting.radius, period=40)
    update: Any = "square root" if setting.square_root else "perturbed"
    return filters.EnsembleKalman(setting.inflation, update, setting.square_root, taper)


def error(result: jaxpf.Result, states: jax.Array) -> jax.Array:
    """The root mean squared error of the mean, averaged over the steps after the burn-in."""
    return jnp.sqrt(((result.mean - states) ** 2).mean(1))[BURN_IN:].mean()


def ours() -> dict[str, dict[str, float]]:
    found = {}
    for name, setting in SETTINGS.items():
        options = {"runs": _OUR_RUNS, "steps": STEPS, "filter": filter_of(setting), "keep": {"error": error}}
        times = []
        for _ in range(2):
            start = time.process_time()
            swept = jaxpf.sweep(jax.random.key(0), jaxpf.models.lorenz96(), setting.members, progress=False, **options)
            times.append(time.process_time() - start)
        median = float(swept.error.median())
        found[name] = {"seconds": times[1] / _OUR_RUNS, "compiling": times[0] - times[1], "error": median}
    return found


def theirs() -> dict[str, dict[str, float]]:
    command = [python_of("dapper"), "-m", "benchmarks.many_coordinates.with_dapper", str(_THEIR_RUNS)]
    with tempfile.TemporaryDirectory() as home:  # DAPPER makes a folder there
        settings = os.environ | {"HOME": home, "MPLBACKEND": "Agg", "OPENBLAS_NUM_THREADS": "1"}
        printed = subprocess.check_output(
            command, cwd=ROOT, env=settings, stdin=subprocess.DEVNULL, text=True, preexec_fn=pinned(CORES[:1])
        )
    return json.loads(printed.splitlines()[-1])


def _times(own: float, shipped: float, lean: float) -> list[str]:
    return [f"{own:.3f}", *(f"{seconds:.2f} ({seconds / own:.1f}×)" for seconds in (shipped, lean))]


if __name__ == "__main__":
    dapper, own, rows, times = theirs(), apart(CORES[:1], ours), [], []
    for name, setting in SETTINGS.items():
        times.append((own[name]["seconds"], dapper[name]["as shipped"], dapper[name]["seconds"]))
        errors = [f"{value:.2f}" for value in (setting.published, own[name]["error"], dapper[name]["error"])]
        rows.append([name, str(setting.members), f"{setting.inflation:g}", *errors, *_times(*times[-1])])
    header = ["Filter", "Members", "Inflation", "Published error", "jaxpf's", "DAPPER's", "jaxpf, s", "DAPPER, s"]
    total = ["all three", *[""] * 5, *_times(*map(sum, zip(*times, strict=True)))]
    print(table([*header, "DAPPER without its statistics, s"], *rows, total))
    compiling = sum(row["compiling"] for row in own.values())
    print(f"\nCPU time on an {describe_machine()['cpu']}; JAX {jax.__version__}, {SPECIALISTS['dapper'].requirement}.")
    print(f"jaxpf first compiles for {compiling:.0f} s in all.")

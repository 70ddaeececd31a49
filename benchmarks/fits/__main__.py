"""How near fit gets to known maxima: on polio, on series with exact likelihoods, and on Dacca beside pypomp."""

import argparse
import json
import time
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

import jaxpf
from benchmarks.fits import cholera, exact, polio, series
from benchmarks.peers import dacca
from benchmarks.peers.environments import ROOT, python_of
from benchmarks.peers.machine import describe_machine
from benchmarks.waiting.__main__ import python

PYPOMP = {"particles": 1000, "passes": 40, "steps": 250, "rate": 0.1}
"""IF2, and then Adam. Of the rates 0.02 and 0.1, only this comes within 2."""
ROUNDS = 8


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(*headings: str) -> None:
    print("\n| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|")


def log_likelihood(model: jaxpf.Model, observations: np.ndarray, particles: int = 8192, filters: int = 8) -> float:
    """From filters that know nothing of the fit."""
    keys = jax.random.split(jax.random.key(2**20), filters)
    values = [float(jaxpf.log_likelihood(key, model, observations, particles)) for key in keys]
    return float(np.logaddexp.reduce(values) - np.log(filters))


def fit_polio(seeds: Iterable[int]) -> None:
    """Seed 0 starts from the course's guess, and each other from a point of its box."""
    model, cases = polio.load()
    print_head("Start", "End", "Converged", "Iterations", "CPU s")
    for seed in seeds:
        began = time.process_time()
        fitted = jaxpf.fit(jax.random.key(seed), model, cases, box=polio.BOX if seed else None, progress=False)
        seconds, end = time.process_time() - began, log_likelihood(fitted.model, cases)
        start = f"box {seed}" if seed else "guess"
        print_row(start, f"{end:.2f}", fitted.converged, len(fitted.trace.log_likelihood), f"{seconds:.0f}")


def fit_series(seeds: Iterable[int]) -> None:
    print_head(*series.HEADINGS)
    everything = []
    for title, cases in {"for tuning": exact.TUNING, "held out": exact.HELD_OUT}.items():
        group = []
        for name, build in cases.items():
            case = build()
            rows = [series.fit_one(case, seed) for seed in seeds]
            print_row(*series.summary(name, rows))
            group += rows
        print_row(*series.summary(f"**{title}**", group))
        everything += group
    print_row(*series.summary("**all**", everything))


def fit_dacca(seeds: Iterable[int]) -> None:
    def height(point: dict[str, Any]) -> float:
        return log_likelihood(cholera.jaxpf_model(point["params"]), dacca.deaths()[:, 0], 4096, filters=4)

    def report(seed: int, title: str, library: str, **job: Any) -> None:
        arguments = "-m", "benchmarks.fits.cholera", f"{library}_fit", json.dumps(job | {"seed": seed})
        points = json.loads(python(ROOT, *arguments, interpreter=python_of(library)).splitlines()[-1])
        near = (f"{each['seconds']:.0f}" for each in points if height(each) > cholera.PUBLISHED - 2)
        print_row(seed, title, next(near, "never"), f"{points[-1]['seconds']:.0f}", f"{height(points[-1]):.1f}")

    print_head("Start", "Fit", "Seconds to come within 2", "Stopped after", "There")
    for seed in seeds:
        report(seed, "jaxpf, its defaults", "jaxpf", rounds=ROUNDS)
        report(seed, "pypomp, IF2 and then Adam", "pypomp", **PYPOMP)


def main() -> None:
    parts = {"polio": (fit_polio, 11), "series": (fit_series, 25), "dacca": (fit_dacca, 3)}
    parser = argparse.ArgumentParser("python -m benchmarks.fits", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, help="starts of polio or Dacca, or series of each model")
    options = parser.parse_args()
    print(describe_machine())
    for name in options.only:
        run, seeds = parts[name]
        run(range(options.seeds or seeds))


if __name__ == "__main__":
    main()

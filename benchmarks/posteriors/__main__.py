"""Time the samplers of a volatility model's posterior beside particles and smcx.

A sampler's runs are shared among processes that have one core each. A chain's effective size is ArviZ's. That of SMC²
is the posterior variance over the variance of the mean between runs, as its draws are no chain.
"""

import argparse
import concurrent.futures
import json
import os
import subprocess
from typing import Any, NamedTuple

import arviz
import jax
import numpy as np

import jaxpf
from benchmarks.peers.environments import ROOT, python_of
from benchmarks.peers.machine import CORES, describe_machine, pinned
from benchmarks.posteriors.workers import TRUTH


class Entry(NamedTuple):
    title: str
    library: str
    task: str
    runs: int
    options: dict[str, Any]


ENTRIES = {
    "smc2": [
        Entry("jaxpf, its defaults: 2,000 × 128", "jaxpf", "jaxpf", 20, {"method": "smc2"}),
        Entry(
            "smcx, 2,000 × 128, 1 move (its default)", "smcx", "smcx_smc2", 12, {"size": 2000, "count": 128, "moves": 1}
        ),
        Entry("particles, 200 × 128", "particles", "particles_smc2", 8, {"size": 200, "count": 128}),
    ],
    "gibbs": [
        Entry("jaxpf, its defaults", "jaxpf", "jaxpf", 4, {"method": "gibbs"}),
        Entry(
            "particles, 50 particles", "particles", "particles_gibbs", 2, {"count": 50, "warmup": 100, "draws": 1200}
        ),
    ],
    "pmmh": [Entry("jaxpf, its defaults", "jaxpf", "jaxpf", 6, {})],
}


def work(entry: Entry, returns: list[float]) -> list[list[dict[str, Any]]]:
    """The runs of each process, none of which finds a compiled program from elsewhere."""
    python, cores = python_of(entry.library), CORES[:2]
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}

    def on_core(place: int) -> Any:
        job = entry.options | {"task": entry.task, "returns": returns, "seeds": [*range(place, entry.runs, len(cores))]}
        command = [python, "-m", "benchmarks.posteriors.workers", json.dumps(job)]
        done = subprocess.run(
            command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, check=True, preexec_fn=pinned([cores[place]])
        )
        return json.loads(done.stdout.splitlines()[-1])

    with concurrent.futures.ThreadPoolExecutor(len(cores)) as threads:
        return list(threads.map(on_core, range(len(cores))))


def moments(run: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    draws = np.reshape(run["draws"], (-1, len(TRUTH)))
    mean = np.average(draws, 0, run.get("weights"))
    return mean, np.average((draws - mean) ** 2, 0, run.get("weights"))


def effective_size(method: str, runs: list[dict[str, Any]]) -> float:
    """Of one run: the harmonic mean over the parameters."""
    if method == "smc2":
        means, variances = np.array([moments(run) for run in runs]).swapaxes(0, 1)
        return 1 / np.mean(means.var(0, ddof=1) / (variances.mean(0) + means.var(0)))
    chains = np.concatenate([run["draws"] for run in runs])
    return 1 / np.mean([len(runs) / float(arviz.ess(chains[..., entry])) for entry in range(len(TRUTH))])


def report(method: str, entry: Entry, processes: list[list[dict[str, Any]]]) -> str:
    runs = [run for process in processes for run in process]
    first = np.mean([process[0]["seconds"] for process in processes])
    later = np.mean([run["seconds"] for process in processes for run in process[1:]] or first)
    size, means = effective_size(method, runs), np.mean([moments(run)[0] for run in runs], 0)
    cells = [method, entry.title, len(runs), f"{size:.0f}", f"{first:.1f}", f"{later:.1f}"]
    cells += [f"{size / first:.3g}", f"{size / later:.3g}", ", ".join(f"{mean:.2f}" for mean in means), ""]
    if method == "smc2":
        evidences = [run["log_evidence"] for run in runs]
        cells[-1] = f"{np.mean(evidences):.2f} ± {np.std(evidences, ddof=1):.2f}"
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.posteriors", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(ENTRIES), default=list(ENTRIES))
    parser.add_argument("--libraries", nargs="+", default=["jaxpf", "smcx", "particles"])
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--runs", type=int, help="of each sampler; at least 2")
    options = parser.parse_args()
    returns = jaxpf.simulate(jax.random.key(0), jaxpf.models.stochastic_volatility(**TRUTH), options.steps)[1].tolist()
    print(describe_machine())
    columns = "Method | Sampler | Runs | Effective size | First call, s | Later, s | A second, first | A second, later"
    print(f"| {columns} | Means | Log-evidence |\n{'|---' * 10}|")
    for method in options.only:
        for entry in ENTRIES[method]:
            if entry.library in options.libraries:
                entry = entry._replace(runs=options.runs or entry.runs)
                print(report(method, entry, work(entry, returns)), flush=True)


if __name__ == "__main__":
    main()

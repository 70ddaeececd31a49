"""Time libraries in fresh processes, all by one clock outside them."""

import contextlib
import json
import math
import os
import re
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers import dacca
from benchmarks.peers.by_hand import BY_HAND
from benchmarks.peers.environments import ROOT
from benchmarks.peers.equations import simulate
from benchmarks.peers.machine import CORES, pinned
from benchmarks.peers.ways import Way
from benchmarks.peers.workloads import Workload
from jaxpf.data import flu

Row = dict[str, Any]

PATIENCE = 300  # seconds for one way
LEAST_CALLS, MOST_CALLS = 3, 15
HOPELESS = 1.25  # a way whose first warm call is this much slower than the best is not repeated


class Failure(RuntimeError):
    """A library gave no result."""


class Worker:
    def __init__(self, process: subprocess.Popen[str], errors: Any) -> None:
        self.process, self.errors = process, errors

    def send(self, value: Any) -> None:
        assert self.process.stdin
        with contextlib.suppress(BrokenPipeError):  # receive says why
            print(json.dumps(value), file=self.process.stdin, flush=True)

    def receive(self) -> Any:
        assert self.process.stdout
        if line := self.process.stdout.readline():
            return json.loads(line)
        code = self.process.wait()
        self.errors.seek(0)
        reason = f"stopped by signal {-code} (the time limit is {PATIENCE} s)" if code < 0 else f"exit status {code}"
        raise Failure(f"{reason}\n{self.errors.read()}")


@contextlib.contextmanager
def _started(python: Path, way: Way) -> Iterator[list[Worker]]:
    settings = {
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "JAX_ENABLE_X64": "0",
        "JAX_NUM_CPU_DEVICES": str(way.cpu_devices),
        "PYTHONDONTWRITEBYTECODE": "",  # or every worker would compile its imports anew
    }
    workers: list[Worker] = []

    def stop() -> None:
        for worker in workers:
            worker.process.kill()

    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.suppress(BrokenPipeError))  # on closing the input of a worker that died
        for index in range(way.processes):
            errors = stack.enter_context(tempfile.TemporaryFile("w+", errors="replace"))
            process = subprocess.Popen(
                [python, "-m", "benchmarks.peers.worker"],
                cwd=ROOT,
                env=os.environ | settings,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
                preexec_fn=pinned(CORES[:1] if way.one_core else CORES[index :: way.processes]),
            )
            workers.append(Worker(stack.enter_context(process), errors))
        alarm = threading.Timer(PATIENCE, stop)
        alarm.start()
        try:
            yield workers
        finally:
            alarm.cancel()
            alarm.join()
            stop()


def _ask(workers: list[Worker], questions: list[Any]) -> list[Any]:
    for worker, question in zip(workers, questions, strict=True):
        worker.send(question)
    return [worker.receive() for worker in workers]


def _observations(workload: Workload) -> np.ndarray:
    """What every library filters: the real series where there is one."""
    if workload.model in BY_HAND:
        return BY_HAND[workload.model].series()
    if workload.model == "dacca":
        return dacca.deaths()[: workload.steps]
    return flu()[: workload.steps, None] if workload.model == "flu" else simulate(workload.model, workload.steps)


def time_way(
    python: Path, library: str, workload: Workload, runs: int, way: Way, seconds: float, best: float = math.inf
) -> Row:
    """A first call of ``runs`` runs, then warm ones for about ``seconds``. The warm time is scaled to all the runs."""
    task = {
        "library": library,
        "workload": workload._replace(runs=runs // way.processes)._asdict(),
        "observations": _observations(workload).tolist(),
        "mapping": way.mapping,
    }
    times: list[float] = []
    values: list[list[float]] = []
    scale = workload.runs / runs
    with _started(python, way) as workers:
        _ask(workers, [task] * len(workers))
        for call in range(1 + MOST_CALLS):
            # Libraries get seeds of their own, so that their estimates are independent.
            first_seed = sum(library.encode()) * 100_000 + call * len(workers)
            start = time.perf_counter()
            answers = _ask(workers, [first_seed + index for index in range(len(workers))])
            times.append(time.perf_counter() - start)
            values += [row for answer in answers for row in answer]
            if call and min(times[1:]) * scale > HOPELESS * best or call >= LEAST_CALLS and sum(times[1:]) > seconds:
                break
        facts = _ask(workers, [None] * len(workers))
    return facts[0] | {
        "way": way.name,
        "runs_timed": runs,
        "warm_seconds": statistics.median(times[1:]) * scale,
        "first_seconds": times[0],
        "calls_seconds": times[1:],
        "peak_bytes": sum(each["peak_bytes"] for each in facts),
        "values": values,
    }


def time_reference(executable: Path, workload: Workload) -> Row:
    """A program that prints "mse X ns Y" for PARTICLES STEPS. It is given the steps of all the runs as one series."""
    command, times = [str(executable), str(workload.particles), str(workload.runs * workload.steps)], []
    for _ in range(5):
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=PATIENCE, preexec_fn=pinned(CORES[:1])
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise Failure(f"the reference did not run\n{error}") from error
        if done.returncode or not (found := re.search(r"mse \S+ ns (\d+\.?\d*)", done.stdout)):
            raise Failure(f'the reference did not print "mse X ns Y"\n{done.stdout}{done.stderr}')
        times.append(float(found[1]) * 1e-9 * workload.particles * workload.runs * workload.steps)
    return {"way": "one core", "runs_timed": workload.runs, "warm_seconds": statistics.median(times)}

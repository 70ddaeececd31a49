"""The one map over runs: on this machine, with a thread for each core or device, or on a cluster."""

import collections
import contextlib
import functools
import queue
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpf import machine
from jaxpf._runtime import threads
from jaxpf._runtime.cluster import Cluster
from jaxpf._runtime.cores import SharedCores
from jaxpf._runtime.jobs import Finished, Job, Work, runs_in, split
from jaxpf._runtime.memory import Budget, compute_within, usable_memory

_TASKS_FOR_EACH = 4  # of a cluster's threads: enough to even the load, where each task costs a few milliseconds


class Local:
    """A thread for each accelerator; on a CPU, one for each core or device, whichever are more."""

    def __init__(self) -> None:
        default = machine.default_device()
        self.platform = default.platform
        is_chosen = isinstance(jax.default_device.value, jax.Device)
        devices = [default] if is_chosen else jax.local_devices(backend=self.platform)
        if self.platform == "cpu":
            self.size = max(len(devices), machine.cores())
            self.budgets = [Budget(usable_memory(default), self.size)] * self.size
        else:
            self.size = len(devices)
            self.budgets = [Budget(usable_memory(device)) for device in devices]
        self.devices = [devices[number % len(devices)] for number in range(self.size)]
        self.memory = min(budget.share for budget in self.budgets)

    def run(self, work: Work) -> Finished:
        """Yield batches as they finish. Closing the generator stops the threads at their next pause."""
        waiting, outcomes = collections.deque(work), queue.SimpleQueue[Any]()
        cores = SharedCores(self.size if self.platform == "cpu" else 1, len(work))  # accelerators lend nothing

        def serve(device: jax.Device, budget: Budget) -> None:
            while not cores.stopped.is_set():
                try:
                    job, batch = waiting.popleft()
                except IndexError:
                    return
                try:
                    outcomes.put((batch, compute_within(budget, job, batch, device, cores)))
                except BaseException as error:
                    outcomes.put(error)
                    return
                cores.release()

        try:
            for device, budget in list(zip(self.devices, self.budgets, strict=True))[: len(work)]:
                threads.start(functools.partial(serve, device, budget))
            for _ in work:
                outcome = _next(outcomes)
                if isinstance(outcome, BaseException):
                    raise outcome
                yield outcome
        finally:
            cores.stopped.set()


def _next(outcomes: queue.SimpleQueue[Any]) -> Any:
    """Wait in short spells, since Ctrl-C does not end a wait on Windows, or where another thread took the signal."""
    while True:
        try:
            return outcomes.get(timeout=0.2)
        except queue.Empty:
            pass


Workers = Local | Cluster


def workers_for(executor: Any) -> Workers:
    """This machine, or the cluster of a ``dask.distributed.Client``."""
    return Local() if executor is None else Cluster(executor)


class Numbered(NamedTuple):
    """A batch of ``map_rows``."""

    places: np.ndarray
    rows: Any


def map_rows(workers: Workers, job: Job, rows: Any, finished: Callable[[int], None] | None = None) -> Any:
    """The outputs of one job for all ``rows``, in their order. ``finished`` is told the size of each batch."""
    count, found = runs_in(rows), {}
    calls = 1 if isinstance(workers, Local) else max(count // (job.width * workers.size * _TASKS_FOR_EACH), 1)
    work: Work = [(job, batch) for batch in split(Numbered(np.arange(count), rows), calls * job.width)]
    with contextlib.closing(workers.run(work)) as batches:
        for batch, outputs in batches:
            found[batch.places[0]] = outputs
            if finished is not None:
                finished(runs_in(batch))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *(found[first] for first in sorted(found)))

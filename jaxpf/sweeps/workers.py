"""Where batches run: on threads for the local cores and devices, or on a Dask cluster."""

import concurrent.futures
import functools
import os
import pickle
import queue
import threading
from collections.abc import Generator
from typing import Any

import jax
import numpy as np

from jaxpf.filtering.setup import memory_limit
from jaxpf.sweeps.crew import Crew
from jaxpf.sweeps.job import Batch, Job

Work = list[tuple[Job, Batch]]
Finished = Generator[tuple[Batch, dict[str, np.ndarray]], None, None]


class Local:
    """A thread for each accelerator; on a CPU, one for each core or device, whichever are more."""

    def __init__(self) -> None:
        import psutil

        devices = jax.local_devices()
        self.platform = devices[0].platform
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        on_cpu = self.platform == "cpu"
        self.size = max(len(devices), cores if on_cpu else 1)
        self.devices = [devices[number % len(devices)] for number in range(self.size)]
        self.memory = (
            min(memory_limit(), psutil.virtual_memory().available) // self.size // 2 if on_cpu else memory_limit() // 2
        )

    def run(self, work: Work) -> Finished:
        """Yield batches as they finish. Closing the generator stops the threads at their next pause."""
        free, own = queue.SimpleQueue[Any](), threading.local()
        for device in self.devices:
            free.put(device)
        crew = Crew(self.size if self.platform == "cpu" else 1, len(work))  # an accelerator's arrays stay its own

        def compute(job: Job, batch: Batch) -> dict[str, np.ndarray]:
            values = job.compute(batch, own.device, crew)
            crew.release()
            return values

        threads = concurrent.futures.ThreadPoolExecutor(self.size, "jaxpf", lambda: setattr(own, "device", free.get()))
        try:
            futures = {threads.submit(compute, job, batch): batch for job, batch in work}
            for future in concurrent.futures.as_completed(futures):
                yield futures.pop(future), future.result()
        finally:
            crew.stopped.set()
            threads.shutdown(wait=False, cancel_futures=True)


@functools.lru_cache(maxsize=32)
def _unpack(packed: bytes) -> Job:
    # Kept, so that a worker sees the same model functions each time, and compiles them once.
    return pickle.loads(packed)


def _compute_on_worker(packed: bytes, batch: Batch) -> dict[str, np.ndarray]:
    return _unpack(packed).compute(batch, jax.local_devices()[0], Crew())


def _describe_worker() -> tuple[str, int]:
    from distributed import get_worker

    platform, worker = jax.local_devices()[0].platform, get_worker()
    memory = (worker.memory_manager.memory_limit or memory_limit()) if platform == "cpu" else memory_limit()
    return platform, memory // worker.state.nthreads // 2


class Cluster:
    """A Dask client. Its scheduler gives the batches of a lost worker to the others."""

    def __init__(self, client: Any) -> None:
        if not hasattr(client, "scheduler_info"):
            raise TypeError(
                f"executor must be a dask.distributed.Client, not {type(client).__name__}. Pass Client(cluster)."
            )
        self.client = client
        self.platform, self.memory = client.submit(_describe_worker, pure=False).result()
        self.size = max(sum(client.nthreads().values()), 1)

    def run(self, work: Work) -> Finished:
        """Yield batches as they finish."""
        import cloudpickle
        from distributed import as_completed

        jobs = {id(job): job for job, _ in work}
        # As tasks and not as scattered data, jobs can be made again when the worker that held them dies.
        packed = {name: self.client.submit(bytes, cloudpickle.dumps(job), pure=False) for name, job in jobs.items()}
        futures = {
            self.client.submit(_compute_on_worker, packed[id(job)], batch, pure=False): batch for job, batch in work
        }
        try:
            for future in as_completed(futures):
                values = future.result()
                yield futures.pop(future), values
        finally:
            self.client.cancel(list(futures))

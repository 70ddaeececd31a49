"""Batches on a Dask cluster."""

import dataclasses
import functools
import pickle
from typing import Any

from jaxpf import machine
from jaxpf._runtime import threads
from jaxpf._runtime.cores import SharedCores
from jaxpf._runtime.jobs import Finished, Job, Work, runs_in, split
from jaxpf._runtime.memory import Budget, compute_within, usable_memory

_SHRINK = 4  # Dask loses several workers before it gives a batch up, so each retry is much smaller


@functools.lru_cache(maxsize=32)
def _unpack(packed: bytes) -> Job:
    # Kept, so that a worker checks and sizes a job once.
    job = pickle.loads(packed)
    job.check_arrival()
    return job


def _describe_worker() -> tuple[str, int]:
    """A worker's platform, and the bytes that each of its threads may take."""
    from distributed import get_worker

    device, worker = machine.default_device(), get_worker()
    limit = min(worker.memory_manager.memory_limit or 2**63, machine.host_memory())
    return device.platform, usable_memory(device, host_limit=limit) // worker.state.nthreads


def _compute_on_worker(packed: bytes, batch: Any, callers: threads.Contexts) -> Any:
    with threads.entered(callers):
        budget = Budget(_describe_worker()[1])
        return compute_within(budget, _unpack(packed), batch, machine.default_device(), SharedCores())


def _smaller(work: Work, deadly: Job, runs: int) -> Work:
    """The same runs, with those of ``deadly`` in batches and calls far below those of ``runs``."""
    size = max(1, runs // _SHRINK)
    narrow = dataclasses.replace(deadly, width=max(1, min(deadly.width // _SHRINK, size)))
    pieces = [(narrow, piece) for job, batch in work if job is deadly for piece in split(batch, size)]
    return pieces + [(job, batch) for job, batch in work if job is not deadly]


class Cluster:
    """A Dask client. Its scheduler gives the batches of a lost worker to the others."""

    def __init__(self, client: Any) -> None:
        if not hasattr(client, "scheduler_info"):
            raise TypeError(
                f"executor must be a dask.distributed.Client, not {type(client).__name__}. Pass Client(cluster)."
            )
        self.client, self._packed = client, dict[Job, Any]()
        self.platform, self.memory = client.submit(_describe_worker, pure=False).result()
        self.size = max(sum(client.nthreads().values()), 1)

    def run(self, work: Work) -> Finished:
        """Yield batches as they finish. If one kills each worker that takes it, go on in smaller ones."""
        from distributed import KilledWorker, as_completed

        while work:
            futures, work = self._submit(work), []
            try:
                for future in as_completed(futures):
                    job, batch = futures[future]
                    values = future.result()
                    del futures[future]
                    yield batch, values
            except KilledWorker as error:
                if runs_in(batch) == 1:
                    raise RuntimeError(
                        f"Dask's workers died each time they took {job.name_of(batch)}, even alone. Their logs say "
                        f"why; most often it is memory, so give them more. {job.remedy}"
                    ) from error
                work = _smaller(list(futures.values()), job, runs_in(batch))
            finally:
                self.client.cancel(list(futures))

    def _submit(self, work: Work) -> dict[Any, tuple[Job, Any]]:
        import cloudpickle

        callers = threads.current_contexts()
        del callers["default_device"]  # a worker has devices of its own
        # As tasks and not as scattered data, jobs can be made again when the worker that held them dies.
        self._packed = packed = {
            job: self._packed.get(job) or self.client.submit(bytes, cloudpickle.dumps(job), pure=False)
            for job in dict(work)
        }
        return {
            self.client.submit(_compute_on_worker, packed[job], batch, callers, pure=False): (job, batch)
            for job, batch in work
        }

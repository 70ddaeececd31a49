"""Fit the runs of one call to the memory there is: by the compiler's figures, and by retreat if a device runs out."""

import contextlib
import dataclasses
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import jax

from jaxpf import machine
from jaxpf._runtime.cores import SharedCores
from jaxpf._runtime.jobs import Job

_fitted: weakref.WeakKeyDictionary[Job, tuple[int, int | None]] = weakref.WeakKeyDictionary()
"""The width that each job has come down to, so that its next batch starts there, and the bytes it takes if known."""


def usable_memory(device: jax.Device, host_limit: int | None = None) -> int:
    """Half of a device's memory, or of the host's that is free. The rest is for the compiler and the results."""
    if device.platform != "cpu" and (limit := (device.memory_stats() or {}).get("bytes_limit")):
        return limit // 2
    return (host_limit or machine.free_host_memory()) // 2


class Budget:
    """The bytes that some threads have between them."""

    def __init__(self, total: int, threads: int = 1) -> None:
        self.total, self.share = total, total // threads
        self._taken, self._changed = 0, threading.Condition()

    @contextlib.contextmanager
    def holding(self, size: int) -> Iterator[None]:
        """Wait until ``size`` bytes are free. So runs that are too large for one thread's share take turns."""
        with self._changed:
            self._changed.wait_for(lambda: not self._taken or self._taken + size <= self.total)
            self._taken += size
        try:
            yield
        finally:
            with self._changed:
                self._taken -= size
                self._changed.notify_all()


def _is_out_of_memory(error: Exception) -> bool:
    signs = ("resource_exhausted", "out of memory", "out_of_memory")
    from_xla = isinstance(error, RuntimeError | ValueError) and any(sign in str(error).lower() for sign in signs)
    return from_xla or isinstance(error, MemoryError)


def fitted(job: Job, device: jax.Device, memory: int, cores: SharedCores) -> tuple[Job, int]:
    """The job at a width whose programs fit in ``memory``, or else at a width of 1; and the bytes that they take."""
    while True:
        try:
            needed = job.held_bytes(device, memory, cores)
        except Exception as error:  # a TPU's compiler refuses a program that the device could not hold
            if not _is_out_of_memory(error) or job.width == 1:
                raise
            needed = 2 * memory + 1
        if needed <= memory or job.width == 1:
            return job, needed
        # A little below the proportion, since part of the memory does not depend on the width.
        job = dataclasses.replace(job, width=max(1, int(0.9 * job.width * memory / needed)))


def compute_within(budget: Budget, job: Job, batch: Any, device: jax.Device, cores: SharedCores) -> Any:
    """Compute a batch in calls that fit. No run's result depends on how many share its call."""
    while True:
        width, needed = _fitted.get(job, (job.width, None))
        narrow = job if width == job.width else dataclasses.replace(job, width=width)
        try:
            if needed is None:
                narrow, needed = fitted(narrow, device, budget.share, cores)
                if narrow.width <= _fitted.get(job, (width, None))[0]:
                    _fitted[job] = narrow.width, needed
            if device.platform == "cpu" and needed > (limit := machine.host_memory()):
                # The system would not refuse the memory, but kill the process.
                raise MemoryError(f"it needs {needed / 2**30:,.1f} GiB, and there are {limit / 2**30:,.1f} GiB")
            with budget.holding(needed):
                return narrow.compute(batch, device, cores)
        except Exception as error:
            if not _is_out_of_memory(error):
                raise
            if narrow.width == 1:
                detail = str(error).partition("\n")[0].rstrip(".") or "the host ran out"
                raise MemoryError(f"One run{job.of_what} does not fit in memory: {detail}. {job.remedy}") from error
            _fitted[job] = narrow.width // 2, None

"""Fit the runs of one call to the memory there is: by the compiler's figures, and by retreat if a device runs out."""

import contextlib
import dataclasses
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpf import machine
from jaxpf.sweeps import pool, programs
from jaxpf.sweeps.cores import SharedCores
from jaxpf.sweeps.job import Batch, Job
from jaxpf.sweeps.programs import Compiled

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


def _compile(cores: SharedCores, program: programs.Program, *arguments: Any) -> Compiled:
    cores.raise_if_stopped()
    return program.compiled(*arguments)


def _rung_bytes(job: Job, runs: Any, inputs: programs.Inputs, enough: int, cores: SharedCores) -> int:
    """The most that a rung's program takes. On a CPU, a bound that is below ``enough`` saves compiling them all."""
    capacities, lanes = job.spec.options.capacities, job.lanes(inputs.platform)

    def compiled(index: int) -> Compiled:
        return _compile(cores, pool.advance_rung, index, lanes[index], runs, inputs)

    if inputs.platform == "cpu":
        start = capacities.index(job.first_capacity)
        first, particles = compiled(start), np.multiply(lanes, capacities)
        bound = first.total_bytes + int(first.temporary_bytes * particles.max() / particles[start])
        if bound <= enough:
            return bound
    most = 0
    for index in reversed(range(len(capacities))):
        most = max(most, compiled(index).total_bytes)
        if most > enough and job.width > 1:
            break  # the width must fall, so the other rungs would be compiled in vain
    return most


def _compiled_bytes(job: Job, device: jax.Device, enough: int, cores: SharedCores) -> int:
    """The most that a job holds at once on a device, by the compiler's figures for each of its programs."""
    inputs, states, simulating = job.abstract_inputs(device), None, 0
    if job.truth is not None:
        program, arguments = job.simulation(inputs)
        simulation = _compile(cores, program, *arguments)
        (states, observations), simulating = simulation.outputs, simulation.total_bytes
        inputs = inputs.replace(simulated=observations)
    if job.in_turn:  # the next call is queued while this one runs
        filtering = _compile(cores, programs.run_in_turn, inputs)
        reducing = _compile(cores, programs.reduce_results, job.outputs, filtering.outputs, inputs, states)
        return 2 * (simulating + filtering.total_bytes + reducing.total_bytes)
    if not job.regrouped:
        return 2 * (simulating + _compile(cores, programs.run_together, job.outputs, inputs, states).total_bytes)
    filling = _compile(cores, pool.fill, inputs, np.int32(0))
    runs = filling.outputs[0]
    finishing = _compile(cores, pool.finish, runs.records, inputs)
    reducing = _compile(cores, programs.reduce_results, job.outputs, finishing.outputs, inputs, states)
    # The host waits for each rung, so only the end of one pool overlaps the next.
    beside = simulating + finishing.total_bytes + reducing.total_bytes
    return beside + max(filling.total_bytes, _rung_bytes(job, runs, inputs, enough - beside, cores))


def _is_out_of_memory(error: Exception) -> bool:
    signs = ("resource_exhausted", "out of memory", "out_of_memory")
    from_xla = isinstance(error, RuntimeError | ValueError) and any(sign in str(error).lower() for sign in signs)
    return from_xla or isinstance(error, MemoryError)


def _too_large(detail: str) -> MemoryError:
    return MemoryError(
        f"One run of this sweep does not fit in memory: {detail}. Lower particles (the controller's maximum) or steps, "
        "or keep less. With out=, the finished batches are kept."
    )


def fitted(job: Job, device: jax.Device, memory: int, cores: SharedCores) -> tuple[Job, int]:
    """The job at a width whose programs fit in ``memory``, or else at a width of 1; and the bytes that they take."""
    while True:
        try:
            needed = _compiled_bytes(job, device, memory, cores)
        except Exception as error:  # a TPU's compiler refuses a program that the device could not hold
            if not _is_out_of_memory(error) or job.width == 1:
                raise
            needed = 2 * memory + 1
        if needed <= memory or job.width == 1:
            return job, needed
        # A little below the proportion, since part of the memory does not depend on the width.
        job = dataclasses.replace(job, width=max(1, int(0.9 * job.width * memory / needed)))


def compute_within(
    budget: Budget, job: Job, batch: Batch, device: jax.Device, cores: SharedCores
) -> dict[str, np.ndarray]:
    """Compute a batch in calls that fit. No run's result depends on how many share its call."""
    while True:
        width, needed = _fitted.get(job, (job.width, None))
        narrow = dataclasses.replace(job, width=width)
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
                raise _too_large(str(error).partition("\n")[0].rstrip(".") or "the host ran out") from error
            _fitted[job] = narrow.width // 2, None

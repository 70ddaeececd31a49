"""Many calls of one compiled function, on every core or device, or on a cluster."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpf import contexts
from jaxpf._runtime import programs
from jaxpf._runtime.cores import SharedCores
from jaxpf._runtime.jobs import Job, filled, runs_in, split
from jaxpf._runtime.workers import Local, map_rows, workers_for

_DEVICE_SLOTS = 2**20  # particles in one call on an accelerator: enough to occupy it


@programs.cached
def _jitted(function: Callable[[Any, Any], Any]) -> Any:
    @contexts.tracing()
    def over_rows(shared: Any, rows: Any) -> Any:
        return programs.over_runs(functools.partial(function, shared), rows)

    return jax.jit(over_rows)


@dataclasses.dataclass(frozen=True, eq=False)
class _Calls(Job):
    function: Callable[[Any, Any], Any]
    shared: Any
    example: Any
    capacity: int
    ready: dict[Any, tuple[programs.Compiled, Any]] = dataclasses.field(default_factory=dict)
    """The program and ``shared`` on each device, at each width."""

    def on(self, device: jax.Device) -> tuple[programs.Compiled, Any]:
        if (device, self.width) not in self.ready:
            rows = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (self.width, *np.shape(leaf))), self.example)
            program = programs.compiled(_jitted(self.function), (self.shared, rows), device, capacity=self.capacity)
            self.ready[device, self.width] = program, jax.device_put(self.shared, device)
        return self.ready[device, self.width]

    def held_bytes(self, device: jax.Device, enough: int, cores: SharedCores) -> int:
        return self.on(device)[0].total_bytes

    def compute(self, batch: Any, device: jax.Device, cores: SharedCores) -> Any:
        (program, shared), parts = self.on(device), []
        for rows in split(batch.rows, self.width):
            cores.raise_if_stopped()
            parts.append(jax.tree.map(np.asarray, program(shared, filled(rows, self.width))))
        return jax.tree.map(lambda *each: np.concatenate(each)[: runs_in(batch)], *parts)


class Batched:
    """``function(shared, row)`` for many rows like ``example``. It starts to compile at once, on another thread.

    Args:
        capacity: the particles that one call works on.
        most: the most rows that will be given at once, beyond which a wider program would be wasted.
        executor: a ``dask.distributed.Client``, or None for this machine.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        example: Any,
        capacity: int,
        most: int,
        executor: Any = None,
    ) -> None:
        self._workers = workers = workers_for(executor)
        each = -(-most // workers.size)
        width = 1 if workers.platform == "cpu" else max(min(_DEVICE_SLOTS // capacity, each), 1)
        self._job = _Calls(function, shared, example, capacity, width=width)
        if isinstance(workers, Local):
            self._job.on(workers.devices[0])

    def __call__(self, rows: Any) -> Any:
        """The outputs in NumPy, with a leading axis as ``rows`` has."""
        return map_rows(self._workers, self._job, jax.tree.map(np.asarray, rows))

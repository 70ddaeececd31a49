"""All that a worker needs to compute batches of one family of cells."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxpf._runtime import jobs
from jaxpf._runtime.cores import SharedCores
from jaxpf._runtime.problems import require_same_code
from jaxpf._runtime.programs import abstract, signature
from jaxpf.core.data import Data
from jaxpf.core.spec import FilterSpec
from jaxpf.sweeps import programs, sizes
from jaxpf.sweeps.outputs import SECONDS, Outputs
from jaxpf.sweeps.schedule import run_pool
from jaxpf.sweeps.stopwatch import Stopwatch


class Batch(NamedTuple):
    """Pairs of a cell and a run."""

    cells: np.ndarray
    runs: np.ndarray


def lanes_at(capacity: int, platform: str, regrouped: bool = False) -> int:
    """How many runs take a step together: enough to fill a CPU core's cache, or to occupy an accelerator."""
    if platform != "cpu":
        return max(1, min(2**18 // capacity, 256 if regrouped else 4096))
    if regrouped:  # wider groups share a step's fixed cost, and narrower ones stay fuller
        return max(1, min(2048 // capacity, 32))
    return 1 if capacity > 4096 else 2 ** int(math.log2(8192 // capacity))


@dataclasses.dataclass(frozen=True, eq=False)
class Job(jobs.Job):
    """Host arrays only, so that it can be sent to any device or process."""

    spec: FilterSpec
    """The leaves marked in ``varies`` have a row for each of ``cells``."""
    varies: tuple[bool, ...]
    cells: np.ndarray
    data: Data
    truth: Any
    """The model that data are drawn from; "cell" for each cell's own; None where they are given."""
    key: tuple[np.ndarray, Any]
    """Its words and its generator."""
    steps: int
    outputs: Outputs
    first_capacity: int
    bytes_per_run: int
    """A first guess, made before anything is compiled."""
    series: np.uint32 | None = None
    """The place of the data in their panel, if they have one."""
    in_turn: bool = False
    """Whether a core takes the runs one after another. That is fastest where a step has next to no fixed cost."""
    crowded: bool = False
    """Whether there are runs for every worker."""
    of_what: ClassVar[str] = " of this sweep"
    remedy: ClassVar[str] = (
        "Lower particles (the controller's maximum) or steps, or keep less. With out=, the finished batches are kept, "
        "and the same call goes on from them."
    )

    @property
    def regrouped(self) -> bool:
        """Whether runs that take their steps together may differ in capacity."""
        return not self.in_turn and len(self.spec.options.capacities) > 1

    def lanes(self, platform: str) -> list[int]:
        """How many runs of a pool take a step together, on each rung."""
        capacities = self.spec.options.capacities
        return [min(lanes_at(capacity, platform, regrouped=True), self.width) for capacity in capacities]

    def compute(self, batch: Batch, device: jax.Device, cores: SharedCores) -> dict[str, np.ndarray]:
        """The outputs of a batch, with a row for each of its runs."""
        parts: list[Any] = []
        for group in jobs.split(batch, self.width):
            cores.raise_if_stopped()
            parts.append(self._compute_group(group, device, cores))
            parts[-2:-1] = jax.device_get(parts[-2:-1])  # one call behind, so the device never waits for the host
        parts = jax.device_get(parts)
        return {name: np.concatenate([part[name] for part in parts])[: len(batch.runs)] for name in parts[0]}

    def held_bytes(self, device: jax.Device, enough: int, cores: SharedCores) -> int:
        """The most that it holds at once on a device."""
        return sizes.held_bytes(self, device, enough, cores)

    def name_of(self, batch: Batch) -> str:
        """The first run of a batch."""
        return f"run {batch.runs[0]} of cell {batch.cells[0]}"

    def check_arrival(self) -> None:
        """Refuse to run other code than the caller's."""
        leaves, form = jax.tree.flatten(self.spec)
        first = [leaf[0] if varies else leaf for leaf, varies in zip(leaves, self.varies, strict=True)]
        require_same_code(jax.tree.unflatten(form, first), self.data)

    def abstract_inputs(self, device: jax.Device) -> programs.Inputs:
        """The shapes and types of what a group's programs are given."""
        given = self._on_host(Batch(self.cells[:1], np.zeros(1, int)))
        spec, data, words, runs = abstract(signature(given), device)
        return self._inputs(
            spec, data, programs.run_keys.compiled(self.key[1], words, runs, self.series).outputs, device
        )

    def simulation(self, inputs: programs.Inputs) -> tuple[programs.Program, tuple[Any, ...]]:
        """The program that draws a group's states and observations, and its arguments."""
        if isinstance(self.truth, str):
            return programs.simulate_own, (inputs,)
        return programs.simulate_shared, (self.steps, inputs.platform, inputs.keys, self.truth, inputs.data)

    def _on_host(self, group: Batch) -> tuple[FilterSpec, Data, np.ndarray, np.ndarray]:
        """A group's filters, data, key words and run numbers. Its last run is repeated to fill the width."""
        padded = np.minimum(np.arange(self.width), len(group.runs) - 1)
        rows = np.searchsorted(self.cells, group.cells[padded])
        leaves, form = jax.tree.flatten(self.spec)
        leaves = [leaf[rows] if varies else leaf for leaf, varies in zip(leaves, self.varies, strict=True)]
        return jax.tree.unflatten(form, leaves), self.data, self.key[0], group.runs[padded].astype(np.uint32)

    def _inputs(self, spec: FilterSpec, data: Data, keys: Any, device: jax.Device) -> programs.Inputs:
        return programs.Inputs(
            spec, data, keys, None, self.varies, self.steps, self.first_capacity, device.platform, self.crowded
        )

    def _compute_group(self, group: Batch, device: jax.Device, cores: SharedCores) -> Any:
        spec, data, words, runs = self._on_host(group)
        runs = jax.device_put(runs, device)
        if self.regrouped:  # a pool passes them again and again. Any other call moves them sooner by itself
            spec, data = jax.device_put((spec, data), device)
        inputs, states = (
            self._inputs(spec, data, programs.run_keys(self.key[1], words, runs, self.series), device),
            None,
        )
        if self.truth is not None:
            program, arguments = self.simulation(inputs)
            states, observations = program(*arguments)
            inputs = inputs.replace(simulated=observations)
        watch = Stopwatch(SECONDS in self.outputs.names)
        if self.in_turn:
            results = watch.call(programs.run_in_turn.compiled(inputs), inputs)
            values = programs.reduce_results(self.outputs, results, inputs, states)
        elif self.regrouped:
            results = run_pool(inputs, len(group.runs), np.array(self.lanes(device.platform)), cores, watch)
            values = programs.reduce_results(self.outputs, results, inputs, states)
        else:
            values = watch.call(programs.run_together.compiled(self.outputs, inputs, states), inputs, states)
        if SECONDS in self.outputs.names:
            values[SECONDS] = watch.shared_out(self._work_of(np.asarray(values["cost"], float), len(group.runs)))
        return values

    def _work_of(self, costs: np.ndarray, used: int) -> np.ndarray:
        """What each place in a call takes, relatively. A pool skips its spare places, and other calls repeat a run."""
        if len(self.spec.options.capacities) == 1:  # whatever its count, each run pays for the capacity
            return np.ones(self.width)
        return np.where(self.regrouped & (np.arange(self.width) >= used), 0, costs)

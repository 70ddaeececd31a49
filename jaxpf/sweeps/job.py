"""All that a worker needs to compute batches of one family of cells."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpf.filtering.data import Data
from jaxpf.filtering.setup import Setup
from jaxpf.sweeps import programs
from jaxpf.sweeps.crew import Crew
from jaxpf.sweeps.outputs import Outputs
from jaxpf.sweeps.schedule import run_pool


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


@dataclasses.dataclass(frozen=True)
class Job:
    """Host arrays only, so that it can be sent to any device or process."""

    setup: Setup
    """The leaves marked in ``varies`` have a row for each of ``cells``."""
    varies: tuple[bool, ...]
    cells: np.ndarray
    data: Data
    truth: Any
    """The model that data are drawn from; "cell" for each cell's own; None where they are given."""
    key: tuple[np.ndarray, str]
    steps: int
    outputs: Outputs
    first_capacity: int
    bytes_per_run: int
    x64: bool
    width: int = 1
    """The runs in one call of a compiled program."""
    crowded: bool = False
    """Whether there are runs for every worker."""

    @property
    def regrouped(self) -> bool:
        """Whether runs may differ in capacity."""
        return len(self.setup.options.capacities) > 1

    def compute(self, batch: Batch, device: Any, crew: Crew) -> dict[str, np.ndarray]:
        """The outputs of a batch, with a row for each of its runs."""
        parts: list[Any] = []
        with jax.enable_x64(self.x64):
            for first in range(0, len(batch.runs), self.width):
                crew.check()
                used = min(self.width, len(batch.runs) - first)
                rows = first + np.minimum(np.arange(self.width), used - 1)
                parts.append(self._group(batch.cells[rows], batch.runs[rows], used, device, crew))
                parts[-2:-1] = jax.device_get(parts[-2:-1])  # one call behind, so the device never waits for the host
        parts = jax.device_get(parts)
        return {name: np.concatenate([part[name] for part in parts])[: len(batch.runs)] for name in parts[0]}

    def _group(self, cells: Any, runs: Any, used: int, device: Any, crew: Crew) -> Any:
        leaves, form = jax.tree.flatten(self.setup)
        rows = np.searchsorted(self.cells, cells)
        setup = jax.tree.unflatten(
            form, [leaf[rows] if varies else leaf for leaf, varies in zip(leaves, self.varies, strict=True)]
        )
        setup, data, words = jax.device_put((setup, self.data, self.key[0]), device)
        keys = programs.run_keys(self.key[1], words, runs.astype(np.uint32))
        inputs = programs.Inputs(setup, data, keys, None, self.varies, self.steps, self.first_capacity, self.crowded)
        states = None
        if self.truth is not None:
            own = isinstance(self.truth, str)
            states, ys = (
                programs.simulate_own(inputs) if own else programs.simulate_shared(self.steps, keys, self.truth, data)
            )
            inputs = inputs.replace(simulated=ys)
        if not self.regrouped:
            return programs.run_together(self.outputs, inputs, states)
        results = run_pool(inputs, used, functools.partial(lanes_at, platform=device.platform, regrouped=True), crew)
        return programs.reduce_results(self.outputs, results, inputs, states)

"""What the map over runs is given: jobs, and batches of their runs."""

import dataclasses
from collections.abc import Generator
from typing import Any, ClassVar

import jax

from jaxpf._runtime.cores import SharedCores


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """All that a worker needs to compute runs of one kind. It can be sent to any device or process.

    A batch is any pytree of NumPy arrays with a row for each run. No run's result depends on which others share its
    batch or its call, beyond rounding.
    """

    width: int = 1
    """The runs in one call of a compiled program."""
    of_what: ClassVar[str] = " of the filter"
    remedy: ClassVar[str] = "Lower particles."
    """For the message on a run that does not fit in memory."""

    def compute(self, batch: Any, device: jax.Device, cores: SharedCores) -> Any:
        """A pytree of NumPy arrays with a row for each run."""
        raise NotImplementedError

    def held_bytes(self, device: jax.Device, enough: int, cores: SharedCores) -> int:
        """The most that a call holds, by the compiler's figures. Below ``enough``, a bound will do."""
        raise NotImplementedError

    def name_of(self, batch: Any) -> str:
        """The first run of a batch, for a message."""
        return "one of the filters"

    def check_arrival(self) -> None:
        """Raise an error if the job is not the same in the process that it was sent to."""


Work = list[tuple[Job, Any]]
"""Batches, each after its job."""
Finished = Generator[tuple[Any, Any], None, None]
"""Batches, each before its outputs, in the order in which they finish."""


def runs_in(batch: Any) -> int:
    """How many rows a batch has."""
    return len(jax.tree.leaves(batch)[0])


def split(batch: Any, size: int) -> list[Any]:
    """The same runs, in batches of at most ``size``."""
    leaves, form = jax.tree.flatten(batch)
    starts = range(0, runs_in(batch), size)
    return [jax.tree.unflatten(form, [leaf[first : first + size] for leaf in leaves]) for first in starts]


def filled(batch: Any, width: int) -> Any:
    """A batch with its last run repeated until it has ``width``."""
    if runs_in(batch) == width:
        return batch
    return jax.tree.map(lambda leaf: leaf.take(range(width), axis=0, mode="clip"), batch)

"""Counts that are set in advance."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxpf import checks
from jaxpf.control.base import Controller, Evidence, Order


class Fixed(Controller):
    """Always ``count`` particles. Every ``window`` observations, ranks among ``draws`` draws are tested.

    >>> Fixed(256).maximum
    256
    """

    count: int
    draws: int = 7
    window: int = 20
    uses_pit: ClassVar[bool | None] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", checks.whole("count", self.count))
        super().__post_init__()

    initial = minimum = maximum = property(lambda self: self.count)


class Schedule(Controller):
    """Counts by step: ``{first step number: count}``, or a sequence with one count for each ``window`` steps.

    The last count holds to the end. Ranks are tested as by ``Fixed``.

    >>> Schedule({1: 100, 501: 1000}).maximum
    1000
    >>> Schedule([100, 1000], window=500).changes
    ((1, 100), (501, 1000))
    """

    counts: Any
    window: int = 20
    draws: int = 7
    uses_pit: ClassVar[bool | None] = False

    def __post_init__(self) -> None:
        if not hasattr(self.counts, "__len__") or len(self.counts) == 0:
            raise ValueError("counts must hold at least one count, as in [100, 1000] or {1: 100, 501: 1000}.")
        entries = sorted(self.counts.items()) if isinstance(self.counts, Mapping) else self.counts
        counts = tuple(
            (checks.whole("a step number in counts", entry[0], 0), checks.whole("each of counts", entry[1]))
            if isinstance(entry, tuple)
            else checks.whole("each of counts", entry)
            for entry in entries
        )
        object.__setattr__(self, "counts", counts)
        if self.changes[0][0] > 1:
            raise ValueError(f"counts starts at step {self.changes[0][0]}. Add a count for step 1.")
        super().__post_init__()

    @property
    def changes(self) -> tuple[tuple[int, int], ...]:
        """Pairs of a step number and the count from that step on."""
        return tuple(c if isinstance(c, tuple) else (1 + k * self.window, c) for k, c in enumerate(self.counts))

    initial = property(lambda self: [count for start, count in self.changes if start <= 1][-1])
    minimum = property(lambda self: min(count for _, count in self.changes))
    maximum = property(lambda self: max(count for _, count in self.changes))

    def watch(self, state: Any, evidence: Evidence) -> tuple[Any, Order]:
        """Look up the next step's count."""
        starts, counts = jnp.array(self.changes).T
        return state, Order(counts[(starts <= evidence.number + 1).sum() - 1])

"""Counts that are set in advance."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from jaxpf import checks
from jaxpf.assessment.health import health_of
from jaxpf.control.base import Controller, Evidence, Order


class Fixed(Controller):
    """A fixed number of particles, with the ranks and PITs that a verdict needs. A plain int computes none.

    Args:
        count: the number of particles.
        draws: the fictitious observations among which each real one is ranked.
        window: the observations in a block, whose ranks are tested for ``result.blocks``.

    Raises:
        ValueError: if ``count`` is below 1.

    Examples:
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
    """A number of particles for each step, set in advance. The last one holds to the end.

    Args:
        counts: ``{first step number: count}``, or a sequence with one count for each ``window`` steps.
        window: also the observations in a block, whose ranks are tested for ``result.blocks``.
        draws: the fictitious observations among which each real one is ranked.

    Raises:
        ValueError: if ``counts`` is empty, or has no count for step 1.

    Examples:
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

    @classmethod
    def from_pilot(cls, pilot: Any, mean: int, minimum: int = 16) -> Self:
        """Plan a schedule from a pilot run on the same series, after Bhadra and Ionides (2016).

        Each step gets particles in proportion to the root of its share in the variance of the log-likelihood, which
        makes that variance least. Run it with another key than the pilot's, and the likelihood is unbiased. A mode that
        the pilot missed is not planned for.

        Args:
            pilot: the ``Result`` of a run under a controller, or of ``estimate``.
            mean: about the mean number of particles in a step.
            minimum: the fewest in any step.

        Returns:
            A schedule with a count for each step.

        Raises:
            ValueError: if ``pilot`` is not one run that kept "ess", or ``minimum`` is above ``mean``.
        """
        if getattr(pilot, "ess", None) is None or np.ndim(pilot.ess) != 1 or checks.is_traced(pilot):
            raise ValueError('pilot must be the Result of one run that kept "ess", outside jit.')
        mean, minimum = checks.whole("mean", mean), checks.whole("minimum", minimum)
        checks.ordered("minimum", minimum, "mean", mean)
        health = health_of(pilot.ess, pilot.num_particles, None, pilot.inheritance, None)
        shares = np.sqrt(health.step_variances * health.counts)
        counts = np.rint(minimum + (mean - minimum) * shares / shares.mean())
        return cls(dict(enumerate(counts.astype(int).tolist(), 1)))

    @property
    def changes(self) -> tuple[tuple[int, int], ...]:
        """Pairs of a step number and the count from that step on."""
        return tuple(c if isinstance(c, tuple) else (1 + k * self.window, c) for k, c in enumerate(self.counts))

    initial = property(lambda self: [count for start, count in self.changes if start <= 1][-1])
    minimum = property(lambda self: min(count for _, count in self.changes))
    maximum = property(lambda self: max(count for _, count in self.changes))

    def watch(self, state: Any, evidence: Evidence) -> tuple[Any, Order]:
        """Look up the next step's count."""
        starts, counts = map(jnp.asarray, np.array(self.changes).T)
        method = "compare_all" if len(starts) <= 64 else "scan_unrolled"
        return state, Order(counts[jnp.searchsorted(starts, evidence.number + 1, side="right", method=method) - 1])

"""How much of each experiment is run."""

import dataclasses
from typing import TypeVar

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Scale:
    """``budget`` caps the work in one cell of a table, in particle-steps of a scalar model."""

    name: str
    budget: float

    @property
    def is_long(self) -> bool:
        """Whether it has the paper's grids and series lengths, and is worth resuming."""
        return self.name in ("capped", "paper")

    def pick(self, tiny: T, quick: T, full: T) -> T:
        """The setting for this scale. The long scales take ``full``."""
        return {"tiny": tiny, "quick": quick}.get(self.name, full)

    def runs(self, wanted: int, work: float) -> int:
        """As many of the ``wanted`` runs, of ``work`` each, as the budget allows, but 4 for a standard error."""
        return max(4, int(min(wanted, self.budget / work)))


SCALES = {
    scale.name: scale
    for scale in (Scale("tiny", 0), Scale("quick", 5e7), Scale("capped", 1.28e9), Scale("paper", float("inf")))
}

"""The names that came with the data. pandas and xarray are not imported here."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The names that came with the data, which a result keeps as ``labels``.

    Attributes:
        index: a pandas index, with an entry for each step.
        columns: the names of the observed coordinates, or None.
    """

    index: Any
    columns: tuple[Any, ...] | None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self.columns == other.columns and self.index.equals(other.index)

    def __hash__(self) -> int:
        return hash((len(self.index), self.columns))


def labels_of(observations: Any) -> Labels | None:
    """The labels of a ``Table``, or of a pandas or xarray object."""
    if hasattr(observations, "data_vars"):
        observations = observations.to_dataarray().transpose(..., "variable")
    if hasattr(observations, "get_index") and observations.ndim > 0:
        names = observations.get_index(observations.dims[1]) if observations.ndim == 2 else [observations.name]
        return Labels(observations.get_index(observations.dims[0]), None if names[0] is None else tuple(names))
    if hasattr(getattr(observations, "index", None), "equals"):
        names = observations.columns if hasattr(observations, "columns") else [observations.name]
        return Labels(observations.index, None if len(names) == 0 or names[0] is None else tuple(names))
    return None

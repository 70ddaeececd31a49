"""Several independent series."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Protocol, Self, TypeAlias

import jax
from numpy.typing import ArrayLike


class TableLike(Protocol):
    """What ``read_table`` returns, for the modules that lie below it."""

    @property
    def observations(self) -> Any:
        """A row for each step."""


Series: TypeAlias = ArrayLike | TableLike
"""One series with a row for each step: an array, a list, a pandas or xarray object, or a ``Table``."""


@jax.tree_util.register_pytree_with_keys_class
class Panel(Mapping[Hashable, Any]):
    """Several independent series of any lengths, by name. It is a read-only mapping.

    Pass one in place of the observations. A panel of values gives each series its own: in the model's ``params``, or as
    an option such as ``inputs``. It is a pytree, so ``jit`` and ``grad`` reach those values.

    Args:
        series: a dict from names to series. Each is an array with shape ``(steps, ...)``, a pandas or xarray object, or
            a ``Table``.

    Raises:
        TypeError: if ``series`` is not a mapping.
        ValueError: if it is empty.

    Examples:
        >>> Panel({"north": [3.0, 5.0, 4.0], "south": [7.0, 6.0]})
        Panel of 2 series: 'north', 'south'
    """

    def __init__(self, series: Mapping[Hashable, Any]) -> None:
        if not isinstance(series, Mapping):
            raise TypeError(f"Panel takes a dict of names and series, not {type(series).__name__}.")
        if not series:
            raise ValueError("Panel was given no series. Pass at least one, as in Panel({'north': observations}).")
        self._series = dict(series)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Hashable, ...]]:
        """The series in their own order, which a dict would lose."""
        return [(jax.tree_util.DictKey(name), value) for name, value in self._series.items()], tuple(self._series)

    @classmethod
    def tree_unflatten(cls, names: tuple[Hashable, ...], values: Any) -> Self:
        """A panel of these values."""
        return cls(dict(zip(names, values, strict=True)))

    def __getitem__(self, name: Hashable) -> Any:
        return self._series[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __repr__(self) -> str:
        names = [*map(repr, list(self)[:8]), *["..."] * (len(self) > 8)]
        return f"Panel of {len(self)} series: {', '.join(names)}"


def is_panel(node: Any) -> bool:
    """For ``is_leaf``, to keep panels whole."""
    return isinstance(node, Panel)

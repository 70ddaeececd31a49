"""What every result has: labels, a printed summary, and xarray and pandas forms.

A result type defines ``to_xarray`` and ``_summary``. ``jaxpf.save_result`` stores its fields, whatever they are.
pandas and xarray are imported only when they are asked for, so that a filter starts without them.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np

from jaxpf import checks
from jaxpf.results.labels import Labels

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class BaseResult:
    """The base of every result. Print one for a summary, or write it with ``jaxpf.save_result``.

    Attributes:
        labels: the index and the column names that came with the data, or None if they had none.
    """

    labels: Labels | None = None
    _row: ClassVar[str] = "step"
    """The coordinate of ``to_xarray`` that counts the rows of ``to_pandas``."""

    def to_xarray(self) -> xr.Dataset:
        """The result as an ``xarray.Dataset``, under the labels that the data came with.

        Raises:
            ValueError: if it is traced, or is a batch of results from ``vmap``.
        """
        raise NotImplementedError

    def to_pandas(self) -> pd.DataFrame:
        """The result as a ``pandas.DataFrame`` with a row for each step. What has no steps is in its ``attrs``.

        Raises:
            ValueError: if it is traced, or is a batch of results from ``vmap``.
        """
        from jaxpf.results.convert import by_step

        self._require_one_run("to_pandas")
        frame = by_step(self._table(), self._row)
        if self.labels is not None and self._row == "step":
            frame.index = self.labels.index
        return frame

    def _table(self) -> xr.Dataset:
        """What ``to_pandas`` and a CSV file hold."""
        return self.to_xarray()

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        """A headline, and a name and a text for each line below it."""
        raise NotImplementedError

    def _is_batch(self) -> bool:
        """Whether the arrays have other leading axes than those of one run, as after ``vmap``."""
        return False

    def _contents(self) -> dict[str, Any]:
        """All that a file has to hold, by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> Self:
        """The inverse of ``_contents``."""
        return cls(**contents)

    def _require_one_run(self, what: str) -> None:
        if checks.is_traced(self) or self._is_batch():
            raise ValueError(
                f"{what} needs one run, outside jit. Pick from a batch with jax.tree.map(lambda a: a[i], result)."
            )

    def __repr__(self) -> str:
        headline, lines = self._summary()
        width = max((len(name) for name, _ in lines), default=0)
        return "\n".join([headline, *(f"  {name:{width}}  {text}" for name, text in lines)])


class TupleResult(BaseResult):
    """A result that unpacks as a tuple. Derive from this and then from a ``NamedTuple`` of the fields.

    Its labels are no part of the tuple. They belong to the pytree's structure, so they pass through ``jit``,
    ``vmap`` and ``jax.tree.map``. Any other attribute that ``_with`` sets describes one run, and does not, unless
    ``_more_leaves`` names it.
    """

    _more_leaves: ClassVar[tuple[str, ...]] = ()
    """Attributes beside the tuple's fields that hold arrays, and are children of the pytree."""

    def __init_subclass__(cls) -> None:
        def flatten_with_keys(result: Any) -> tuple[list[tuple[Any, Any]], Labels | None]:
            names = (*result._fields, *cls._more_leaves)
            return [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in names], result.labels

        def unflatten(labels: Labels | None, children: Any) -> Any:
            size = len(children) - len(cls._more_leaves)
            return cls(*children[:size])._with(
                labels=labels, **dict(zip(cls._more_leaves, children[size:], strict=True))
            )

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten)

    def _with(self, **attributes: Any) -> Self:
        """A copy with attributes beside the tuple's fields, such as ``labels``."""
        copy = type(self)(*self)  # type: ignore[misc]
        vars(copy).update(vars(self) | attributes)
        return copy

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, and the same labels."""
        return super()._replace(**changes)._with(**vars(self))  # type: ignore[misc]

    __replace__ = _replace

    def __repr__(self) -> str:
        if not (checks.is_traced(self) or self._is_batch()):
            return super().__repr__()
        fields = self._asdict().items()  # type: ignore[attr-defined]
        listed = ", ".join(f"{name}={jax.tree.map(_type_text, field)}" for name, field in fields)
        return f"{type(self).__name__}({listed})"

    def _contents(self) -> dict[str, Any]:
        return self._asdict() | vars(self)  # type: ignore[attr-defined]

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> Self:
        fields = cls._fields  # type: ignore[attr-defined]
        known = [name for name in contents if name not in fields and not callable(getattr(cls, name, len))]
        return cls(*(contents[name] for name in fields))._with(**{name: contents[name] for name in known})


def _type_text(leaf: Any) -> Any:
    """An array as in "float32[4, 100]". Anything else stays as it is."""
    return f"{leaf.dtype}{list(leaf.shape)}" if hasattr(leaf, "dtype") and hasattr(leaf, "shape") else leaf


def lacks_axes(array: Any, axes: int) -> bool:
    """Whether ``array`` is anything but an array with this many axes. For ``_is_batch``."""
    return not isinstance(array, jax.Array | np.ndarray | np.generic) or array.ndim != axes


def counted(number: int, noun: str) -> str:
    """As in "1 step" and "1,000 paths"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def span_line(labels: Labels | None) -> list[tuple[str, str]]:
    """The line of a summary that gives the first and the last label, if there are any."""
    if labels is None or not len(labels.index):
        return []
    ends = labels.index[[0, -1]]
    first, last = ends if ends.nlevels > 1 else ends.astype(str)  # as text, dates at midnight have no clock time
    return [("from", f"{first} to {last}")]


def counts_text(counts: Any) -> str:
    """How many particles there were, from the count of each step."""
    counts = np.asarray(counts)
    if counts.min() == counts.max():
        return f"{counts.min():,}"
    return f"{counts.min():,} to {counts.max():,}, mean {counts.mean():,.0f}"

"""Covariates on a grid of their own, which a model can read at any time."""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpf import checks, contexts
from jaxpf._kernels.random import real_dtype
from jaxpf.records import PyTree

_tables: weakref.WeakSet["_Table"] = weakref.WeakSet()


class Span(NamedTuple):
    """The times for which a table has values of its own."""

    first: float
    last: float
    overhang: float
    """How long the last row holds: with ``kind="previous"``, as long as the row before it."""

    def covers(self, earliest: float, latest: float) -> bool:
        """Whether these times lie within the table, but for rounding."""
        rounding = 4 * float(np.finfo(real_dtype()).eps) * max(abs(self.first), abs(self.last))
        return self.first - rounding <= earliest and latest <= self.last + self.overhang + rounding


def spans_in_use() -> frozenset[Span]:
    """Those of all the tables that exist."""
    return frozenset(table.span for table in list(_tables) if table.span is not None)


def interpolate(
    times: ArrayLike, values: PyTree, kind: Literal["linear", "previous"] = "linear"
) -> Callable[[ArrayLike], PyTree]:
    """A covariate as a function of time, for a model to read at ``step.time`` or within ``Substeps``.

    Make it once, outside the model's functions. Beyond the table it holds the first or the last row, and a filter,
    a simulation or a forecast that reads it there gives a warning.

    Args:
        times: increasing, with shape (rows,), in the unit of ``step.time`` and from the same origin.
        values: an array with shape (rows, ...), or a dict or DataFrame of such columns.
        kind: "linear" joins the rows by straight lines. With "previous", each row holds from its own time until just
            before the next row's.

    Returns:
        A function of a time that gives one row, or a dict of them. An array of times gives a row for each.

    Raises:
        ValueError: if the times do not increase, a value is missing, or the lengths differ.
        TypeError: if the times are dates.

    >>> rain = interpolate([0, 10, 30], {"depth": [0.0, 5.0, 1.0]})
    >>> print(rain(20.0)["depth"], interpolate([0, 10, 30], [0.0, 5.0, 1.0], kind="previous")(20.0))
    3.0 5.0
    """
    if not isinstance(kind, str) or kind not in ("linear", "previous"):
        raise ValueError(f'kind must be "linear" or "previous", not {kind!r}.')
    if hasattr(values, "columns") or hasattr(values, "data_vars"):
        values = {name: values[name] for name in values}
    grid = _checked_grid(times)
    leaves, form = jax.tree.flatten(values, is_leaf=lambda node: isinstance(node, list))
    columns = [_checked_column(leaf, len(grid)) for leaf in leaves]
    if not columns:
        raise ValueError("values is empty. Pass an array with a row for each time, or a dict of such arrays.")
    return _Table(grid, columns, form, kind)


class _Table:
    """What ``interpolate`` returns. All columns lie side by side in one matrix, so that a time is looked up once."""

    def __init__(self, grid: Any, columns: list[Any], form: Any, kind: str) -> None:
        xp: Any = jnp if checks.is_traced(columns) else np
        self.rows = xp.concatenate([column.reshape(len(grid), -1) for column in columns], axis=1)
        self.grid, self.shapes, self.form, self.kind = grid, [column.shape[1:] for column in columns], form, kind
        self.span = None
        if not checks.is_traced(grid) and len(grid) > 1:  # one row is a constant
            overhang = float(grid[-1] - grid[-2]) if kind == "previous" else 0.0
            self.span = Span(float(grid[0]), float(grid[-1]), overhang)
        _tables.add(self)

    def __call__(self, time: Any) -> Any:
        time, knots, rows = (jnp.asarray(each, real_dtype()) for each in (time, self.grid, self.rows))
        if contexts.table_listener.value is not None and self.span is not None:
            jax.debug.callback(functools.partial(contexts.table_listener.value, self.span), time)
        if self.kind == "linear":
            found = jax.vmap(jnp.interp, (None, None, 1), -1)(time, knots, rows)
        else:
            row = jnp.maximum(jnp.searchsorted(knots, time, side="right") - 1, 0)
            found = jnp.where(jnp.isnan(time)[..., None], jnp.nan, rows[row])
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = zip(jnp.split(found, ends[:-1], axis=-1), self.shapes, strict=True)
        return jax.tree.unflatten(self.form, [part.reshape(time.shape + shape) for part, shape in parts])


def _numbers(name: str, given: Any) -> Any:
    if checks.is_traced(given):
        return jnp.asarray(given, real_dtype())
    array = np.asarray(given)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must hold numbers, not {array.dtype}. Give dates in the model's unit and from its origin, such as "
            "(dates - start) / np.timedelta64(1, 'D')."
        )
    array = np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else array.astype(float)
    if not np.isfinite(array).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise ValueError(f"{name} is missing or infinite in row {row} (counting from 0). Fill that row in or drop it.")
    return array


def _checked_grid(times: Any) -> Any:
    grid = _numbers("times", times)
    if grid.ndim != 1 or not grid.size:
        raise ValueError(f"times has shape {grid.shape}. Pass one time for each row of values, and at least one.")
    if checks.is_traced(grid):
        return grid
    gaps = np.diff(grid)
    if (wrong := np.flatnonzero(gaps <= 0)).size:
        raise ValueError(
            f"times must increase, but row {wrong[0] + 1} (counting from 0) does not. Sort the table by time, and "
            "drop repeated times."
        )
    if (np.abs(np.diff(grid.astype(real_dtype())) - gaps) > 0.05 * gaps).any():
        raise ValueError(
            f"times reach {np.abs(grid).max():.3g}, where {real_dtype()} cannot tell them apart. Count these times and "
            "the data's from the start of the series, or turn jax_enable_x64 on."
        )
    return grid


def _checked_column(leaf: Any, rows: int) -> Any:
    column = _numbers("values", leaf)
    if column.shape[:1] != (rows,):
        raise ValueError(f"values has an array of shape {column.shape}. Pass one row for each of the {rows} times.")
    return column

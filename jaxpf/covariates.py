"""Covariates on a grid of their own, which a model can read at any time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import checks
from jaxpf._kernels.random import real_dtype


def interpolate(times: Any, values: Any) -> Callable[[Any], Any]:
    """A function of time that joins ``values`` by straight lines, and holds the first and last beyond ``times``.

    ``values`` is an array with a row for each time, or a dict or DataFrame of such columns. The function returns one
    row, or a dict of them. Make it once, outside the model's functions, with ``times`` in the unit of ``step.time``.

    >>> rain = interpolate([0, 10, 30], {"depth": [0.0, 5.0, 1.0]})
    >>> print(rain(20.0)["depth"])
    3.0
    """
    if hasattr(values, "columns") or hasattr(values, "data_vars"):
        values = {name: values[name] for name in values}
    grid = _checked_grid(times)
    leaves, form = jax.tree.flatten(values, is_leaf=lambda node: isinstance(node, list))
    columns = [_checked_column(leaf, len(grid)) for leaf in leaves]
    if not columns:
        raise ValueError("values is empty. Pass an array with a row for each time, or a dict of such arrays.")
    shapes = [column.shape[1:] for column in columns]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    xp: Any = jnp if checks.is_traced(columns) else np
    table = xp.concatenate([column.reshape(len(grid), -1) for column in columns], axis=1)

    def at(time: Any) -> Any:
        time, knots, rows = (jnp.asarray(each, real_dtype()) for each in (time, grid, table))
        found = jax.vmap(jnp.interp, (None, None, 1), -1)(time, knots, rows)
        parts = zip(jnp.split(found, ends[:-1], axis=-1), shapes, strict=True)
        return jax.tree.unflatten(form, [part.reshape(time.shape + shape) for part, shape in parts])

    return at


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

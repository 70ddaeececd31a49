"""Observations, times and covariates, checked and turned into arrays."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf import checks
from jaxpf.kernels.random import real_dtype
from jaxpf.model import Step


class Data(NamedTuple):
    """A row for each step. Without times, ``time`` and ``dt`` are None."""

    observations: Any
    time: Any = None
    dt: Any = None
    inputs: Any = None

    def at(self, position: jax.Array) -> tuple[Any, Step]:
        """The observation and ``Step`` that follow ``position`` steps. Rows wrap around, so a stream needs few."""

        def pick(leaf: jax.Array) -> jax.Array:
            return lax.dynamic_index_in_dim(leaf, position.astype(jnp.uint32) % len(leaf), keepdims=False)

        row, number = jax.tree.map(pick, self), position + 1
        if row.time is None:
            return row.observations, Step(number, number.astype(real_dtype()), jnp.ones((), real_dtype()), row.inputs)
        return row.observations, Step(number, row.time, row.dt, row.inputs)


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The names that came with the data: a pandas index for the steps, and the observed columns."""

    index: Any
    columns: tuple[Any, ...] | None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self.columns == other.columns and self.index.equals(other.index)

    def __hash__(self) -> int:
        return hash((len(self.index), self.columns))


def labels_of(observations: Any) -> Labels | None:
    """The labels of a ``Table``, or of a pandas or xarray object. None of those libraries is imported here."""
    if hasattr(observations, "data_vars"):
        observations = observations.to_dataarray().transpose(..., "variable")
    if hasattr(observations, "get_index") and observations.ndim > 0:
        names = observations.get_index(observations.dims[1]) if observations.ndim == 2 else [observations.name]
        return Labels(observations.get_index(observations.dims[0]), None if names[0] is None else tuple(names))
    if hasattr(getattr(observations, "index", None), "equals"):
        names = observations.columns if hasattr(observations, "columns") else [observations.name]
        return Labels(observations.index, None if len(names) == 0 or names[0] is None else tuple(names))
    return None


def as_numbers(name: str, value: Any) -> Any:
    """``value`` as a floating-point array, with NaN for what its container marks as missing."""
    if checks.is_traced(value):
        return jnp.asarray(value, real_dtype())
    if hasattr(value, "data_vars"):
        value = value.to_dataarray().transpose(..., "variable")
    try:
        if hasattr(value, "iloc"):
            return value.to_numpy(dtype=np.float64, na_value=np.nan)
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(np.float64), np.nan)
        return np.asarray(value, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers with one row for each step ({error}).") from None


def checked_observations(observations: Any) -> Any:
    """Observations as an array with a row for each step."""
    values = as_numbers("observations", observations)
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"observations is empty or has no time axis (shape {values.shape}). Pass at least one row.")
    if not checks.is_traced(values):
        rows = np.flatnonzero((np.abs(values) > np.finfo(real_dtype()).max).reshape(len(values), -1).any(axis=1))
        if rows.size:
            raise ValueError(
                f"observations has a value that is infinite in {real_dtype()} in row {rows[0]} (counting from 0). "
                "Correct it, or mark it as missing with NaN."
            )
    return jnp.asarray(values, real_dtype())


def checked_times(times: Any, start_time: Any, steps: int) -> tuple[Any, Any]:
    """Times and the gaps before them. Gaps are taken in float64, where large times still differ."""
    if times is None:
        if start_time is not None:
            raise ValueError("start_time is given but times is not. Pass times as well.")
        return None, None
    if getattr(getattr(times, "dtype", None), "kind", "") in ("M", "m"):
        raise TypeError(
            "times holds dates. Pass numbers in the model's unit, e.g. (t - t[0]) / np.timedelta64(1, 'D')."
        )
    values = as_numbers("times", times)
    if values.shape != (steps,):
        raise ValueError(f"times has shape {values.shape}, but there are {steps} steps. Pass one time for each.")
    xp: Any = jnp if checks.is_traced((values, start_time)) else np
    first = xp.ones(1) if start_time is None else values[:1] - start_time
    gaps = xp.concatenate([first, xp.diff(values)])
    if xp is np and (wrong := np.flatnonzero(~((gaps >= 0) & np.isfinite(values)))).size:
        raise ValueError(
            f"times must be finite and must not decrease from start_time on, but row {wrong[0]} (counting from 0) is "
            f"{values[wrong[0]]}. Sort the data by time."
        )
    return jnp.asarray(values, real_dtype()), jnp.asarray(gaps, real_dtype())


def as_arrays(inputs: Any) -> Any:
    """Covariates as a pytree of arrays. A list is one array, and an xarray Dataset a dict."""
    if hasattr(inputs, "data_vars"):
        inputs = dict(inputs.data_vars)

    def convert(leaf: Any) -> jax.Array:
        try:
            array = jnp.asarray(leaf if checks.is_traced(leaf) else np.asarray(leaf))
        except (TypeError, ValueError):
            raise TypeError("inputs must hold numbers. Encode text and dates as numbers first.") from None
        return array.astype(array.dtype)

    return jax.tree.map(convert, inputs, is_leaf=lambda node: isinstance(node, list))


def checked_inputs(inputs: Any, steps: int) -> Any:
    """Covariates with a row for each step."""
    inputs = as_arrays(inputs)
    for leaf in jax.tree.leaves(inputs):
        if leaf.shape[:1] != (steps,):
            raise ValueError(f"inputs has an array of shape {leaf.shape}. Pass one row for each of the {steps} steps.")
    return inputs


def prepare(observations: Any, times: Any = None, inputs: Any = None, start_time: Any = None) -> Data:
    """Check a user's data. A ``Table`` brings its own times and inputs."""
    if hasattr(observations, "input_names"):
        times = observations.times if times is None else times
        inputs = observations.inputs if inputs is None else inputs
        observations = observations.observations
    values = checked_observations(observations)
    return Data(values, *checked_times(times, start_time, len(values)), checked_inputs(inputs, len(values)))

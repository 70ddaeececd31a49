"""A user's containers as arrays. What is not traced stays in NumPy, where no shape has to be compiled for."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import checks
from jaxpf._kernels.random import real_dtype


def holds_dates(value: Any) -> bool:
    """Whether ``value`` is a date, a period or a duration, or a container of them."""
    if isinstance(value, float | int | jax.Array):
        return False
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return False
    if array.dtype.kind != "O":
        return array.dtype.kind in "Mm"
    return any(
        isinstance(entry, np.datetime64 | np.timedelta64) or hasattr(entry, "year") or hasattr(entry, "total_seconds")
        for entry in array.flat[:64]
    )


def as_numbers(name: str, value: Any) -> Any:
    """``value`` as a floating-point array, with NaN for what its container marks as missing."""
    if checks.is_traced(value):
        return jnp.asarray(value, real_dtype())
    if hasattr(value, "data_vars"):
        value = value.to_dataarray().transpose(..., "variable")
    if holds_dates(value):
        raise TypeError(
            f"{name} holds dates. Pass numbers in the model's unit, e.g. (t - t[0]) / np.timedelta64(1, 'D')."
        )
    if getattr(getattr(value, "dtype", None), "kind", "") == "c":
        raise TypeError(f"{name} holds complex numbers. Pass their real and imaginary parts as two coordinates.")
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
    return values.astype(real_dtype())


def checked_observation(observation: Any) -> Any:
    """One observation as an array of one row."""
    if isinstance(observation, float | np.floating) and abs(float(observation)) < 1e38:  # the usual case, made quick
        return np.array([observation], real_dtype())
    return checked_observations(as_numbers("observation", observation)[None])


def as_arrays(inputs: Any) -> Any:
    """Covariates as a pytree of arrays. A list is one array, and an xarray Dataset a dict."""
    if hasattr(inputs, "data_vars"):
        inputs = dict(inputs.data_vars)

    def convert(leaf: Any) -> Any:
        try:
            return checks.array("inputs", np.ma.filled(leaf.astype(float), np.nan) if np.ma.is_masked(leaf) else leaf)
        except TypeError:
            raise TypeError("inputs must hold numbers. Encode text and dates as numbers first.") from None

    return jax.tree.map(convert, inputs, is_leaf=lambda node: isinstance(node, list))


def checked_inputs(inputs: Any, steps: int) -> Any:
    """Covariates with a row for each step."""
    inputs = as_arrays(inputs)
    for leaf in jax.tree.leaves(inputs):
        if leaf.shape[:1] != (steps,):
            raise ValueError(f"inputs has an array of shape {leaf.shape}. Pass one row for each of the {steps} steps.")
    return inputs

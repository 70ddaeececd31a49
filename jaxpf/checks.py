"""Checks of plain arguments. A traced value cannot be looked at, and passes."""

import math
import numbers
from typing import Any

import jax
import numpy as np

from jaxpf.machine import memory_limit


def is_traced(tree: Any) -> bool:
    """Whether any leaf is abstract, as under ``jit``, ``vmap`` or ``grad``."""
    if type(tree) in (int, float):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def whole(name: str, value: Any, least: int = 1) -> int:
    """``value`` as a Python int that is at least ``least``."""
    if type(value) is int and value >= least:
        return value
    if is_traced(value):
        raise TypeError(
            f"{name} sets the size of arrays, so it cannot be traced. Pass a Python int, or make it static."
        )
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)  # type: ignore[call-overload]


def step_count(steps: Any) -> int:
    """``steps`` as a Python int that an int32 can count to."""
    steps = whole("steps", steps)
    if steps >= 2**31:
        raise ValueError(f"steps can be at most {2**31 - 1:,}, not {steps:,}. Lower it, or split the series.")
    return steps


def fits_in_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse at once a job that needs more bytes than there are, which would otherwise grind on and be killed."""
    if needed > (limit := memory_limit()):
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and there are {limit / 2**30:,.1f} GiB. "
            f"{remedy}"
        )


def size_in_bytes(tree: Any) -> int:
    """Of all the arrays of a pytree, or of those that its shapes stand for."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def within(name: str, value: Any, low: float, high: float) -> None:
    """Require ``low <= value <= high``."""
    if is_traced(value):
        return
    if type(value) is not float and (np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf"):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not low <= value <= high:
        limits = f"at least {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {limits}, not {value}.")


def ordered(low_name: str, low: Any, high_name: str, high: Any) -> None:
    """Require ``low <= high``."""
    if not (is_traced(low) or is_traced(high)) and low > high:
        raise ValueError(f"{low_name} ({low}) is above {high_name} ({high}). Lower {low_name} or raise {high_name}.")


def random_key(key: Any) -> jax.Array:
    """``key`` as one typed JAX key."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key such as jax.random.key(0), not {type(key).__name__}.")
    if key.shape != ():
        raise ValueError(f"key must be one key, but has shape {key.shape}. Use jax.vmap or jaxpf.sweep for many runs.")
    return key


def array(name: str, value: Any) -> Any:
    """``value`` as an array of a type that JAX has, and no weak one, so that a new value does not recompile."""
    if isinstance(value, jax.Array):
        if not getattr(value, "weak_type", False):
            return value
        return value.astype(value.dtype) if is_traced(value) else np.asarray(value)
    given = np.asarray(value)
    if given.dtype.kind == "O" and isinstance(value, int):
        raise ValueError(f"{name} holds {value}, which is too large for any type of integer. Pass it as a float.")
    if given.dtype.kind not in "biufcV":
        raise TypeError(f"{name} must hold numbers and arrays, not {value!r:.60}.")
    dtype = jax.dtypes.canonicalize_dtype(given.dtype)
    if dtype != given.dtype and dtype.kind in "iuf":
        limits: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        beyond = given[np.isfinite(given) & ((given < limits.min) | (given > limits.max))]
        if beyond.size:
            remedy = "Rescale it" if dtype.kind == "f" else "Pass it as a float"
            raise ValueError(
                f"{name} holds {beyond[0]:g}, which {dtype} cannot. {remedy}, or turn on float64 with "
                'jax.config.update("jax_enable_x64", True).'
            )
    return given.astype(dtype, copy=False)

"""Times, and the gaps between them. Gaps are taken before any digit is lost, or the loss is reported."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import checks, notices
from jaxpf._kernels.alarm import alarm
from jaxpf._kernels.random import real_dtype
from jaxpf.inference.values import as_numbers

RECENT_GAPS = 64
"""A forecast goes on at the median of this many of the latest gaps. A stream has to keep as many."""

_COARSE = (
    "The times are so large that their type, float32 or less, has rounded away the gaps between them. Subtract the "
    "first time from all of them beforehand, or pass them as integers or as a NumPy float64 array outside jit."
)
_ROUGH = (
    "The times are so large that their type, float32 or less, holds the gaps between them only to about {:.1g}. "
    "Subtract the first time from all of them beforehand, or pass them as a NumPy float64 array."
)


def usual_gap(gaps: np.ndarray) -> float | None:
    """The median of the latest gaps, without those between observations at one time. None if that leaves none."""
    recent = np.asarray(gaps[-RECENT_GAPS:], float)
    positive = np.sort(recent[recent > 0])
    return float(positive[(len(positive) - 1) // 2]) if len(positive) else None  # of two, the shorter: one that occurs


def _is_short_float(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 8


def _resolution(xp: Any, values: Any, dtype: Any) -> Any:
    """At least the distance between neighbouring numbers of this type, and at most twice that."""
    return xp.abs(values).max() * float(jnp.finfo(dtype).eps)


def _gaps_are_lost(xp: Any, values: Any, dtype: Any, gap: Any) -> Any:
    """Whole numbers are exact up to a resolution of 2, so only fractions can have been rounded below that."""
    resolution = _resolution(xp, values, dtype)
    return (resolution > gap / 50) & (
        (resolution >= 2) | ((resolution > gap / 2) & (gap > 0) & (values % 1 != 0).any())
    )


def guarded_gaps(values: jax.Array, gaps: jax.Array, typical: jax.Array) -> jax.Array:
    """The ``gaps`` between traced times, or NaN and a warning if the type of ``values`` cannot hold them."""
    if not _is_short_float(values):
        return gaps
    values, typical = jax.lax.stop_gradient((values, typical))
    return jnp.where(alarm(_gaps_are_lost(jnp, values, values.dtype, typical), message=_COARSE), jnp.nan, gaps)


def check_resolution(given: Any, values: np.ndarray, gap: float) -> None:
    """Refuse times whose type cannot hold a typical ``gap``, and warn if it barely can."""
    if not _is_short_float(given):
        return
    if _gaps_are_lost(np, values, given.dtype, gap):
        raise ValueError(_COARSE)
    resolution = _resolution(np, values, given.dtype)
    if 0 < gap < 50 * resolution and (resolution > 0.5 or (values % 1 != 0).any()):
        notices.warn(_ROUGH.format(resolution))


def checked_times(times: Any, start_time: Any, steps: int) -> tuple[Any, Any]:
    """Times and the gaps before them."""
    if times is None:
        if start_time is not None:
            raise ValueError("start_time is given but times is not. Pass times as well.")
        return None, None
    values: Any = jnp.asarray(times) if checks.is_traced(times) else as_numbers("times", times)
    if values.shape != (steps,):
        raise ValueError(f"times has shape {values.shape}, but there are {steps} steps. Pass one time for each.")
    start = start_time if start_time is None or checks.is_traced(start_time) else as_numbers("start_time", start_time)
    if checks.is_traced(values):
        gaps: Any = jnp.diff(values).astype(real_dtype())
        gaps = guarded_gaps(values, gaps, gaps.mean()) if steps > 1 else gaps
    else:
        gaps = np.diff(values)
        check_resolution(times, values, gaps.mean() if steps > 1 else np.inf)
    xp: Any = jnp if checks.is_traced((values, start)) else np
    first = xp.ones(1) if start is None else _difference(values[:1], start)
    gaps = xp.concatenate([first.astype(real_dtype()), gaps.astype(real_dtype())])
    if xp is np and (wrong := np.flatnonzero(~((gaps >= 0) & np.isfinite(values)))).size:
        raise ValueError(
            f"times must be finite and must not decrease from start_time on, but row {wrong[0]} (counting from 0) is "
            f"{values[wrong[0]]}. Sort the data by time."
        )
    return values.astype(real_dtype()), gaps


def _difference(later: Any, earlier: Any) -> Any:
    if not checks.is_traced((later, earlier)):
        return later - earlier
    gap = (in_two_parts(later) - in_two_parts(earlier)).sum(-1)
    for time in filter(checks.is_traced, (later, earlier)):
        gap = guarded_gaps(time, gap, gap.max())
    return gap


def in_two_parts(time: Any) -> Any:
    """A time as two floats along a new last axis, whose sum keeps the digits that one float32 would lose."""
    if not checks.is_traced(time):
        high = time.astype(real_dtype())
        return np.stack([high, time - high], -1).astype(real_dtype())
    low = time % 256 if jnp.issubdtype(time.dtype, jnp.integer) else jnp.zeros_like(time)
    return jnp.stack([time - low, low], -1).astype(real_dtype())
